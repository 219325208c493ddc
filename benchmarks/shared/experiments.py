"""What the long experiments share: their options, their workers, and files that outlast a run."""

import argparse
import hashlib
import multiprocessing
import os
import pickle
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import BinaryIO, TypeVar

import dask
import numpy as np
from threadpoolctl import threadpool_limits

import regeval
from benchmarks.shared.settings import THREADS, is_tiny, uses_peers

T = TypeVar("T")


def add_set_options(parser: argparse.ArgumentParser, names: list[str]) -> None:
    parser.add_argument("--design", action="store_true", help="not the held-out images")
    parser.add_argument(
        "--only", nargs="+", choices=names, metavar="NAME", help="these groups or sets alone"
    )


def add_csv_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--csv", type=Path, metavar="FILE", help="save every figure")


def sets_to_register(options: argparse.Namespace, sets: dict) -> list[str]:
    """The design sets are always among them, since the constants are fitted on those."""
    names = [name for name, one in sets.items() if not (options.design and one.held_out)]
    return options.only or names


def sets_to_judge(options: argparse.Namespace, sets: dict) -> list[str]:
    names = [name for name, one in sets.items() if one.held_out != options.design]
    return options.only or names


def without_input_warnings() -> warnings.catch_warnings:
    """Some of the registrations are bad on purpose."""
    return warnings.catch_warnings(action="ignore", category=regeval.InputWarning)


def _on_one_thread() -> None:
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = "1"
    dask.config.set(scheduler="synchronous")
    threadpool_limits(1)
    warnings.simplefilter("ignore", regeval.InputWarning)


def workers(count: int = THREADS) -> Executor:
    if is_tiny():
        # Starting processes would take longer than the work.
        return ThreadPoolExecutor(1, initializer=_on_one_thread)
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _on_one_thread)


@contextmanager
def _whole_file(file: Path) -> Iterator[BinaryIO]:
    """The file appears only when it is complete, so a run that was stopped can go on."""
    file.parent.mkdir(parents=True, exist_ok=True)
    unfinished = file.with_name(f"{file.name}.{os.getpid()}.unfinished")
    with unfinished.open("wb") as stream:
        yield stream
    unfinished.replace(file)


def save_array(array: np.ndarray, file: Path) -> None:
    with _whole_file(file) as stream:
        np.save(stream, array)


def save_arrays(arrays: dict[str, np.ndarray], file: Path) -> None:
    with _whole_file(file) as stream:
        np.savez(stream, **arrays)


def require_registered(*files: Path) -> None:
    for file in files:
        if not file.exists():
            raise SystemExit(f"{file} is missing. Run the step `register` first.")


@cache
def _code_digest() -> str:
    files = sorted(Path(regeval.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


def kept(work: Callable[[Path], T], folder: Path, name: str) -> T:
    """What `work` makes of a folder, kept there while regeval's code stays the same."""
    file = folder / f"{name}-{_code_digest()}.pickle"
    if not file.exists():
        with without_input_warnings():
            result = work(folder)
        with _whole_file(file) as stream:
            pickle.dump(result, stream)
    return pickle.loads(file.read_bytes())


def check_constants(fitted: object, shipped: object) -> None:
    """Only a run with all of the data and methods should find the package's constants."""
    if fitted != shipped and uses_peers() and not is_tiny():
        raise SystemExit(f"The package has {shipped}.")
