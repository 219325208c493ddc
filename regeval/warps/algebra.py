"""Composing and inverting fields, and bringing registrations into one frame."""

from typing import Any

import numpy as np
import xarray as xr

from regeval.core.grid import Grid, Reorientation
from regeval.core.lazy import each_subject
from regeval.core.partners import paired_with
from regeval.core.stacks import (
    StackLike,
    as_stack,
    described_as,
    different_grids,
    grid_of,
    sources_of,
    subjects_of,
)
from regeval.engine.tasks import lazy_stack, task
from regeval.errors import InputError, listed
from regeval.warps.fields import as_fields, endpoints, make_fields, transformed, voxel_map
from regeval.warps.inverse import preimages
from regeval.warps.resample import linear


def fit_affine(points: np.ndarray, images: np.ndarray) -> np.ndarray:
    """The homogeneous matrix that best carries `points` (P, ndim) to their `images`."""
    design = np.hstack([points, np.ones((len(points), 1))])
    matrix = np.eye(design.shape[1])
    matrix[:-1] = np.linalg.lstsq(design, images.astype(float), rcond=None)[0].T
    return matrix


def sparse_voxels(shape: tuple[int, ...]) -> np.ndarray:
    """The indices (P, ndim) of an even sample of a grid, up to 12 along each axis."""
    axes = [np.linspace(0, size - 1, min(size, 12)).round().astype(int) for size in shape]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(shape))


def overall_affine(field: np.ndarray) -> np.ndarray:
    """The affine nearest to one field's map, from a sparse sample of its finite voxels."""
    points = sparse_voxels(field.shape[:-1])
    vectors = field[tuple(points.T)]
    known = np.isfinite(vectors).all(axis=1)
    return fit_affine(points[known], (points + vectors)[known])


def map_points(field: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Where one field carries `points`. Outside its grid it goes on as its overall affine."""
    last = np.asarray(field.shape[:-1], np.float32) - 1
    inside = np.clip(points, 0, last)
    slope = overall_affine(field)[:-1, :-1].T.astype(np.float32)
    beyond = (points - inside) @ slope
    return inside + linear(field, inside) + beyond


def unmap_points(field: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The points that `map_points` carries to `targets`."""
    affine = overall_affine(field)
    if not np.isfinite(field).all() or np.linalg.cond(affine[:-1, :-1]) > 1e3:
        raise InputError("a field that holds NaN, or that collapses its grid, has no inverse")
    undo = np.linalg.inv(affine)
    residual = transformed(endpoints(field), undo) - Grid.unplaced(field.shape[:-1]).indices()
    return preimages(residual, transformed(targets, undo))


def composed(first: np.ndarray, second: np.ndarray, *, to_second: np.ndarray) -> np.ndarray:
    second = np.asarray(second, np.float32)
    points = transformed(endpoints(first), to_second)
    points = map_points(second, points)
    points = transformed(points, np.linalg.inv(to_second))
    return points - Grid.unplaced(first.shape[:-1]).indices()


def _undone(
    field: np.ndarray, first: np.ndarray | None, *, shape: tuple[int, ...], to_field: np.ndarray
) -> np.ndarray:
    """The field on a grid of `shape` that maps by `first`, if given, then back through `field`."""
    indices = Grid.unplaced(shape).indices()
    points = indices if first is None else endpoints(first)
    points = transformed(points, to_field)
    points = unmap_points(np.asarray(field, np.float32), points)
    points = transformed(points, np.linalg.inv(to_field))
    return points - indices


def _lazy_fields(tasks: list, grid: Grid, subjects: list[str]) -> xr.DataArray:
    data = lazy_stack(tasks, (*grid.shape, grid.ndim), np.float32)
    return make_fields(data, grid, subjects)


def compose(first: StackLike, second: StackLike) -> xr.DataArray:
    """The fields that map a point by `first`, then by `second`."""
    first = as_fields(first)
    second = as_fields(second)
    grid = grid_of(first)
    if len(first) == 1:
        firsts = each_subject(first.data) * len(second)
    else:
        firsts = each_subject(paired_with(first, second, "first fields").data)
    to_second = voxel_map(grid, grid_of(second), "the second field")
    pairs = zip(firsts, each_subject(second.data), strict=True)
    tasks = [task(composed, *pair, to_second=to_second) for pair in pairs]
    placing = {key: second.attrs[key] for key in second.attrs.keys() & {"placed_by"}}
    return _lazy_fields(tasks, grid, subjects_of(second)).assign_attrs(placing)


def invert(fields: StackLike, like: StackLike | None = None) -> xr.DataArray:
    """The fields that undo `fields`, on their grid or on that of `like`."""
    fields = as_fields(fields)
    if like is not None and not isinstance(like, xr.DataArray):
        like = as_stack(like)
    grid = grid_of(fields if like is None else like)
    to_field = voxel_map(grid, grid_of(fields), "the field")
    tasks = [
        task(_undone, field, None, shape=grid.shape, to_field=to_field)
        for field in each_subject(fields.data)
    ]
    return _lazy_fields(tasks, grid, subjects_of(fields))


def into_frame(fields: StackLike, target: StackLike, through: str) -> xr.DataArray:
    """The same correspondence as `fields`, from the frame of `target`, `through` one subject."""
    fields = as_fields(fields)
    target = as_fields(target)
    target = paired_with(target, fields, "target fields")
    if through not in subjects_of(fields):
        raise InputError(f"{through!r} is not one of the subjects ({listed(subjects_of(fields))})")
    field = fields.sel(subject=[through])
    other = target.sel(subject=[through])
    grid = grid_of(target)
    to_field = voxel_map(grid, grid_of(field))
    pair = each_subject(field.data) + each_subject(other.data)
    link_task = task(_undone, *pair, shape=grid.shape, to_field=to_field)
    link = _lazy_fields([link_task], grid, [through]).compute()
    return compose(link, fields)


def reoriented_vectors(fields: Any, *, turn: Reorientation, first_axis: int = 0) -> Any:
    if turn.is_identity:
        return fields
    signs = np.ones(len(turn.order), np.float32)
    signs[list(turn.flips)] = -1
    return turn(fields, first_axis)[..., list(turn.order)] * signs


def reorient_fields(fields: xr.DataArray, grid: Grid) -> xr.DataArray:
    """Tidy fields on another axis order or direction of their own grid."""
    turn = grid_of(fields).reorientation_onto(grid)
    if turn is None:
        raise different_grids(sources_of(fields)[0], grid_of(fields), "the other fields", grid)
    data = reoriented_vectors(fields.data, turn=turn, first_axis=1)
    return described_as(make_fields(data, grid, subjects_of(fields)), fields)
