"""Downloading OASIS, from a stand-in on loopback."""

import hashlib
import tarfile
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest
from helpers import group, save_group

from regeval import InputError
from regeval.datasets import fetch_oasis, load_cohort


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
