"""Visiting a stack a block of voxels at a time, with every subject in each block.

Files hold one subject each, and a compressed one cannot be read from the middle. So each image
is read once, whole, and its voxels go to memory or, for a large group, to a scratch file.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import dask
import numpy as np
import xarray as xr

from regeval.engine.scratch import scratch_folder
from regeval.engine.tasks import compute, each_subject, task

T = TypeVar("T")

MEMORY_BYTES = 2**28  # a lazy group beyond this goes through scratch files
BLOCK_VALUES = 2**22
RUN = 64
SMALL_IMAGE = 2**18  # below this many voxels in memory, a task costs more than its work


@dataclass(frozen=True, eq=False)
class ScratchRow:
    """One subject's voxels in a scratch file, sliced like an array at multiples of 8 * RUN.

    Only runs that are not all zero are stored. `filled` has a bit for each run.
    """

    path: Path
    dtype: np.dtype
    length: int
    filled: np.ndarray
    runs_before: int = 0

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, span: slice) -> "ScratchRow":
        start, stop, _ = span.indices(self.length)
        first, last = start // (8 * RUN), -(-stop // (8 * RUN))
        skipped = self.runs_before + int(np.bitwise_count(self.filled[:first]).sum())
        return ScratchRow(self.path, self.dtype, stop - start, self.filled[first:last], skipped)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        places = np.flatnonzero(np.unpackbits(self.filled))
        offset = self.runs_before * RUN * self.dtype.itemsize
        runs = np.zeros((8 * len(self.filled), RUN), self.dtype)
        runs[places] = np.fromfile(self.path, self.dtype, len(places) * RUN, offset=offset).reshape(
            -1, RUN
        )
        return runs.ravel()[: self.length]


Row = np.ndarray | ScratchRow


def _narrowed(row: np.ndarray) -> np.ndarray:
    """Most files hold small whole numbers, which need less scratch space than the stack's dtype."""
    sample = row[::101]
    with np.errstate(invalid="ignore"):
        for dtype in (np.uint8, np.int16):
            if (sample.astype(dtype) == sample).all() and (
                (narrow := row.astype(dtype)) == row
            ).all():
                return narrow
    return row


def voxel_order(stack: xr.DataArray) -> Callable[[np.ndarray], np.ndarray]:
    """The view that is cheapest to flatten: files run fastest along their first axis."""
    return np.transpose if stack.chunks and "file_grid" in stack.coords else np.asarray


def flattened(
    image: np.ndarray, mask: np.ndarray | None, order: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    return order(image).ravel() if mask is None else order(image)[order(mask)]


def _read_row(
    image: np.ndarray, *, prepare: Callable[..., tuple[np.ndarray, Any]], path: Path | None
) -> tuple[Row, Any]:
    row, summary = prepare(image)
    if path is None:
        return row, summary
    runs = (np.pad(row, (0, -len(row) % RUN)) if len(row) % RUN else row).reshape(-1, RUN)
    filled = (runs != 0).view(np.uint64).any(axis=1)
    stored = _narrowed(runs[filled].ravel())
    path.write_bytes(stored.data)
    return ScratchRow(path, stored.dtype, len(row), np.packbits(filled)), summary


@contextmanager
def subject_rows(
    data: Any, preparers: Sequence[Callable[[np.ndarray], tuple[np.ndarray, T]]]
) -> Iterator[tuple[list[Row], list[T]]]:
    """Read each subject once. Its preparer gives a flat row of voxels, and a summary."""
    lazy = dask.is_dask_collection(data)
    if not lazy and data[0].size < SMALL_IMAGE:
        rows, summaries = zip(
            *(f(image) for image, f in zip(data, preparers, strict=True)), strict=True
        )
        yield list(rows), list(summaries)
        return
    spill = lazy and data.nbytes > MEMORY_BYTES
    with scratch_folder() as scratch:
        tasks = [
            task(_read_row, image, prepare=prepare, path=Path(scratch, str(i)) if spill else None)
            for i, (image, prepare) in enumerate(zip(each_subject(data), preparers, strict=True))
        ]
        rows, summaries = zip(*compute(tasks, "Reading"), strict=True)
        yield list(rows), list(summaries)


def voxel_blocks(rows: Sequence[Row]) -> list[list[Row]]:
    """Cut the rows into blocks whose size depends on the group alone, not on its chunks."""
    length = len(rows[0])
    n_blocks = 2 * -(-length * len(rows) // (2 * BLOCK_VALUES))
    width = max(-(-length // (n_blocks * 8 * RUN)), 8) * 8 * RUN
    return [[row[start : start + width] for row in rows] for start in range(0, length, width)]
