"""Visiting a group a block of voxels at a time, with the rows in memory or in scratch files.

Files hold one subject each, and a compressed one cannot be read from the middle. So each image
is read once, whole, and left as a row, from which the blocks are cut.
"""

import math
import os
import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import dask
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from regeval.engine.jit import kernel
from regeval.engine.scratch import scratch_folder
from regeval.engine.tasks import active_client, compute, task
from regeval.stack.layout import Layout
from regeval.stack.stacks import each_subject

T = TypeVar("T")

MEMORY_BYTES = 2**28  # rows beyond this go through scratch files
RUN = 32  # voxels: shorter runs skip more background, but each has a bit in memory
CUT = 8 * RUN  # a row in a file can be cut at multiples of this

BLOCK_VALUES = 2**22
SMALL_IMAGE = 2**18  # below this many voxels in memory, a task costs more than its work
BRANCHES = 8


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


def layout_of(stack: xr.DataArray) -> Layout:
    """The order in which a stack's images are cheapest to flatten."""
    ndim = sum(dim in stack.dims for dim in "xyz")
    is_from_files = stack.chunks and "file_grid" in stack.coords
    return Layout.of_files(ndim) if is_from_files else Layout.of_arrays(ndim)


def _read_row(
    image: np.ndarray, *, prepare: Callable[[np.ndarray], tuple[np.ndarray, T]], store: RowStore
) -> tuple[Row, T]:
    row, summary = prepare(image)
    return store.keep(row), summary


@contextmanager
def subject_rows(
    data: Any, preparers: Sequence[Callable[[np.ndarray], tuple[np.ndarray, T]]]
) -> Iterator[tuple[list[Row], list[T]]]:
    """Read each subject once. Its preparer gives a flat row of voxels, and a summary."""
    is_lazy = dask.is_dask_collection(data)
    pairs = list(zip(each_subject(data), preparers, strict=True))
    with row_store(data.nbytes if is_lazy else 0) as store:
        if is_lazy or data[0].size >= SMALL_IMAGE:
            tasks = [task(_read_row, image, prepare=step, store=store) for image, step in pairs]
            found = compute(tasks, "Reading")
        else:
            found = [prepare(np.asarray(image)) for image, prepare in pairs]
        yield [row for row, _ in found], [summary for _, summary in found]


def block_spans(rows: Sequence[Row]) -> list[slice]:
    """Cuts whose size depends on the group alone, not on its chunks."""
    length = len(rows[0])
    n_blocks = 2 * math.ceil(length * len(rows) / (2 * BLOCK_VALUES))
    width = max(math.ceil(length / (n_blocks * CUT)), 8) * CUT
    return [slice(start, min(start + width, length)) for start in range(0, length, width)]


@dataclass(frozen=True, eq=False)
class Block:
    """`values` (subjects, voxels) holds the voxels at `places`. All others are zero throughout."""

    values: np.ndarray
    places: np.ndarray

    @classmethod
    def of(cls, rows: Sequence[Row]) -> "Block":
        in_files = [row for row in rows if isinstance(row, ScratchRow)]
        if len(in_files) < len(rows):
            return cls(np.stack([whole_row(row) for row in rows]), np.arange(len(rows[0])))
        filled = np.unpackbits([row.filled for row in in_files], axis=1).view(bool)
        runs = np.flatnonzero(filled.any(axis=0))
        dtype = np.result_type(*{row.dtype for row in in_files})
        values = np.zeros((len(rows), len(runs), RUN), dtype)
        for row_values, row_runs, row in zip(values, filled[:, runs], in_files, strict=True):
            row_values[row_runs] = row.filled_runs()
        places = (RUN * runs[:, None] + np.arange(RUN)).ravel()
        places = places[places < len(rows[0])]  # the last run may be padded
        values = values.reshape(len(rows), len(runs) * RUN)[:, : len(places)]
        return cls(np.ascontiguousarray(values), places)


def tree_sum(parts: Sequence[Delayed], add: Callable[..., Any]) -> Delayed:
    """Sum tasks a few at a time, so that few of their results are alive at once."""
    while len(parts) > 1:
        starts = range(0, len(parts), BRANCHES)
        parts = [task(add, *parts[start : start + BRANCHES]) for start in starts]
    return parts[0]
