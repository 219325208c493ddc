"""Displacement fields as stacks, and the maps between voxel grids.

A field lies on the reference grid. Its vector v at voxel i is in reference voxels, and pairs i
with the world point `affine @ (i + v)` of the subject, whose image may lie on any grid.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from regeval.core.grid import Grid
from regeval.core.stacks import (
    SPATIAL_DIMS,
    as_stack,
    index_steps,
    make_stack,
    spatial_dims,
    with_data,
)
from regeval.errors import InputError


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
