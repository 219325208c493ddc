"""A real scheduler and two worker processes, on loopback."""

import json
import operator
import socket
import subprocess
import sys
import threading
import time
import warnings
from pathlib import Path

import dask
import numpy as np
import pytest
from distributed import Client
from duels import astray, clicked, textured_pairs
from folders import PATIENCE
from helpers import group, phantom, pulled, save_group, smooth_field

import regeval
from regeval import InputWarning
from regeval.core.grid import Grid
from regeval.engine.tasks import compute, task_for
from regeval.io.write import save_field


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The test that kills a worker comes last."""
    tmp_path = tmp_path_factory.mktemp("cluster")

    def start(*words):
        command = [
            sys.executable,
            "-m",
            "dask",
            *words,
            "--host",
            "127.0.0.1",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
        ]
        return subprocess.Popen(
            [*command, "--scheduler-file", tmp_path / "scheduler.json"], stderr=subprocess.DEVNULL
        )

    processes = [
        start("scheduler", "--port", "0"),
        *(start("worker", "--nthreads", "1", "--no-nanny") for _ in range(2)),
    ]
    try:
        with Client(
            scheduler_file=tmp_path / "scheduler.json", timeout=90, set_as_default=False
        ) as client:
            client.wait_for_workers(2, timeout=90)
            yield client, processes[1]
    finally:
        for process in processes:
            process.kill()
            process.wait(PATIENCE)


def test_workers_warnings_and_errors_arrive_as_they_do_without_them(cli, cluster, tmp_path):
    address = cluster[0].scheduler.address
    grid = Grid((8, 9, 7), np.eye(4))
    for name in ("s1", "s2"):
        save_field(grid.indices(), grid, tmp_path / "fields" / f"{name}.nii.gz")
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
        with pytest.raises(ZeroDivisionError, match="while working on pair s7"):
            compute([task_for("pair s7", operator.truediv, 1, 0)], "Pairs")
    save_field(np.full((*grid.shape, 3), 1e9), grid, tmp_path / "fields" / "s2.nii.gz")
    status, lines = said("--scheduler", address)
    assert status == 2 and "s2.nii.gz: 504 vectors are huge" in lines[0]


def test_a_killed_run_of_pairs_reads_only_the_unfinished_ones_again(cli, cluster, tmp_path, reads):
    client, _ = cluster
    fixed, moving, true = textured_pairs((48, 52), 12)
    save_group(tmp_path / "fixed", fixed, np.eye(4))
    save_group(tmp_path / "moving", moving, np.eye(4))
    for index, field in enumerate(true, 1):
        save_field(field, Grid((48, 52), np.eye(4)), tmp_path / "a" / f"sub-{index:02}.nii.gz")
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

    def finished():
        entries = tmp_path.glob("out/.regeval/cache/*/[!.]*")
        return sum(b"Common" in entry.read_bytes() for entry in entries)

    def is_idle():
        busy = client.run(lambda dask_worker: dask_worker.state.executing_count)
        n_tasks = client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
        return not (n_tasks or any(busy.values()))

    with subprocess.Popen([sys.executable, "-m", "regeval", *on_the_cluster]) as first:
        wait_until(lambda: finished() >= 3)
        first.kill()
    wait_until(is_idle)
    n_finished = finished()

    def log_reads(file=tmp_path / "reads.txt"):
        from regeval.io.formats import nifti, reading

        def logged(path, *more):
            with file.open("a") as log:
                print(path, file=log)
            return nifti.nibabel_voxels(path, *more)

        reading.nibabel_voxels = logged

    client.run(log_reads)
    status, resumed, _ = cli(*on_the_cluster)
    files = [Path(line) for line in (tmp_path / "reads.txt").read_text().splitlines()]
    assert status == 0 and n_finished < 12 and not reads
    assert len({file.name for file in files}) == 12 - n_finished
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


def test_the_same_numbers_on_one_thread_on_two_and_on_a_cluster_that_loses_a_worker(
    cli, cluster, tmp_path, monkeypatch
):
    client, worker = cluster
    address, image = client.scheduler.address, phantom((48, 52))[0]
    originals = np.array(
        [pulled(image, smooth_field(image.shape, 1.2, 6, seed)) for seed in range(5)]
    )
    save_group(tmp_path / "images", originals, np.eye(4))
    monkeypatch.setattr("regeval.engine.rows.MEMORY_BYTES", 0)

    def numbers():
        stack = regeval.open_stack(tmp_path / "images")
        fields = regeval.register(stack, "groupwise")
        model = regeval.AppearanceModel(stack, fields)
        scores = regeval.specificity(stack), regeval.robust_specificity(stack, fields)
        labels = (stack > 50).astype("u1")
        # Fields that the workers hold already, beside fields that they must make.
        both = {"held": fields.persist(), "half": fields / 2}
        with warnings.catch_warnings(action="ignore"):
            compared = regeval.compare(
                dict.fromkeys(both, stack), dict.fromkeys(both, labels), fields=both
            )
        numeric = [one for one in compared.data_vars.values() if one.dtype.kind == "f"]
        return [
            *(float(score.value) for score in scores),
            *(float(abs(one).sum()) for one in numeric),
            *regeval.appearance_scores(model, n_samples=50).specificity.values,
        ]

    with dask.config.set(scheduler="synchronous"):
        expected = numbers()
    with dask.config.set(num_workers=2):
        assert numbers() == pytest.approx(expected, rel=1e-6)
    with Client(address):
        assert numbers() == pytest.approx(expected, rel=1e-6)
    status, out, _ = cli("score", tmp_path / "images", "--json", "--scheduler", address)
    assert status == 0 and json.loads(out)["specificity"]["value"] == pytest.approx(
        expected[0], rel=1e-6
    )

    def tasks_done():
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    before, small = (
        tasks_done(),
        ("-p", "group_sizes", "4", "-p", "displacements", "1", "-p", "n_instances", "2"),
    )
    assert (
        cli(
            "run",
            "validation",
            "--images",
            tmp_path / "images",
            *small,
            "--out",
            tmp_path,
            "--scheduler",
            address,
        )[0]
        == 0
    )
    assert tasks_done() > before

    images, _ = group(40)
    undisturbed, before, killed_at = regeval.specificity(images, 20_000_000), tasks_done(), []

    def kill_midway():
        deadline = time.monotonic() + PATIENCE
        while (done := tasks_done() - before) < 20 and time.monotonic() < deadline:
            time.sleep(0.01)
        worker.kill()
        killed_at.append(done)

    threading.Thread(target=kill_midway, daemon=True).start()
    with Client(address):
        assert float(regeval.specificity(images, 20_000_000).value) == pytest.approx(
            float(undisturbed.value), rel=1e-9
        )
    assert killed_at and len(client.nthreads()) == 1


def test_no_scheduler_is_bad_input(cli, monkeypatch):
    monkeypatch.setattr("regeval.engine.cluster.TIMEOUT", 0.3)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        status, _, err = cli(
            "score", "x", "--scheduler", f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        )
    assert status == 2 and "no dask scheduler answers" in err
