"""Compiled code is shared between processes."""

import os
import subprocess
import sys

import pytest
from folders import PATIENCE

SUM = """
import sys, numpy as np
from regeval.kernels.gram import row_mean
print(row_mean(np.arange(5, dtype=sys.argv[1])), sum(row_mean.stats.cache_hits.values()))
"""
TYPES = ["f4", "f8", "i2"]


@pytest.mark.slow
def test_processes_that_compile_at_once_each_get_their_own_code_back(tmp_path):
    def all_at_once():
        settings = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "text": True}
        commands = [[sys.executable, "-c", SUM, kind] for kind in TYPES]
        runs = [subprocess.Popen(one, stdout=subprocess.PIPE, **settings) for one in commands]
        return sorted(run.communicate(timeout=PATIENCE)[0].strip() for run in runs)

    assert all_at_once() == ["2.0 0"] * 3
    damaged, *others = tmp_path.glob("*/*.nbc")
    damaged.write_bytes(damaged.read_bytes()[:100])
    assert len(others) == 2
    assert [line.split()[0] for line in all_at_once()] == ["2.0"] * 3
    all_at_once()  # any that were forgotten along with the damaged one are compiled again
    assert all_at_once() == ["2.0 1"] * 3
