"""The size of a run, its threads, and whether it uses peers.

They are kept in the environment, so that worker processes have them too. They are set before a
benchmark is imported, so a constant can give its full and its tiny value side by side.
"""

import os
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

THREADS = 2


def configure(*, tiny: bool, with_peers: bool) -> None:
    os.environ["REGEVAL_BENCHMARK_TINY"] = str(int(tiny))
    os.environ["REGEVAL_BENCHMARK_PEERS"] = str(int(with_peers))
    os.environ["REGEVAL_PROGRESS"] = "0"
    os.environ["DASK_NUM_WORKERS"] = str(THREADS)
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = str(THREADS)


def is_tiny() -> bool:
    return os.environ.get("REGEVAL_BENCHMARK_TINY") == "1"


def uses_peers() -> bool:
    return os.environ.get("REGEVAL_BENCHMARK_PEERS") != "0"


def sized(full: T, *, tiny: T) -> T:
    return tiny if is_tiny() else full


def sized_table(full: dict[str, T], *, tiny: list[str]) -> dict[str, T]:
    """A tiny run has only the entries that are named."""
    return {name: full[name] for name in sized(list(full), tiny=tiny)}


def folder_for_settings(folder: str) -> Path:
    """A reduced run works in a subfolder, so that a full run never resumes from its files."""
    if is_tiny():
        return Path(folder, "tiny-with-peers" if uses_peers() else "tiny")
    return Path(folder) if uses_peers() else Path(folder, "without-peers")
