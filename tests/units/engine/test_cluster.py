"""Tasks, scratch files and time-outs on a real cluster."""

import json
import operator
import socket
import threading
import time
import warnings

import dask
import numpy as np
import pytest
from clusters import running_cluster
from distributed import Client
from folders import PATIENCE
from helpers import group, phantom, pulled, save_group, smooth_field

import regeval
from regeval.engine.tasks import compute, task_for


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with running_cluster(tmp_path_factory.mktemp("cluster")) as started:
        yield started


def test_a_workers_error_names_the_case(cluster):
    with (
        Client(cluster[0].scheduler.address),
        pytest.raises(ZeroDivisionError, match="while working on pair s7"),
    ):
        compute([task_for("pair s7", operator.truediv, 1, 0)], "Pairs")


@pytest.mark.slow
def test_the_same_numbers_on_one_thread_on_two_and_on_a_cluster_that_loses_a_worker(
    cli, cluster, tmp_path, monkeypatch
):
    """It kills a worker, so no later test may use the cluster."""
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
    monkeypatch.setattr("regeval.engine.tasks.TIMEOUT", 0.3)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        status, _, err = cli(
            "score", "x", "--scheduler", f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        )
    assert status == 2 and "no dask scheduler answers" in err
