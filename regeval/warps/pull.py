"""Pulling images through fields, a line of voxels at a time and in any memory layout.

The arithmetic is that of `resample`, which serves scattered points.
"""

import numbers
from functools import partial
from typing import Literal

import numpy as np
import xarray as xr

from regeval.engine.jit import inlined, kernel
from regeval.engine.tasks import lazy_stack, task
from regeval.errors import InputError, brief
from regeval.stack.grid import Grid
from regeval.stack.group import GroupLike
from regeval.stack.layout import Layout
from regeval.stack.stacks import StackLike, each_subject, grid_of, make_stack, subjects_of
from regeval.warps.fields import endpoints, transformed, voxel_map
from regeval.warps.foreground import fill_for
from regeval.warps.pairing import pair_with_fields

Interpolation = Literal["linear", "nearest"]

# Indices are unsigned and of 32 bits, which lets their arithmetic vectorise.
OUTSIDE = np.uint32(2**32 - 1)


@inlined
def _line_of_points(
    planes: np.ndarray, a: int, b: int, to_grid: np.ndarray, matrix: np.ndarray, points: np.ndarray
) -> None:
    """Where line (a, b) of the field points. `to_grid` takes (a, b, c) to the grid's own index."""
    i, j = min(a, planes.shape[1] - 1), min(b, planes.shape[2] - 1)  # one line may stand for all
    # A slice's last component comes twice, the second time with no weight.
    first, second, third = planes[0, i, j], planes[1, i, j], planes[len(planes) - 1, i, j]
    x0 = np.float32(to_grid[0, 0] * a + to_grid[0, 1] * b)
    y0 = np.float32(to_grid[1, 0] * a + to_grid[1, 1] * b)
    z0 = np.float32(to_grid[2, 0] * a + to_grid[2, 1] * b)
    dx, dy, dz = to_grid[0, 2], to_grid[1, 2], to_grid[2, 2]
    for axis in range(3):
        line = points[axis]
        by_x, by_y, by_z, shift = matrix[axis, 0], matrix[axis, 1], matrix[axis, 2], matrix[axis, 3]
        for c in range(len(line)):
            along = np.float32(np.int32(c))
            x = first[c] + (x0 + dx * along)
            y = second[c] + (y0 + dy * along)
            z = third[c] + (z0 + dz * along)
            line[c] = by_x * x + by_y * y + by_z * z + shift


@inlined
def _is_within(position: np.float32, size: np.float32) -> np.bool_:
    return (position >= np.float32(-0.5)) & (position < size - np.float32(0.5))


@inlined
def _cell(position: np.float32, size: np.float32) -> tuple[np.uint32, np.float32]:
    """The lower neighbour, and how far past it the position is."""
    clamped = min(position, size - np.float32(1)) if position > 0 else np.float32(0)
    lower = np.int32(clamped)
    return np.uint32(lower), clamped - np.float32(lower)


@inlined
def _between(image: np.ndarray, index: np.uint32, step: np.uint32, fraction: float) -> float:
    return image[index] * (1 - fraction) + image[np.uint32(index + step)] * fraction


def _cells_with_values(image: np.ndarray, strides: np.ndarray) -> np.ndarray:
    """False for a voxel if it is zero, and so is every neighbour that it is interpolated with."""
    flags = image != 0
    for stride in filter(None, strides.tolist()):
        flags[:-stride] |= flags[stride:]
    return flags


@inlined
def _span_with_values(corners: np.ndarray, has_values: np.ndarray) -> tuple[np.uint64, np.uint64]:
    start, stop = 0, len(corners)
    while len(has_values) and start < stop and not has_values[corners[start]]:
        start += 1
    while len(has_values) and start < stop and not has_values[corners[stop - 1]]:
        stop -= 1
    return np.uint64(start), np.uint64(stop)


@kernel
def _pull_linear(
    has_values: np.ndarray,
    image: np.ndarray,
    sizes: np.ndarray,
    strides: np.ndarray,
    planes: np.ndarray,
    to_grid: np.ndarray,
    matrix: np.ndarray,
    fill: float,
    out: np.ndarray,
) -> None:
    length = out.shape[2]
    points, fractions = np.empty((3, length), np.float32), np.empty((3, length), np.float32)
    corners, values = np.empty(length, np.uint32), np.empty(length, image.dtype)
    nx, ny, nz = sizes[0], sizes[1], sizes[2]
    sx, sy, sz, none = strides[0], strides[1], strides[2], np.uint32(0)
    for a in range(out.shape[0]):
        for b in range(out.shape[1]):
            _line_of_points(planes, a, b, to_grid, matrix, points)
            for c in range(length):
                x, fractions[0, c] = _cell(points[0, c], nx)
                y, fractions[1, c] = _cell(points[1, c], ny)
                z, fractions[2, c] = _cell(points[2, c], nz)
                corners[c] = x * sx + y * sy + z * sz
            values[:] = 0  # the background, which is often most of a line, needs no reading
            start, stop = _span_with_values(corners, has_values)
            for c in range(start, stop):
                fx, fy = np.float64(fractions[0, c]), np.float64(fractions[1, c])
                fz = np.float64(fractions[2, c])
                # A neighbour without weight is not touched, as it may be NaN or not exist.
                dx, dy, dz = sx if fx > 0 else none, sy if fy > 0 else none, sz if fz > 0 else none
                near, far = corners[c], np.uint32(corners[c] + dx)
                v00 = _between(image, near, dz, fz)
                v01 = _between(image, np.uint32(near + dy), dz, fz)
                v10 = _between(image, far, dz, fz)
                v11 = _between(image, np.uint32(far + dy), dz, fz)
                low, high = v00 + (v01 - v00) * fy, v10 + (v11 - v10) * fy
                values[c] = low + (high - low) * fx
            line = out[a, b]
            for c in range(length):
                x, y, z, value = points[0, c], points[1, c], points[2, c], values[c]
                is_inside = _is_within(x, nx) & _is_within(y, ny) & _is_within(z, nz)
                line[c] = value if is_inside else (z if z != z else fill)


@kernel
def _pull_nearest(
    image: np.ndarray,
    sizes: np.ndarray,
    strides: np.ndarray,
    planes: np.ndarray,
    to_grid: np.ndarray,
    matrix: np.ndarray,
    fill: float,
    out: np.ndarray,
) -> None:
    length = out.shape[2]
    points, nearest = np.empty((3, length), np.float32), np.empty(length, np.uint32)
    nx, ny, nz = sizes[0], sizes[1], sizes[2]
    sx, sy, sz = strides[0], strides[1], strides[2]
    for a in range(out.shape[0]):
        for b in range(out.shape[1]):
            _line_of_points(planes, a, b, to_grid, matrix, points)
            for c in range(length):
                x, y, z = points[0, c], points[1, c], points[2, c]
                index = np.int32(x + 0.5) * sx + np.int32(y + 0.5) * sy + np.int32(z + 0.5) * sz
                is_inside = _is_within(x, nx) & _is_within(y, ny) & _is_within(z, nz)
                nearest[c] = np.uint32(index) if is_inside else OUTSIDE
            line = out[a, b]
            for c in range(length):
                line[c] = fill if nearest[c] == OUTSIDE else image[nearest[c]]


def pull_image(
    image: np.ndarray,
    field: np.ndarray,
    matrix: np.ndarray,
    interpolation: Interpolation,
    fill: float = 0,
) -> np.ndarray:
    """The image at `matrix @ (i + field[i])`, laid out in memory as the field is, if it has any.

    Linear interpolation gives floats, and NaN where the field is. Outside the image is `fill`.
    """
    ndim = image.ndim
    if interpolation == "linear" and image.dtype != np.float64:
        image = image.astype(np.float32, copy=False)
    source = Layout.of(image)
    flat = source.row(image)
    if flat.size > OUTSIDE:
        raise InputError(f"an image of {flat.size:,} voxels is too large to resample")
    # A slice is a volume with a first axis of length 1, along which every point is at 0.
    in_bytes = [0, *source.image(flat, image.shape).strides][-3:]
    strides = np.array([stride // flat.itemsize for stride in in_bytes], np.uint32)
    sizes = np.array([1, *image.shape][-3:], np.float32)
    if np.abs(matrix - np.eye(ndim + 1)).max() <= 1e-9:
        matrix = np.eye(ndim + 1)
    to_image = np.zeros((3, 4), np.float32)
    to_image[-ndim:, [*range(ndim), 3]] = matrix[:-1]

    if any(field.strides):
        layout = Layout.of(field, ndim)
        planes = layout.planes(field.astype(np.float32, copy=False))
    else:  # as `identity_field`, it has one value and takes no memory
        layout = source
        planes = np.full((ndim, 1, 1, field.shape[layout.axes[-1]]), field.flat[0], np.float32)
    to_grid = np.array(layout.by_volume_axes(np.eye(3, ndim)), np.float32, order="C")
    out = np.empty(layout.volume_shape(field.shape), image.dtype)
    arguments = flat, sizes, strides, planes, to_grid, to_image, image.dtype.type(fill), out
    if interpolation == "nearest":
        _pull_nearest(*arguments)
    else:
        # For a few points, finding the background would cost more than it saves.
        are_few = 50 * out.size < flat.size
        _pull_linear(_cells_with_values(flat[:0] if are_few else flat, strides), *arguments)
    return layout.image(out, field.shape[:-1])


def _check_reach(
    field: np.ndarray, matrix: np.ndarray, shape: tuple[int, ...], source: str
) -> None:
    sizes = field.shape[:-1]
    strides = [max(size // 32, 1) for size in sizes]
    sample = field[tuple(slice(None, None, stride) for stride in strides)]
    indices = Grid.unplaced(sample.shape[:-1]).indices() * strides
    points = transformed(indices + sample, matrix)
    if not ((points > -1) & (points < shape[: len(sizes)])).all(axis=-1).any():
        raise InputError(
            f"the field for {source} points nowhere inside that image, so it is on the wrong grid. "
            "Check that it was made for this image, its convention, and any separate affine"
        )


def subject_points(
    field: np.ndarray, matrix: np.ndarray, shape: tuple[int, ...], source: str
) -> np.ndarray:
    """Where one field points, in the voxels of the subject's image of `shape`."""
    _check_reach(field, matrix, shape, source)
    return transformed(endpoints(field), matrix)


def resample(
    image: np.ndarray,
    field: np.ndarray,
    *,
    matrix: np.ndarray,
    source: str,
    interpolation: Interpolation,
    fill: float | None,
    dtype: np.dtype | None = None,
) -> np.ndarray:
    """One image (*grid[, channels]) on the field's grid, from which `matrix` leads to its own."""
    _check_reach(field, matrix, image.shape, source)
    fill = fill_for(image) if fill is None else fill
    image = np.asarray(image, dtype)
    pull = partial(pull_image, field=field, matrix=matrix, interpolation=interpolation, fill=fill)
    if image.ndim == field.shape[-1]:
        return pull(image)
    return np.stack([pull(channel) for channel in np.moveaxis(image, -1, 0)], axis=-1)


def _checked_fill(fill: object, dtype: np.dtype) -> float:
    if not isinstance(fill, numbers.Real):
        raise InputError(f"fill must be a number, not {brief(fill)}")
    with np.errstate(invalid="ignore"):
        is_kept = dtype.kind == "f" or np.array(float(fill)).astype(dtype) == fill
    if not is_kept:
        raise InputError(f"fill is {fill}, which labels of type {dtype} cannot hold")
    return float(fill)


def warp(
    stack: GroupLike, fields: StackLike, *, interpolation: str = "auto", fill: float | None = None
) -> xr.DataArray:
    """Resample each subject's image onto the fields' grid, once."""
    fields, group = pair_with_fields(stack, fields, "images")
    grid = grid_of(fields)
    is_labels = all(subject.dtype.kind in "biu" for subject in group)
    if interpolation == "auto":
        interpolation = "nearest" if is_labels else "linear"
    dtype = np.result_type(*{subject.dtype for subject in group})
    if interpolation == "linear" and dtype != np.float64:
        dtype = np.dtype(np.float32)
    if fill is not None:
        fill = _checked_fill(fill, dtype)
    elif dtype.kind != "f" or group.channels is not None:
        fill = 0
    pull_task = partial(task, resample, dtype=dtype, fill=fill, interpolation=interpolation)
    tasks = []
    for subject, field in zip(group, each_subject(fields.data), strict=True):
        matrix = voxel_map(grid, subject.grid, subject.source)
        tasks.append(pull_task(subject.data, field, matrix=matrix, source=subject.source))
    if group.channels is None:
        return make_stack(lazy_stack(tasks, grid.shape, dtype), grid, subjects_of(fields))
    data = lazy_stack(tasks, (*grid.shape, len(group.channels)), dtype)
    warped = make_stack(data, grid, subjects_of(fields), last_dim="label")
    return warped.assign_coords(label=group.channels)
