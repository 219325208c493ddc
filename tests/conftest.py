import os
from collections import Counter
from pathlib import Path

import pytest
from matplotlib.figure import Figure
from reading import watch_voxel_reads

from regeval import open_labels, open_stack
from regeval.cli import main

os.environ["REGEVAL_PROGRESS"] = "0"


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("REGEVAL_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("REGEVAL_TEST_DATA does not name a folder of real data")
    return Path(folder).absolute()


@pytest.fixture(scope="session")
def oasis(real_data):
    """The first 36 slices and their labels."""
    subjects = real_data / "oasis-2d" / "*"
    images = open_stack(subjects / "slice_norm.nii.gz")[:36]
    return images.compute(), open_labels(subjects / "slice_seg24.nii.gz")[:36].compute()


@pytest.fixture(scope="module")
def blank_figures():
    """Figures are built, but saved blank. Drawing one takes a second, and few tests look at it."""
    save = Figure.savefig
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Figure, "savefig", lambda _, *to, **how: save(Figure((1, 1)), *to, **how))
        yield


@pytest.fixture
def cli(capsys):
    """Run a command; return its status, stdout and stderr."""

    def run(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        return (status, *capsys.readouterr())

    return run


@pytest.fixture
def reads(tmp_path, monkeypatch):
    """Works in an empty folder, and counts how often each file's voxels are read."""
    monkeypatch.chdir(tmp_path)
    counts = Counter()

    def count(path):
        counts[path.relative_to(tmp_path).as_posix()] += 1

    watch_voxel_reads(monkeypatch.setattr, count)
    return counts
