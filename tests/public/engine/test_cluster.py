"""Work on a cluster gives what work at home does."""

import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
from clusters import running_cluster
from distributed import Client
from duels import astray, clicked, textured_pairs
from folders import PATIENCE
from helpers import save_field, save_group, voxel_indices
from reading import log_voxel_reads

import regeval
from regeval import InputWarning


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with running_cluster(tmp_path_factory.mktemp("cluster")) as started:
        yield started


def test_workers_warnings_and_errors_arrive_as_they_do_without_them(cli, cluster, tmp_path):
    address = cluster[0].scheduler.address
    shape = (8, 9, 7)
    for name in ("s1", "s2"):
        save_field(voxel_indices(shape), np.eye(4), tmp_path / "fields" / f"{name}.nii.gz")
    command = "metrics", "--fields", tmp_path / "fields"

    def said(*more):
        status, _, err = cli(*command, *more)
        return status, sorted(err.splitlines())

    assert said("--scheduler", address) == said() and len(said()[1]) == 2
    with Client(address):
        with pytest.warns(InputWarning, match="doubles every length") as caught:
            regeval.open_fields(tmp_path / "fields").compute()
        assert len(caught) == 2
        with warnings.catch_warnings(action="error"), pytest.raises(InputWarning):
            regeval.field_metrics(tmp_path / "fields")
    save_field(np.full((*shape, 3), 1e9), np.eye(4), tmp_path / "fields" / "s2.nii.gz")
    status, lines = said("--scheduler", address)
    assert status == 2 and "s2.nii.gz: 504 vectors are huge" in lines[0]


@pytest.mark.slow
def test_a_killed_run_of_pairs_reads_only_the_unfinished_ones_again(cli, cluster, tmp_path, reads):
    client, _ = cluster
    fixed, moving, true = textured_pairs((48, 52), 12)
    save_group(tmp_path / "fixed", fixed, np.eye(4))
    save_group(tmp_path / "moving", moving, np.eye(4))
    for index, field in enumerate(true, 1):
        save_field(field, np.eye(4), tmp_path / "a" / f"sub-{index:02}.nii.gz")
    words = [
        "compare",
        "--fixed",
        "fixed",
        "--moving",
        "moving",
        "--fields",
        "a=a",
        "--json",
        "--out",
    ]
    on_the_cluster = [*words, "out", "--scheduler", client.scheduler.address]

    log = tmp_path / "reads.txt"
    log.touch()
    client.run(log_voxel_reads, log)

    def read_by_workers():
        return [Path(line) for line in log.read_text().splitlines()]

    def begun():
        return {file.name for file in read_by_workers() if file.parent.name == "a"}

    def is_idle():
        busy = client.run(lambda dask_worker: dask_worker.state.executing_count)
        n_tasks = client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
        return not (n_tasks or any(busy.values()))

    with subprocess.Popen([sys.executable, "-m", "regeval", *on_the_cluster]) as first:
        wait_until(lambda: len(begun()) >= 3)
        first.kill()
    wait_until(is_idle)
    finished = begun()  # a worker ends the task that it has
    n_finished = len(finished)
    log.write_text("")

    status, resumed, _ = cli(*on_the_cluster)
    files = read_by_workers()
    assert status == 0 and n_finished < 12 and not reads
    assert len({file.name for file in files}) == 12 - n_finished
    assert not finished & {file.name for file in files}
    assert len(files) == len(set(files)) == 3 * (12 - n_finished)
    assert resumed == cli(*words, "fresh")[1]


def test_errors_and_points_are_the_same_on_a_cluster(cluster):
    fixed, moving, true = textured_pairs((48, 52), 2)
    fields = {"near": astray(true, 0.2, 1), "far": astray(true, 0.3, 5)}

    def numbers():
        result = regeval.compare_pairs(fixed, moving, fields)
        points = regeval.suggest_points(result, 20)
        settled = regeval.settle(result, clicked(points, dict(zip("01", true, strict=True))))
        estimate = regeval.estimate_error(fixed[0], moving[0], fields["far"][0])
        found = result.error, points.i, settled.landmark_error, estimate.error
        return np.concatenate([np.ravel(one) for one in found])

    expected = numbers()
    with Client(cluster[0].scheduler.address):
        np.testing.assert_allclose(numbers(), expected, rtol=1e-6)
