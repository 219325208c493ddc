"""Scratch files go when a batch system ends the process."""

import os
import signal
import subprocess
import sys
import time

import pytest
from folders import PATIENCE, write_notebook
from helpers import group, save_group

# Goes through scratch files, and stays among them.
STALL = """
import time, regeval, regeval.engine.rows, regeval.core.texture
regeval.engine.rows.MEMORY_BYTES = 0
regeval.core.texture.sums_of_rows = lambda **_: time.sleep(600)
"""
IN_PYTHON = STALL + "regeval.specificity(regeval.open_stack(IMAGES))"
COMMAND = STALL + "from regeval.cli import main; main(['score', IMAGES])"
NOTEBOOK = "from regeval.cli import main; main(['run', 'tiny.ipynb', '--out', 'out'])"


@pytest.mark.skipif(os.name != "posix", reason="needs SIGTERM")
@pytest.mark.parametrize("code", [IN_PYTHON, COMMAND, NOTEBOOK], ids=["python", "score", "run"])
def test_sigterm_leaves_no_scratch_file(tmp_path, code):
    save_group(tmp_path / "t1", group(4)[0])
    images = repr(str(tmp_path / "t1"))
    write_notebook(tmp_path / "tiny.ipynb", body=IN_PYTHON.replace("IMAGES", images))
    scratch = tmp_path / "scratch"
    environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(scratch)}
    command = [sys.executable, "-c", code.replace("IMAGES", images)]
    child = subprocess.Popen(command, cwd=tmp_path, env=environment)
    try:
        deadline = time.monotonic() + PATIENCE
        while not any(names for _, _, names in os.walk(scratch)):
            assert child.poll() is None
            assert time.monotonic() < deadline
            time.sleep(0.01)
        child.terminate()
        assert child.wait(PATIENCE) == -signal.SIGTERM
    finally:
        child.kill()
    assert list(scratch.iterdir()) == []
    assert not list(tmp_path.glob("out/.regeval-*"))
    assert not list(tmp_path.glob("out/tiny*"))
