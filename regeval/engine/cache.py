"""Results on disk under a hash of their inputs, so that work is not done twice."""

import dataclasses
import hashlib
import io
import os
import pickle
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from dask.delayed import Delayed

from regeval.engine.tasks import task
from regeval.errors import warn

_CACHED_NAME = re.compile(r"(\.[0-9a-f]{8}\.)?[0-9a-f]{64}\.npz")
# What NumPy pickles an array or a number as.
_ARRAY_PARTS = {
    ("numpy", "dtype"),
    ("numpy", "ndarray"),
    ("numpy._core.multiarray", "_reconstruct"),
    ("numpy._core.multiarray", "scalar"),
}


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


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    """Another process sees the whole file or none, and may write the same one meanwhile."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{os.urandom(4).hex()}.{path.name}")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(4)


def write_entry(path: Path, content: bytes) -> None:
    with _replacing(path) as partial:
        partial.write_bytes(_checksum(content) + content)


def read_entry(path: Path) -> bytes | None:
    """None if it is missing or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    content = stored[4:]
    return content if content and stored[:4] == _checksum(content) else None


def _load_or_compute(
    *, folder: Path, work: Callable[..., np.ndarray], inputs: dict[str, Any]
) -> np.ndarray:
    path = folder / f"{digest(work.__name__, code_digest(), inputs)}.npz"
    try:
        with np.load(path) as stored:  # a zip file, whose checksum shows up any damage
            return stored["result"]
    except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile):
        result = work(**inputs)
    with _replacing(path) as partial:
        np.savez(partial, result=result)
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


class _Unpickler(pickle.Unpickler):
    """A cache may come from someone else, so it can hold arrays and these `kinds`, and no code."""

    kinds: tuple[type, ...]

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) in _ARRAY_PARTS:
            return super().find_class(module, name)
        for kind in self.kinds:
            if (kind.__module__, kind.__name__) == (module, name):
                return kind
        raise pickle.UnpicklingError(f"{module}.{name} has no place in a cache")


@dataclasses.dataclass(frozen=True)
class ResultCache:
    """Values under keys, for this code alone. Any number of processes may share the `folder`.

    Without one, nothing is kept.
    """

    folder: Path | None
    kinds: tuple[type, ...]

    def _file(self, key: str | None) -> Path | None:
        if self.folder is None or key is None:
            return None
        name = digest(key, code_digest(), np.__version__, scipy.__version__)
        return self.folder / name[:2] / name[2:40]

    def get(self, key: str | None) -> Any:
        """None if there is no such entry, or it is damaged."""
        file = self._file(key)
        content = file and read_entry(file)
        if not content:
            return None
        unpickler = _Unpickler(io.BytesIO(content))
        unpickler.kinds = self.kinds
        try:
            return unpickler.load()
        except (pickle.UnpicklingError, EOFError):
            return None

    def put(self, key: str | None, value: object) -> None:
        """The work goes on if it cannot be kept."""
        try:
            if file := self._file(key):
                write_entry(file, pickle.dumps(value, protocol=4))
        except OSError as error:
            warn(
                f"{self.folder}: cannot keep the finished cases there: {error.strerror}. "
                "Name another folder with --cache"
            )
