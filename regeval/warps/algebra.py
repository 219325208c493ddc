"""Composing and inverting fields, and bringing registrations into one frame."""

from typing import Any

import numpy as np
import xarray as xr

from regeval.engine.jit import finite_kernel, inlined
from regeval.engine.memory import indices_in, slabs_of
from regeval.engine.tasks import lazy_stack, task
from regeval.errors import InputError, listed
from regeval.stack.grid import Grid, Reorientation
from regeval.stack.names import paired_with
from regeval.stack.origins import is_own, marked_as_own
from regeval.stack.stacks import (
    StackLike,
    described_as,
    different_grids,
    each_subject,
    grid_of,
    sources_of,
    subjects_of,
)
from regeval.warps.fields import as_fields, endpoints, make_fields, transformed, voxel_map
from regeval.warps.resample import linear

TOLERANCE = 1e-3  # voxels
MOST_STEPS = 60
LEAST_DETERMINANT = 1e-4  # below this the cell is folded, and a plain step is taken


@inlined
def _cell(position: float, size: int) -> tuple[int, float, float]:
    """The cell, the place in it, and 0 outside the grid, where the field is constant."""
    clamped = min(max(position, 0.0), size - 1.0)
    lower = min(int(clamped), size - 2)
    inside = 1.0 if clamped == position else 0.0
    return lower, clamped - lower, inside


@inlined
def _bilinear(
    a: float, b: float, c: float, d: float, fx: float, fy: float
) -> tuple[float, float, float]:
    """Value and two slopes between corners (0, 0), (0, 1), (1, 0) and (1, 1)."""
    low, high = a + (b - a) * fy, c + (d - c) * fy
    value = low + (high - low) * fx
    x_slope = high - low
    y_slope = (b - a) + ((d - c) - (b - a)) * fx
    return value, x_slope, y_slope


@inlined
def _newton_2d(
    f: np.ndarray, x: float, y: float, tx: float, ty: float
) -> tuple[float, float, float]:
    """The squared residual at (x, y), and the step that would remove it."""
    i, fx, mx = _cell(x, f.shape[0])
    j, fy, my = _cell(y, f.shape[1])
    u, ux, uy = _bilinear(f[i, j, 0], f[i, j + 1, 0], f[i + 1, j, 0], f[i + 1, j + 1, 0], fx, fy)
    v, vx, vy = _bilinear(f[i, j, 1], f[i, j + 1, 1], f[i + 1, j, 1], f[i + 1, j + 1, 1], fx, fy)
    rx, ry = tx - x - u, ty - y - v
    error = rx * rx + ry * ry
    a, b = 1 + ux * mx, uy * my
    c, d = vx * mx, 1 + vy * my
    determinant = a * d - b * c
    if determinant < LEAST_DETERMINANT:
        a, b, c, d = 1.0, 0.0, 0.0, 1.0
        determinant = 1.0
    return error, (d * rx - b * ry) / determinant, (a * ry - c * rx) / determinant


@finite_kernel
def _solve_2d(field: np.ndarray, targets: np.ndarray, out: np.ndarray) -> None:
    for p in range(len(targets)):
        tx, ty = np.float64(targets[p, 0]), np.float64(targets[p, 1])
        x, y = np.float64(out[p, 0]), np.float64(out[p, 1])
        sx, sy = 0.0, 0.0
        best = 1e30
        for _ in range(MOST_STEPS):
            error, nx, ny = _newton_2d(field, x + sx, y + sy, tx, ty)
            if error < best:
                x, y = x + sx, y + sy
                sx, sy = nx, ny
                best = error
                if best < TOLERANCE**2:
                    break
            else:
                sx, sy = sx / 2, sy / 2
        out[p, 0], out[p, 1] = x, y


@inlined
def _trilinear(
    f: np.ndarray, i: int, j: int, k: int, c: int, fx: float, fy: float, fz: float
) -> tuple[float, float, float, float]:
    a, ax, ay = _bilinear(
        f[i, j, k, c], f[i, j + 1, k, c], f[i + 1, j, k, c], f[i + 1, j + 1, k, c], fx, fy
    )
    m = k + 1
    b, bx, by = _bilinear(
        f[i, j, m, c], f[i, j + 1, m, c], f[i + 1, j, m, c], f[i + 1, j + 1, m, c], fx, fy
    )
    return a + (b - a) * fz, ax + (bx - ax) * fz, ay + (by - ay) * fz, b - a


@finite_kernel
def _newton_3d(
    field: np.ndarray, x: float, y: float, z: float, target: tuple[float, float, float]
) -> tuple[float, float, float, float]:
    i, fx, mx = _cell(x, field.shape[0])
    j, fy, my = _cell(y, field.shape[1])
    k, fz, mz = _cell(z, field.shape[2])
    u, ux, uy, uz = _trilinear(field, i, j, k, 0, fx, fy, fz)
    v, vx, vy, vz = _trilinear(field, i, j, k, 1, fx, fy, fz)
    w, wx, wy, wz = _trilinear(field, i, j, k, 2, fx, fy, fz)
    rx, ry, rz = target[0] - x - u, target[1] - y - v, target[2] - z - w
    error = rx * rx + ry * ry + rz * rz
    a, b, c = 1 + ux * mx, uy * my, uz * mz
    d, e, f = vx * mx, 1 + vy * my, vz * mz
    g, h, m = wx * mx, wy * my, 1 + wz * mz
    determinant = a * (e * m - f * h) - b * (d * m - f * g) + c * (d * h - e * g)
    if determinant < LEAST_DETERMINANT:
        return error, rx, ry, rz
    return (
        error,
        (rx * (e * m - f * h) + ry * (c * h - b * m) + rz * (b * f - c * e)) / determinant,
        (rx * (f * g - d * m) + ry * (a * m - c * g) + rz * (c * d - a * f)) / determinant,
        (rx * (d * h - e * g) + ry * (b * g - a * h) + rz * (a * e - b * d)) / determinant,
    )


@finite_kernel
def _solve_3d(field: np.ndarray, targets: np.ndarray, out: np.ndarray) -> None:
    for p in range(len(targets)):
        target = np.float64(targets[p, 0]), np.float64(targets[p, 1]), np.float64(targets[p, 2])
        x, y, z = np.float64(out[p, 0]), np.float64(out[p, 1]), np.float64(out[p, 2])
        sx, sy, sz = 0.0, 0.0, 0.0
        best = 1e30
        for _ in range(MOST_STEPS):
            error, nx, ny, nz = _newton_3d(field, x + sx, y + sy, z + sz, target)
            if error < best:
                x, y, z = x + sx, y + sy, z + sz
                sx, sy, sz = nx, ny, nz
                best = error
                if best < TOLERANCE**2:
                    break
            else:
                sx, sy, sz = sx / 2, sy / 2, sz / 2
        out[p, 0], out[p, 1], out[p, 2] = x, y, z


def preimages(
    field: np.ndarray, targets: np.ndarray, start: np.ndarray | None = None
) -> np.ndarray:
    """The points that a finite `field` (*grid, ndim) carries to `targets` (..., ndim).

    Where the field folds there may be several or none, and the best one found is returned.
    """
    ndim = field.shape[-1]
    flat = np.ascontiguousarray(targets, np.float32).reshape(-1, ndim)
    guesses = flat if start is None else start
    points = np.array(guesses, np.float32, order="C").reshape(-1, ndim)
    solve = _solve_2d if ndim == 2 else _solve_3d
    solve(np.ascontiguousarray(field, np.float32), flat, points)
    return points.reshape(targets.shape)


def fit_affine(points: np.ndarray, images: np.ndarray) -> np.ndarray:
    """The homogeneous matrix that best carries `points` (P, ndim) to their `images`."""
    design = np.hstack([points, np.ones((len(points), 1))])
    matrix = np.eye(design.shape[1])
    matrix[:-1] = np.linalg.lstsq(design, images.astype(float), rcond=None)[0].T
    return matrix


def sparse_voxels(shape: tuple[int, ...], most: int = 12) -> np.ndarray:
    """The indices (P, ndim) of an even sample of a grid, up to `most` along each axis."""
    axes = [np.linspace(0, size - 1, min(size, most)).round().astype(int) for size in shape]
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
    second = np.ascontiguousarray(second, np.float32)
    shape = first.shape[:-1]
    field = np.empty(first.shape, np.float32)
    for slab in slabs_of(shape):
        voxels = indices_in(slab, shape)
        points = transformed(np.add(np.float32(first[slab]), voxels, order="C"), to_second)
        points = map_points(second, points)
        field[slab] = transformed(points, np.linalg.inv(to_second)) - voxels
    return field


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


def lazy_fields(tasks: list, grid: Grid, subjects: list[str]) -> xr.DataArray:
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
    fields = lazy_fields(tasks, grid, subjects_of(second)).assign_attrs(placing)
    return marked_as_own(fields, is_own(first.attrs) or is_own(second.attrs))


def invert(fields: xr.DataArray, grid: Grid) -> xr.DataArray:
    """The fields on `grid` that undo tidy `fields`."""
    to_field = voxel_map(grid, grid_of(fields), "the field")
    tasks = [
        task(_undone, field, None, shape=grid.shape, to_field=to_field)
        for field in each_subject(fields.data)
    ]
    return marked_as_own(lazy_fields(tasks, grid, subjects_of(fields)), is_own(fields.attrs))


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
    link = lazy_fields([link_task], grid, [through]).compute()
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
