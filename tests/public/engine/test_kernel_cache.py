"""Compiled code is shared between processes, and done without where it cannot be kept."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import aligned_group, group, save_group

import regeval


def test_a_read_only_install_without_a_home_works_and_says_so_once(tmp_path):
    copy = tmp_path / "regeval"
    shutil.copytree(Path(regeval.__file__).parent, copy, ignore=lambda *_: ["__pycache__"])
    # A file in a folder's place keeps even root from writing there.
    for start in copy.rglob("__init__.py"):
        start.with_name("__pycache__").touch()
    (tmp_path / "home").touch()
    save_group(tmp_path / "t1", group(3)[0])
    kept = {key: value for key, value in os.environ.items() if "CACHE" not in key}
    settings = {"env": kept | {"HOME": str(tmp_path / "home")}, "cwd": tmp_path}
    command = [sys.executable, "-m", "regeval", "inspect", "t1"]
    ran = subprocess.run(command, capture_output=True, text=True, check=True, **settings)
    (line,) = ran.stderr.splitlines()
    assert "Set NUMBA_CACHE_DIR" in line and "3 subjects" in ran.stdout


WARP = """
import numpy as np, regeval
print(regeval.warp(np.eye(4, dtype="f4")[None], np.zeros((1, 4, 4, 2))).sum().values)
"""


def test_compiling_is_announced_once_and_serves_a_read_only_install_with_or_without_a_home(
    tmp_path,
):
    # Root may write anywhere, unless it gives up that right.
    as_a_user = ["setpriv", "--bounding-set=-dac_override"] * (os.geteuid() == 0)
    if as_a_user and (not shutil.which("setpriv") or subprocess.call([*as_a_user, "true"])):
        pytest.skip("root cannot be kept from writing here")
    copy = tmp_path / "regeval"
    shutil.copytree(Path(regeval.__file__).parent, copy, ignore=lambda *_: ["__pycache__"])
    kept = {key: value for key, value in os.environ.items() if "CACHE" not in key}

    def messages(home):
        variables = kept | {"HOME": str(tmp_path / home), "REGEVAL_PROGRESS": "1"}
        how = {"env": variables, "cwd": tmp_path, "capture_output": True, "text": True}
        ran = subprocess.run([*as_a_user, sys.executable, "-c", WARP], **how)
        assert ran.stdout == "4.0\n", ran.stderr
        return ran.stderr

    assert messages("builder").count("compiling kernels for their first use") == 1
    for folder in copy.rglob("__pycache__"):
        folder.chmod(0o555)
    (tmp_path / "nowhere").touch()
    try:
        assert messages("user") == ""
        assert messages("nowhere") == ""
    finally:
        for folder in copy.rglob("__pycache__"):
            folder.chmod(0o755)


@pytest.mark.slow
def test_after_the_command_a_comparison_of_files_compiles_nothing(tmp_path):
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "REGEVAL_PROGRESS": "1"}

    def messages(line):
        how = {"env": variables, "cwd": tmp_path, "capture_output": True, "text": True}
        command = [sys.executable, "-m", "regeval", *line.split()]
        return subprocess.run(command, check=True, **how).stderr

    assert "compiling kernels" in messages("compile")
    images, _ = aligned_group((30, 28, 26), 4)
    labels = np.uint8(images > images.mean())
    save_group(tmp_path / "t1", images)
    save_group(tmp_path / "seg", labels)
    for line in (
        "register t1 --labels seg --out found",
        "compare --originals t1 --original-labels seg --fields a=found/fields --out group",
        "compare --fixed found/images --moving t1 --fields a=found/fields --out pairs",
    ):
        assert "compiling" not in messages(line), line
