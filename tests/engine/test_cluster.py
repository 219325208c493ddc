"""A real scheduler and two worker processes, on loopback."""

import json
import socket
import subprocess
import sys
import threading
import time
import warnings

import dask
import numpy as np
import pytest
from distributed import Client
from folders import PATIENCE
from helpers import group, phantom, pulled, save_group, smooth_field

import regeval


@pytest.fixture
def cluster(tmp_path):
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
