import hashlib
import tarfile
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest
from helpers import group, save_group

import regeval
from regeval import InputError
from regeval.datasets import fetch_oasis, load_cohort, simulated
from regeval.io.compendium import DATA


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A small stand-in for the OASIS archive on a loopback server."""
    images, labels = group(4, (12, 10, 1))
    save_group(tmp_path / "source", images, name="OASIS_{}/slice_norm.nii.gz")
    save_group(tmp_path / "source", labels, name="OASIS_{}/slice_seg24.nii.gz")
    with tarfile.open(tmp_path / "oasis.tar", "w") as tar:
        tar.add(tmp_path / "source", ".")
    monkeypatch.setenv("REGEVAL_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("REGEVAL_OASIS_2D", raising=False)
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path))
    threading.Thread(target=server.serve_forever, daemon=True).start()

    def stop():
        server.shutdown()
        server.server_close()

    checksum = "md5:" + hashlib.md5((tmp_path / "oasis.tar").read_bytes()).hexdigest()
    yield f"http://127.0.0.1:{server.server_port}/oasis.tar", checksum, stop
    stop()


def test_oasis_is_downloaded_once(served):
    url, checksum, stop = served
    folder = fetch_oasis(url, checksum)
    stop()
    assert fetch_oasis(url, checksum) == folder
    cohort = load_cohort("oasis-2d", 3).on_one_grid()
    assert cohort.labels.subject.values.tolist() == ["OASIS_1", "OASIS_2", "OASIS_3"]


def test_a_wrong_checksum_leaves_nothing_behind(served, tmp_path):
    with pytest.raises(InputError, match="checksum"):
        fetch_oasis(served[0], "md5:" + "0" * 32)
    assert not list((tmp_path / "cache").iterdir())


def test_offline_it_says_how_to_supply_the_folder(served, tmp_path, monkeypatch):
    url, checksum, stop = served
    stop()
    with pytest.raises(InputError, match="set REGEVAL_OASIS_2D"):
        fetch_oasis(url, checksum)
    monkeypatch.setenv("REGEVAL_OASIS_2D", str(tmp_path / "source"))
    assert fetch_oasis(url, checksum) == tmp_path / "source"


@pytest.mark.parametrize("ndim, voxel_size", [(2, 1), (3, 4)])
def test_simulated_cohorts_are_seeded_varied_and_say_what_they_are(ndim, voxel_size):
    cohort = simulated(4, ndim, voxel_size).on_one_grid()
    np.testing.assert_array_equal(
        simulated(2, ndim, voxel_size).on_one_grid().images, cohort.images[:2]
    )
    assert not np.allclose(
        simulated(1, ndim, voxel_size, seed=1).on_one_grid().images, cohort.images[:1]
    )
    assert 0.1 < regeval.generalised_overlap(cohort.labels).value < 0.7
    assert "simulated" in cohort.description and "simulated" in cohort.images.subject.item(0)
    white, cortex = (cohort.images.values[cohort.labels.values == i].mean() for i in (103, 38))
    assert white > 1.15 * cortex


def test_the_bundled_data_is_small_and_has_six_real_slices():
    assert sum(path.stat().st_size for path in DATA.rglob("*") if path.is_file()) < 4e6
    assert load_cohort("real-slices").on_one_grid().images.shape == (6, 256, 256)
