"""Compiled code is shared between processes, and done without where it cannot be kept."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from helpers import group, save_group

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
