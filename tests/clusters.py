"""A real scheduler and two worker processes, on loopback."""

import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from distributed import Client
from folders import PATIENCE


@contextmanager
def running_cluster(folder):
    """Yields a client, and the process of one worker. The workers can import the tests' helpers."""
    paths = filter(None, [os.environ.get("PYTHONPATH"), str(Path(__file__).parent)])
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}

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
            [*command, "--scheduler-file", folder / "scheduler.json"],
            stderr=subprocess.DEVNULL,
            env=environment,
        )

    processes = [
        start("scheduler", "--port", "0"),
        *(start("worker", "--nthreads", "1", "--no-nanny") for _ in range(2)),
    ]
    try:
        with Client(
            scheduler_file=folder / "scheduler.json", timeout=90, set_as_default=False
        ) as client:
            client.wait_for_workers(2, timeout=90)
            yield client, processes[1]
    finally:
        for process in processes:
            process.kill()
            process.wait(PATIENCE)
