"""Measuring time and memory."""

import multiprocessing
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple, TypeVar

import regeval
from benchmarks.shared.settings import sized

T = TypeVar("T")


class Cost(NamedTuple):
    seconds: float
    processor_seconds: float
    peak_gigabytes: float


def timed(work: Callable[[], T]) -> tuple[T, float]:
    """The result of one run, and its seconds."""
    start = time.perf_counter()
    result = work()
    return result, time.perf_counter() - start


def seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """The best of several runs. The first also compiles, so use at least two for a kernel."""
    return min(timed(work)[1] for _ in range(sized(repeats, tiny=min(repeats, 2))))


def peak_kilobytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def in_a_new_process(work: Callable[..., T], *arguments: object) -> T:
    """It comes from a fork server, since a direct child inherits this process's peak memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(work, *arguments).result()


def _run_python(words: list[str], folder: Path, cap: int | None, variables: dict) -> Cost:
    if cap:
        resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
    command = [sys.executable, *words]
    # The command runs in another folder, and must still find the regeval that is being measured.
    environment = os.environ | {"PYTHONPATH": str(Path(regeval.__file__).parents[1])} | variables
    start = time.perf_counter()
    with subprocess.Popen(
        command, cwd=folder, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    ) as process:
        messages = process.stderr.read().decode()
        _, status, usage = os.wait4(process.pid, 0)
    elapsed = time.perf_counter() - start
    if status:
        raise RuntimeError(f"python {' '.join(words)} failed in {folder}:\n{messages}")
    return Cost(elapsed, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e6)


def cost_of_python(
    words: list[str], folder: Path, cap: int | None = None, **variables: str
) -> Cost:
    """Of `python WORDS` in a folder, with at most `cap` bytes, and these environment variables."""
    return in_a_new_process(_run_python, words, folder, cap, variables)


def cost_of_command(words: list[str], folder: Path, cap: int | None = None) -> Cost:
    """Of `regeval WORDS`, with its imports."""
    return cost_of_python(["-m", "regeval", *words], folder, cap)
