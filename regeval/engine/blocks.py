"""Visiting a group a block of voxels at a time, with every subject in each block.

Files hold one subject each, and a compressed one cannot be read from the middle. So each image
is read once, whole, and left as a row, from which the blocks are cut.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import dask
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from regeval.core.layout import Layout
from regeval.core.lazy import each_subject
from regeval.engine.rows import CUT, RUN, Row, RowStore, ScratchRow, row_store, whole_row
from regeval.engine.tasks import compute, task

T = TypeVar("T")

BLOCK_VALUES = 2**22
SMALL_IMAGE = 2**18  # below this many voxels in memory, a task costs more than its work
BRANCHES = 8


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
