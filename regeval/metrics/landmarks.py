"""Landmarks in RAS millimetres, and the target registration error (TRE) of pairs and groups."""

import unicodedata
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from regeval.engine.tasks import Pending, task
from regeval.errors import InputError, listed, warn
from regeval.stack.grid import Grid
from regeval.stack.group import Group, file_grids
from regeval.stack.names import matching_order
from regeval.stack.skipped import leave_out
from regeval.stack.stacks import Named, StackLike, each_subject, grid_of, subjects_of
from regeval.warps.algebra import map_points, overall_affine, preimages, unmap_points
from regeval.warps.fields import as_fields, transformed, voxel_map
from regeval.warps.pairing import pair_with_fields
from regeval.warps.resample import linear

PointTable: TypeAlias = pd.DataFrame | np.ndarray | Sequence[Sequence[float]]

IN_VOXELS = "If they are voxel indices, give the landmark space as voxel, or as voxel1 if from 1"

MOST_MISSED = 0.05  # voxels, by which a point that was carried back may miss its start
MOST_STARTS = 50_000  # voxels from which the search for a landmark's place may start


def is_in_voxels(points: PointTable) -> bool:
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


def to_world(points: PointTable, file_grid: Grid) -> pd.DataFrame:
    """Three columns of millimetres, for points in the image of a file with this grid."""
    table = pd.DataFrame(points, dtype=float)
    table.attrs = getattr(points, "attrs", {})
    source = table.attrs.get("source", "the landmarks")
    if table.columns.nlevels > 1:
        raise InputError(f"{source}: BigWarp's table is of a pair, so it is for compare --fixed")
    if table.shape[1] not in (2, 3) or table.isna().any(axis=None):
        raise InputError(
            f"landmarks must be finite rows of 2 or 3 coordinates, not shape {table.shape}"
        )
    numbers = np.pad(table.to_numpy(), [(0, 0), (0, 3 - table.shape[1])])
    # Bare numbers beside a bare array are its indices, whatever voxel size it was given.
    if is_in_voxels(table) or not (file_grid.oriented or isinstance(points, pd.DataFrame)):
        grid = file_grid.thin_last() if table.shape[1] == 2 else file_grid
        if table.columns[0] == "column" and _has_rows_first(grid):
            numbers = numbers[:, [1, 0, 2]]
        numbers = transformed(numbers, grid.affine)
    elif table.attrs.get("has_unit") and _has_rows_first(file_grid):
        if np.allclose(file_grid.spacing, 1):
            raise InputError(
                f"{source}: its points have a unit of length, but their image states no pixel "
                "size. Give them in pixels, or calibrate the image"
            )
        numbers = np.abs(numbers) * [-1, -1, 1]  # a picture lies towards the left and the back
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


def _carried(field: np.ndarray, *, grid: Grid, points: np.ndarray) -> np.ndarray:
    """Where the field takes RAS `points`; on a slice they keep their distance from its plane."""
    voxels = transformed(points.copy(), np.linalg.inv(grid.affine))
    on_grid = voxels[:, : grid.ndim]
    if ((on_grid < -1) | (on_grid > grid.shape)).any():
        raise InputError(
            "a reference landmark lies outside the fields' grid; is it in RAS millimetres? "
            + IN_VOXELS
        )
    on_grid[:] = map_points(np.asarray(field, np.float32), on_grid.astype(np.float32))
    return transformed(voxels, grid.affine)


def carried_points(points: PointTable, field: xr.DataArray, *, backward: bool) -> pd.DataFrame:
    """Through a stack of one field. Bare indices stay indices, and all else is in RAS."""
    grid = grid_of(field)
    table = to_world(points, _file_grids_for(field, None, [points] * backward)[0])
    voxels = transformed(table.to_numpy().copy(), np.linalg.inv(grid.affine))
    starts = voxels[:, : grid.ndim].astype(np.float32)
    vectors = np.asarray(field[0], np.float32)
    if backward:
        ends = unmap_points(fill_gaps(vectors), starts)
        ends[~(np.abs(map_points(vectors, ends) - starts).max(axis=1) < MOST_MISSED)] = np.nan
    else:
        ends = map_points(vectors, starts)
    if (is_lost := np.isnan(ends).any(axis=1)).any():
        warn(f"the field folds or is NaN at these points: {listed(table.index[is_lost])}")
    voxels[:, : grid.ndim] = ends
    is_bare = not (grid.oriented or isinstance(points, pd.DataFrame))
    if is_bare or not grid.placed:
        return pd.DataFrame(ends.astype(float), table.index, list("ijk"[: grid.ndim]))
    return pd.DataFrame(transformed(voxels, grid.affine), table.index, list("xyz"))


def _file_grids_for(
    fields: xr.DataArray, images: Group | None, given: list[PointTable]
) -> list[Grid]:
    """Those along which each subject's voxel indices count."""
    if images is not None:
        return [subject.file_grid for subject in images]
    if fields.attrs.get("relative_to") in ("fsl", "afni"):
        warn(
            "these fields are relative to each subject's own image, which is taken to lie on the "
            "reference's grid. If it does not, give the images too (--images)"
        )
    elif grid_of(fields).unit == "mm" and any(map(is_in_voxels, given)):
        warn(
            "the subjects' landmarks are in voxels, which are taken to be the reference's. If the "
            "subjects' images lie on other grids, give those too"
        )
    return file_grids(fields)


def plan_landmark_error(
    fields: StackLike,
    reference: PointTable,
    landmarks: tuple[Named, list[PointTable]],
    images: Group | None,
) -> Pending:
    if images is not None:
        fields, images = pair_with_fields(images, fields, "images")
    fields = as_fields(fields)
    grid = grid_of(fields)
    subjects = subjects_of(fields)
    starts = to_world(reference, file_grids(fields)[0])
    named, points = landmarks
    order = matching_order(*Named.of(fields), *named, "landmarks")
    given = [points[index] for index in order]
    names = [named.names[index] for index in order]
    tables = map(to_world, given, _file_grids_for(fields, images, given))
    pairs = zip(tables, names, strict=True)
    targets = np.array([in_reference_order(table, starts, name) for table, name in pairs])
    coords = {"subject": subjects, "landmark": starts.index.to_numpy()}

    def finish(ends: list[np.ndarray]) -> xr.Dataset:
        errors = np.linalg.norm(ends - targets, axis=-1)
        unmapped = np.argwhere(np.isnan(errors) & np.isfinite(targets).all(axis=-1))
        if len(unmapped):
            cases = listed(f"{starts.index[k]} of {subjects[i]}" for i, k in unmapped)
            warn(f"landmarks where the field is NaN are left out: {cases}")
        return xr.Dataset({"landmark_error": (tuple(coords), errors, {"units": grid.unit})}, coords)

    how = {"grid": grid, "points": starts.to_numpy()}
    return Pending([task(_carried, field, **how) for field in each_subject(fields.data)], finish)


def landmark_distances(
    field: np.ndarray, starts: np.ndarray, targets: np.ndarray, fixed: Grid, moving: Grid
) -> np.ndarray:
    """In millimetres, from where the field carries the fixed image's points to the moving one's.

    Each image's points are in its own voxels. Where the field is NaN, so is the distance.
    """
    carried = map_points(field, starts.astype(np.float32)).astype(float)
    gaps = transformed(carried, voxel_map(fixed, moving)) - targets
    return np.linalg.norm(gaps @ moving.affine[:3, : moving.ndim].T, axis=1)


def fill_gaps(field: np.ndarray) -> np.ndarray:
    """Where a field is NaN, it goes on as its overall affine."""
    gaps = ~np.isfinite(field).all(axis=-1)
    if not gaps.any():
        return field
    voxels = np.argwhere(gaps).astype(np.float32)
    filled = np.array(field)
    filled[gaps] = transformed(voxels, overall_affine(field)) - voxels
    return filled


def reference_points(field: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The places (K, ndim) that a field carries to a subject's `points`; NaN for one that is."""
    shape = field.shape[:-1]
    stride = max(round((np.prod(shape) / MOST_STARTS) ** (1 / len(shape))), 1)
    sample = field[(slice(None, None, stride),) * len(shape)]
    starts = (stride * Grid.unplaced(sample.shape[:-1]).indices()).reshape(-1, len(shape))
    ends = starts + sample.reshape(starts.shape)
    known = np.isfinite(points).all(axis=1)
    _, nearest = KDTree(ends).query(points[known])
    places = np.full(points.shape, np.nan)
    places[known] = preimages(field, points[known], starts[nearest])
    return places


def transfer_errors(
    field: np.ndarray, points: np.ndarray, places: np.ndarray, grid: Grid
) -> np.ndarray:
    """How far, in millimetres, every subject's landmarks land from this subject's `points`.

    `places` (subjects, K, ndim) are from `reference_points`. One that either lacks gives NaN.

    >>> shift = np.full((8, 8, 2), [3, 0], np.float32)
    >>> transfer_errors(shift, np.array([[5, 6]]), np.array([[[2, 2]]]), Grid.unplaced((8, 8)))
    array([[4.]])
    """
    ends = places + linear(field, np.nan_to_num(places), extend=True)
    return np.linalg.norm((ends - points) @ grid.affine[:3, : grid.ndim].T, axis=-1)


def transfer_sums(errors: np.ndarray) -> np.ndarray:
    """From errors (to, from, K): the sum and the count (2, subjects) of those that each is in."""
    counted = np.isfinite(errors) & ~np.eye(len(errors), dtype=bool)[..., None]
    by_pair = np.array([np.where(counted, errors, 0).sum(axis=-1), counted.sum(axis=-1)])
    return by_pair.sum(axis=1) + by_pair.sum(axis=2)


def mean_transfer_error(sums: np.ndarray) -> np.ndarray:
    """From `transfer_sums`: the mean over pairs of subjects, and then without each subject."""
    whole = sums.sum(axis=1, keepdims=True) / 2
    totals, counts = np.hstack([whole, whole - sums])
    return totals / np.where(counts > 0, counts, np.nan)
