"""Compiled code is shared between processes, and done without where it cannot be kept."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from folders import PATIENCE
from helpers import group, save_group

import regeval

SUM = """
import sys, numpy as np
from regeval.models.gram import _mean
print(_mean(np.arange(5, dtype=sys.argv[1])), sum(_mean.stats.cache_hits.values()))
"""
TYPES = ["f4", "f8", "i2"]


def test_processes_that_compile_at_once_each_get_their_own_code_back(tmp_path):
    def all_at_once():
        settings = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "text": True}
        commands = [[sys.executable, "-c", SUM, kind] for kind in TYPES]
        runs = [subprocess.Popen(one, stdout=subprocess.PIPE, **settings) for one in commands]
        return sorted(run.communicate(timeout=PATIENCE)[0].strip() for run in runs)

    assert all_at_once() == ["2.0 0"] * 3
    damaged, *others = tmp_path.glob("*/*.nbc")
    damaged.write_bytes(damaged.read_bytes()[:100])
    assert len(others) == 2 and all_at_once() == ["2.0 0", "2.0 1", "2.0 1"]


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
