"""Results on disk under a hash of their inputs, so that work is not done twice."""

import dataclasses
import hashlib
import os
import re
import zipfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from dask.delayed import Delayed

from regeval.engine.tasks import task

_CACHED_NAME = re.compile(r"(\.[0-9a-f]{8}\.)?[0-9a-f]{64}\.npz")


def digest(*values: Any) -> str:
    """A hash of nested arrays, dataclasses, lists, dicts and plain values."""
    state = hashlib.sha256()
    for value in values:
        if isinstance(value, np.ndarray):
            state.update(f"{value.dtype}{value.shape}".encode())
            state.update(np.ascontiguousarray(value).data)
        elif isinstance(value, list | tuple):
            state.update(digest(*value).encode())
        elif isinstance(value, dict):
            state.update(digest(*sorted(value.items())).encode())
        elif dataclasses.is_dataclass(value):
            members = [getattr(value, field.name) for field in dataclasses.fields(value)]
            state.update(digest(*members).encode())
        else:
            state.update(f"{value!r},".encode())
    return state.hexdigest()


@cache
def code_digest() -> str:
    """A hash of the package's source."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return digest(*(file.read_bytes() for file in files))


def _load_or_compute(
    *, folder: Path, work: Callable[..., np.ndarray], inputs: dict[str, Any]
) -> np.ndarray:
    path = folder / f"{digest(work.__name__, code_digest(), inputs)}.npz"
    try:
        with np.load(path) as stored:  # a zip file, whose checksum shows up any damage
            return stored["result"]
    except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile):
        result = work(**inputs)
    folder.mkdir(parents=True, exist_ok=True)
    partial = folder / f".{os.urandom(4).hex()}.{path.name}"
    try:
        np.savez(partial, result=result)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    return result


def clear_cache(folder: Path) -> None:
    """Remove the cached results, and the folder too if it holds nothing else."""
    for file in folder.glob("*.npz"):
        if _CACHED_NAME.fullmatch(file.name):
            file.unlink()
    with suppress(OSError):
        folder.rmdir()


def cached_task(folder: Path | None, work: Callable[..., np.ndarray], **inputs: Any) -> Delayed:
    """A task for `work(**inputs)` that keeps its array in `folder`, if there is one."""
    if folder is None:
        return task(work, **inputs)
    return task(_load_or_compute, folder=folder.absolute(), work=work, inputs=inputs)


def cached_call(folder: Path | None, work: Callable[..., np.ndarray], **inputs: Any) -> np.ndarray:
    """As `cached_task`, but at once, for work that has tasks of its own."""
    if folder is None:
        return work(**inputs)
    return _load_or_compute(folder=folder, work=work, inputs=inputs)
