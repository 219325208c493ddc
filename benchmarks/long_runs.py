"""What the long benchmarks share: their workers, their arguments, and files that outlast a run."""

import argparse
import multiprocessing
import os
import pickle
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import TypeVar

import dask
from common import THREADS
from threadpoolctl import threadpool_limits

import regeval
from regeval.engine.cache import code_digest
from regeval.io.atomic import atomic

T = TypeVar("T")


def _on_one_thread() -> None:
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = "1"
    dask.config.set(scheduler="synchronous")
    threadpool_limits(1)
    warnings.simplefilter("ignore", regeval.InputWarning)


def workers() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(THREADS, multiprocessing.get_context("spawn"), _on_one_thread)


def kept(work: Callable[[Path], T], folder: Path, name: str) -> T:
    """What `work` makes of a folder, kept there while regeval's code stays the same."""
    file = folder / f"{name}-{code_digest()[:12]}.pickle"
    if not file.exists():
        with warnings.catch_warnings(action="ignore", category=regeval.InputWarning):
            contents = pickle.dumps(work(folder))
        with atomic(file) as unfinished:
            unfinished.write_bytes(contents)
    return pickle.loads(file.read_bytes())


def judging_arguments(description: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--design", action="store_true", help="not the held-out images")
    parser.add_argument("--csv", type=Path, help="save every figure")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="these groups or sets alone")
    return parser.parse_args()
