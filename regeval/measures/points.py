"""Landmarks as RAS millimetres, whatever they were given in, and in one order."""

import unicodedata
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from regeval.core.grid import Grid
from regeval.core.ledger import leave_out
from regeval.errors import InputError, listed, warn
from regeval.warps.fields import transformed

Points: TypeAlias = pd.DataFrame | np.ndarray | Sequence[Sequence[float]]

IN_VOXELS = "If they are voxel indices, give the landmark space as voxel, or as voxel1 if from 1"


def is_in_voxels(points: Points) -> bool:
    return isinstance(points, pd.DataFrame) and str(points.columns[0]) in ("i", "column")


def _has_rows_first(grid: Grid) -> bool:
    """As an array has, and a picture wherever ITK has put it."""
    return not grid.placed or (not np.diag(grid.affine)[:2].any() and not grid.affine[:3, 3].any())


def _warn_if_like_voxels(table: pd.DataFrame, file_grid: Grid) -> None:
    assumed = table.attrs.get("assumed")
    if assumed not in ("ras", "lps"):
        return
    numbers = table.to_numpy()
    ndim = numbers.shape[1]
    typed = numbers * ([-1, -1, 1][:ndim] if assumed == "lps" else 1)
    as_voxels = transformed(np.pad(typed, [(0, 0), (0, 3 - ndim)]), file_grid.affine)[:, :ndim]
    could_be = ((typed >= 0) & (typed <= file_grid.shape[:ndim])).all()
    if could_be and (typed % 1 == 0).all() and not np.allclose(as_voxels, numbers):
        warn(
            f"{table.attrs['source']}: its coordinates are whole numbers within the image's shape, "
            f"but are taken as millimetres. {IN_VOXELS}"
        )


def to_world(points: Points, file_grid: Grid) -> pd.DataFrame:
    """Three columns of millimetres, for points in the image of a file with this grid."""
    table = pd.DataFrame(points, dtype=float)
    table.attrs = getattr(points, "attrs", {})
    if table.shape[1] not in (2, 3) or table.isna().any(axis=None):
        raise InputError(
            f"landmarks must be finite rows of 2 or 3 coordinates, not shape {table.shape}"
        )
    numbers = np.pad(table.to_numpy(), [(0, 0), (0, 3 - table.shape[1])])
    if is_in_voxels(table):
        grid = file_grid.thin_last() if table.shape[1] == 2 else file_grid
        if table.columns[0] == "column" and _has_rows_first(grid):
            numbers = numbers[:, [1, 0, 2]]
        numbers = transformed(numbers, grid.affine)
    else:
        _warn_if_like_voxels(table, file_grid)
    in_world = pd.DataFrame(numbers, table.index)
    in_world.attrs = table.attrs
    return in_world


def is_named(table: pd.DataFrame) -> bool:
    return not isinstance(table.index, pd.RangeIndex)


def normalised_names(names: pd.Index) -> pd.Index:
    """Without case, stray spaces or other spellings of a letter, unless two would be alike."""
    loose = names.map(lambda name: unicodedata.normalize("NFKC", str(name)).strip().casefold())
    return names if loose.has_duplicates else loose


def named_by_number(tables: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Tables that number their rows pair by those numbers, if some lack a few.

    They stay as they are if one counts from 0 and another from 1.
    """
    numbers = [table.attrs.get("numbers", []) for table in tables]
    pairs = list(zip(tables, numbers, strict=True))
    if any(is_named(table) or len(table) != len(some) for table, some in pairs):
        return tables
    is_counted = [some == list(range(some[0], some[0] + len(some))) for some in numbers]
    starts_differ = all(is_counted) and {some[0] for some in numbers} == {0, 1}
    if starts_differ or all(some == numbers[0] for some in numbers):
        return tables
    return [table.set_axis(list(map(str, some))) for table, some in pairs]


def in_reference_order(table: pd.DataFrame, reference: pd.DataFrame, subject: str) -> np.ndarray:
    """A subject's landmarks in the order of the reference's, with NaN for any that it lacks."""
    table, reference = named_by_number([table, reference])
    if not (is_named(table) and is_named(reference)):
        if len(table) != len(reference):
            raise InputError(
                f"{subject} has {len(table)} landmarks, but the reference {len(reference)}"
            )
        return table.to_numpy()
    ours = normalised_names(table.index)
    wanted = normalised_names(reference.index)
    if ours.intersection(wanted).empty:
        raise InputError(f"none of the landmarks of {subject} has a name that the reference has")
    unpaired = [*reference.index[~wanted.isin(ours)], *table.index[~ours.isin(wanted)]]
    warning = f"{subject}: unmatched landmarks are left out: {listed(unpaired)}"
    leave_out((f"{subject}, landmark {name}" for name in unpaired), "has no partner", warning)
    return table.set_axis(ours).reindex(wanted).to_numpy()
