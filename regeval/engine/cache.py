"""Results on disk under a hash of their inputs, so that work is not done twice."""

import dataclasses
import hashlib
import io
import os
import pickle
import re
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from dask.delayed import Delayed

from regeval.engine.tasks import task
from regeval.errors import warn

# An entry, whole or half written, below the cache's folder. Older releases wrote the second form.
_ENTRY = re.compile(r"[0-9a-f]{2}/[0-9a-f]{38}(\.[0-9a-f]{8})?|(\.[0-9a-f]{8}\.)?[0-9a-f]{64}\.npz")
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
            names = [field.name for field in dataclasses.fields(value) if field.compare]
            members = [getattr(value, name) for name in names]
            state.update(digest(*members).encode())
        else:
            state.update(f"{value!r},".encode())
    return state.hexdigest()


@cache
def code_digest() -> str:
    """A hash of the package's source."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return digest(*(file.read_bytes() for file in files))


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


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(4)


def write_entry(file: Path, content: bytes) -> None:
    """Another process sees the whole file or none, and may write the same one meanwhile."""
    file.parent.mkdir(parents=True, exist_ok=True)
    unfinished = file.with_suffix(f".{os.urandom(4).hex()}")
    try:
        unfinished.write_bytes(_checksum(content) + content)
        unfinished.replace(file)
    finally:
        unfinished.unlink(missing_ok=True)


@dataclasses.dataclass(frozen=True)
class ResultCache:
    """Values under keys, for this code alone. Any number of processes may share the `folder`.

    A value is made of arrays, plain values and the classes in `kinds`. Nothing is found or kept
    under a key that is None. The `advice` ends the warning that a value cannot be kept.
    """

    folder: Path
    kinds: tuple[type, ...] = ()
    advice: str = "An interrupted run will have to start again"

    def file_of(self, key: str) -> Path:
        name = digest(key, code_digest(), np.__version__, scipy.__version__)
        return self.folder / name[:2] / name[2:40]

    def get(self, key: str | None) -> Any:
        """None if there is no such entry, or it is damaged."""
        if key is None:
            return None
        try:
            stored = self.file_of(key).read_bytes()
            checksum, content = stored[:4], stored[4:]
            unpickler = _Unpickler(io.BytesIO(content))
            unpickler.kinds = self.kinds
            return unpickler.load() if checksum == _checksum(content) else None
        except (OSError, pickle.UnpicklingError, EOFError):
            return None

    def put(self, key: str | None, value: object) -> None:
        """The work goes on if it cannot be kept."""
        try:
            if key is not None:
                write_entry(self.file_of(key), pickle.dumps(value, protocol=4))
        except OSError as error:
            warn(f"{self.folder}: cannot keep finished work there: {error.strerror}. {self.advice}")


def cached_call(folder: Path | None, work: Callable[..., np.ndarray], **inputs: Any) -> np.ndarray:
    """The array of `work(**inputs)`, which is kept in the `folder` if there is one."""
    if folder is None:
        return work(**inputs)
    results = ResultCache(folder)
    key = digest(work.__name__, inputs)
    result = results.get(key)
    if result is None:
        result = work(**inputs)
        results.put(key, result)
    return result


def cached_task(folder: Path | None, work: Callable[..., np.ndarray], **inputs: Any) -> Delayed:
    """A task for `cached_call`."""
    return task(cached_call, folder=folder and folder.absolute(), work=work, **inputs)


def clear_cache(folder: Path) -> None:
    """Remove the entries, and each folder too if it holds nothing else."""
    for file in [*folder.glob("*/*"), *folder.glob("*")]:
        if _ENTRY.fullmatch(file.relative_to(folder).as_posix()):
            file.unlink()
    for emptied in [*folder.glob("[0-9a-f][0-9a-f]"), folder]:
        with suppress(OSError):
            emptied.rmdir()
