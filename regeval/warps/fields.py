"""Displacement fields as stacks, and the maps between voxel grids.

A field lies on the reference grid. Its vector v at voxel i is in reference voxels, and pairs i
with the world point `affine @ (i + v)` of the subject, whose image may lie on any grid.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from regeval.engine.jit import kernel
from regeval.errors import InputError
from regeval.stack.grid import Grid
from regeval.stack.layout import Layout
from regeval.stack.stacks import (
    SPATIAL_DIMS,
    as_stack,
    index_steps,
    make_stack,
    spatial_dims,
    with_data,
)


def make_fields(data: Any, grid: Grid, subjects: Sequence[str] | None = None) -> xr.DataArray:
    fields = make_stack(data, grid, subjects, last_dim="axis")
    return fields.assign_coords(axis=list(SPATIAL_DIMS[: grid.ndim]))


def as_fields(fields: Any) -> xr.DataArray:
    """Tidy fields, whose vectors are in the voxels of their present grid."""
    tidy = as_stack(fields, "fields", "axis")
    ndim = tidy.ndim - 2
    if tidy.sizes["axis"] != ndim:
        raise InputError(
            f"the fields are {ndim}D, but have {tidy.sizes['axis']} components a voxel"
        )
    if isinstance(fields, xr.DataArray) and "affine" in fields.attrs:
        _, all_steps = index_steps(fields)
        axes = [SPATIAL_DIMS.index(dim) for dim in spatial_dims(fields)]
        steps = all_steps[axes]
        if (steps != 1).any():
            tidy = with_data(tidy, tidy.data / steps.astype(np.float32))
    return tidy.assign_coords(axis=list(SPATIAL_DIMS[:ndim]))


def _share_a_world(a: Grid, b: Grid) -> bool:
    """Pictures and arrays otherwise match by index. Crops of one kind of them still line up."""
    if a.placed != b.placed:
        return a.is_picture_space and b.is_picture_space
    return a.placed or np.array_equal(a.affine[:3, :3] != 0, b.affine[:3, :3] != 0)


def voxel_map(origin: Grid, target: Grid, source: str = "the image") -> np.ndarray:
    """The homogeneous matrix from voxels of `origin` to those of `target` at the same place."""
    if origin.ndim != target.ndim:
        raise InputError(f"{source} is {target.ndim}D, but the reference grid is {origin.ndim}D")
    if not _share_a_world(origin, target):
        return np.eye(origin.ndim + 1)
    kept = [*range(origin.ndim), 3]
    matrix = np.linalg.solve(target.affine, origin.affine)[np.ix_(kept, kept)]
    if np.linalg.cond(matrix[:-1, :-1]) > 1e4:
        raise InputError(f"{source} is a slice at right angles to the reference grid")
    return matrix


def transformed(points: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Apply a homogeneous matrix to points (..., ndim)."""
    if np.abs(matrix - np.eye(len(matrix))).max() <= 1e-9:
        return points
    flat = points.reshape(-1, points.shape[-1]) @ matrix[:-1, :-1].T.astype(points.dtype)
    flat += matrix[:-1, -1].astype(points.dtype)
    return flat.reshape(points.shape)


def transformed_columns(points: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`transformed` for points (ndim, P), on which NumPy is far quicker."""
    matrix = matrix.astype(points.dtype)
    return matrix[:-1, :-1] @ points + matrix[:-1, -1:]


def endpoints(field: np.ndarray) -> np.ndarray:
    """i + v at every voxel of one field (*grid, ndim)."""
    points = np.array(field, np.float32, order="C")
    for axis, size in enumerate(field.shape[:-1]):
        later_axes = [1] * (field.ndim - 2 - axis)
        points[..., axis] += np.arange(size, dtype=np.float32).reshape(-1, *later_axes)
    return points


def is_identity(field: np.ndarray) -> bool:
    """Whether one field moves nothing. Most do, and a few of their voxels tell."""
    sample = field[(slice(None, None, 8),) * field.shape[-1]]
    return not any((np.abs(vectors) > 1e-3).any() for vectors in (sample, field))


def identity_field(grid: Grid) -> np.ndarray:
    """One that moves nothing. It takes no memory, and cannot be written to."""
    return np.broadcast_to(np.float32(0), (*grid.shape, grid.ndim))


@kernel
def _combine(
    planes: np.ndarray,
    by_vector: np.ndarray,
    by_index: np.ndarray,
    shift: np.ndarray,
    longest: float,
    out: np.ndarray,
) -> tuple[int, int]:
    """`out` may be `planes`. Components that there are not stay zero."""
    vectors = np.zeros((3, planes.shape[3]), planes.dtype)
    first, second, third = vectors[0], vectors[1], vectors[2]
    limit = np.float32(longest)
    n_huge = n_missing = 0
    for a in range(planes.shape[1]):
        for b in range(planes.shape[2]):
            for component in range(len(planes)):
                stored, copy = planes[component, a, b], vectors[component]
                for c in range(len(copy)):
                    copy[c] = stored[c]
            for c in range(len(first)):
                u, v, w = first[c], second[c], third[c]
                n_huge += (abs(u) > limit) | (abs(v) > limit) | (abs(w) > limit)
                n_missing += (u != u) | (v != v) | (w != w)
            for axis in range(len(out)):
                line = out[axis, a, b]
                by_u, by_v, by_w = by_vector[axis, 0], by_vector[axis, 1], by_vector[axis, 2]
                start = by_index[axis, 0] * a + by_index[axis, 1] * b + shift[axis]
                step = by_index[axis, 2]
                for c in range(len(line)):
                    moved = by_u * first[c] + by_v * second[c] + by_w * third[c]
                    line[c] = moved + (start + step * np.int32(c))
    return n_huge, n_missing


def affine_of_vectors(
    vectors: np.ndarray,
    by_vector: np.ndarray,
    by_index: np.ndarray,
    longest: float = np.inf,
    *,
    overwrite: bool = False,
) -> tuple[np.ndarray, int, int]:
    """`by_vector @ v + by_index @ (i, 1)` at each voxel i of `vectors` (*grid, components).

    With `overwrite`, the result may take the place of `vectors`.

    Returns
    -------
    field : numpy.ndarray
        Float32, shape (*grid, len(by_vector)), with the grid's axes in memory as they were.
    n_huge, n_missing : int
        How many of the vectors had a component beyond `longest`, and how many had NaN.

    Examples
    --------
    >>> affine_of_vectors(np.ones((1, 2, 2)), 2 * np.eye(2), np.eye(2, 3))[0].tolist()
    [[[2.0, 2.0], [2.0, 3.0]]]
    """
    shape = vectors.shape[:-1]
    layout = Layout.of(vectors, len(shape))
    if vectors.dtype not in (np.float32, np.float64):
        vectors = vectors.astype(np.float32)
    planes = layout.planes(vectors)
    out = planes
    fits = planes.dtype == np.float32 and len(planes) == len(by_vector)
    if not (overwrite and fits and planes.flags.writeable):
        out = np.empty((len(by_vector), *planes.shape[1:]), np.float32)
    weights = np.zeros((len(by_vector), 3))
    weights[:, : vectors.shape[-1]] = by_vector
    steps = np.ascontiguousarray(layout.by_volume_axes(by_index[:, :-1]), float)
    shift = np.array(by_index[:, -1], float)
    n_huge, n_missing = _combine(planes, weights, steps, shift, longest, out)
    return layout.field(out, shape), n_huge, n_missing


def followed_by(field: np.ndarray, *, matrix: np.ndarray) -> np.ndarray:
    """The field that maps a voxel by `field`, and then by a homogeneous `matrix`."""
    by_index = (matrix - np.eye(len(matrix)))[:-1]
    if np.abs(by_index).max() < 1e-9:
        return np.asarray(field, np.float32)
    return affine_of_vectors(field, matrix[:-1, :-1], by_index)[0]
