"""Where a subject's voxels wait for the rest of the group: in memory, or in a scratch file."""

import math
import os
import pickle
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from regeval.core.layout import Layout
from regeval.engine.cluster import active_client
from regeval.engine.jit import kernel
from regeval.engine.scratch import scratch_folder

T = TypeVar("T")

MEMORY_BYTES = 2**28  # rows beyond this go through scratch files
RUN = 32  # voxels: shorter runs skip more background, but each has a bit in memory
CUT = 8 * RUN  # a row in a file can be cut at multiples of this


@dataclass(frozen=True, eq=False)
class ScratchRow:
    """A row in a file, which holds only the runs that are not all zero. `filled` has their bits."""

    path: Path
    dtype: np.dtype
    length: int
    filled: np.ndarray
    runs_before: int = 0

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, span: slice) -> "ScratchRow":
        start, stop, _ = span.indices(self.length)
        first = start // CUT
        filled = self.filled[first : math.ceil(stop / CUT)]
        skipped = self.runs_before + int(np.bitwise_count(self.filled[:first]).sum())
        return ScratchRow(self.path, self.dtype, stop - start, filled, skipped)

    def filled_runs(self) -> np.ndarray:
        """The stored runs, shape (runs, RUN)."""
        count = int(np.bitwise_count(self.filled).sum()) * RUN
        offset = self.runs_before * RUN * self.dtype.itemsize
        return np.fromfile(self.path, self.dtype, count, offset=offset).reshape(-1, RUN)

    def whole(self) -> np.ndarray:
        runs = np.zeros((8 * len(self.filled), RUN), self.dtype)
        runs[np.flatnonzero(np.unpackbits(self.filled))] = self.filled_runs()
        return runs.ravel()[: self.length]


Row = np.ndarray | ScratchRow


def whole_row(row: Row) -> np.ndarray:
    return row.whole() if isinstance(row, ScratchRow) else row


class KeptArray:
    """An array of any shape in a store. Not a dataclass, which dask would take apart."""

    def __init__(self, array: np.ndarray, store: "RowStore") -> None:
        self._layout = Layout.of(array)
        self._row = store.keep(self._layout.row(array))
        self._shape = array.shape
        self._dtype = array.dtype

    def load(self) -> np.ndarray:
        row = whole_row(self._row).astype(self._dtype, copy=False)
        return self._layout.image(row, self._shape)


def narrowed(row: np.ndarray) -> np.ndarray:
    """In fewer bytes, if it holds only small whole numbers, as most files do."""
    sample = row[::101]
    for dtype in (np.dtype(np.uint8), np.dtype(np.int16)):
        with np.errstate(invalid="ignore"):
            if dtype.itemsize >= row.itemsize or (sample.astype(dtype) != sample).any():
                continue
            narrow = row.astype(dtype)
        if (narrow == row).all():
            return narrow
    return row


@kernel
def _filled_runs(words: np.ndarray) -> np.ndarray:
    filled = np.empty(len(words), np.bool_)
    for run in range(len(words)):
        bits = np.uint64(0)
        for word in words[run]:
            bits |= word
        filled[run] = bits != 0
    return filled


class Parked:
    """Any object, in a scratch file."""

    def __init__(self, value: object, folder: Path) -> None:
        self._path = folder / os.urandom(12).hex()
        self._path.write_bytes(pickle.dumps(value))

    def load(self) -> Any:
        return pickle.loads(self._path.read_bytes())


def unparked(value: T | Parked) -> T:
    return value.load() if isinstance(value, Parked) else value


@dataclass(frozen=True)
class RowStore:
    """Without a `folder`, rows stay in memory."""

    folder: Path | None

    def keep(self, row: np.ndarray) -> Row:
        if self.folder is None:
            return row
        padded = np.pad(row, (0, -len(row) % RUN)) if len(row) % RUN else np.ascontiguousarray(row)
        runs = padded.reshape(-1, RUN)
        filled = _filled_runs(runs.view(np.uint64))
        stored = narrowed((runs if filled.all() else runs[filled]).ravel())
        path = self.folder / os.urandom(12).hex()
        path.write_bytes(stored.data)
        return ScratchRow(path, stored.dtype, len(row), np.packbits(filled))

    def keep_array(self, array: np.ndarray) -> KeptArray:
        return KeptArray(array, self)

    def park(self, value: T) -> T | Parked:
        return value if self.folder is None or not value else Parked(value, self.folder)

    def for_one_step(self, n_bytes: int) -> AbstractContextManager["RowStore"]:
        """For rows that are made after the files are read, in the memory that the reading took."""
        fits = n_bytes <= 2 * MEMORY_BYTES and not active_client()
        return nullcontext(IN_MEMORY) if fits or self.folder is None else _scratch_store()


IN_MEMORY = RowStore(None)


@contextmanager
def _scratch_store() -> Iterator[RowStore]:
    with scratch_folder() as folder:
        yield RowStore(folder)


def row_store(n_bytes: int) -> AbstractContextManager[RowStore]:
    """A store for rows that would take `n_bytes` of new memory."""
    return nullcontext(IN_MEMORY) if n_bytes <= MEMORY_BYTES else _scratch_store()
