"""Displacement fields as stacks, and pulling images through them.

A field lies on the reference grid. Its vector v at voxel i is in reference voxels, and pairs i
with the world point `affine @ (i + v)` of the subject, whose image may lie on any grid.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from regeval.errors import InputError, check_choice
from regeval.grid import Grid
from regeval.names import partner_order
from regeval.stacks import (
    SPATIAL_DIMS,
    StackLike,
    as_stack,
    grid_of,
    index_steps,
    make_stack,
    sources_of,
    spatial_dims,
    subjects_of,
    with_data,
)
from regeval.tasks import each_subject, lazy_stack, task
from regeval.warps import resample

# One stack, or one stack a subject where their grids differ.
Group = StackLike | Mapping[str, xr.DataArray]


class Subject(NamedTuple):
    name: str
    source: str
    grid: Grid
    data: Any  # an array, or a task that gives one
    dtype: np.dtype


def subjects_in(group: Group, what: str = "images") -> list[Subject]:
    if isinstance(group, Mapping):
        members = [(str(name), subjects_in(stack, what)) for name, stack in group.items()]
        if not members or any(len(found) != 1 for _, found in members):
            raise InputError(f"a mapping of {what} must hold one image for each subject")
        return [found[0]._replace(name=name) for name, found in members]
    fuzzy = isinstance(group, xr.DataArray) and "label" in group.dims
    stack = as_stack(group, what, "label" if fuzzy else None)
    grid = grid_of(stack)
    rows = zip(subjects_of(stack), sources_of(stack), each_subject(stack.data), strict=True)
    return [Subject(name, source, grid, data, stack.dtype) for name, source, data in rows]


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
        steps = index_steps(fields)[1][[SPATIAL_DIMS.index(dim) for dim in spatial_dims(fields)]]
        if (steps != 1).any():
            tidy = with_data(tidy, tidy.data / steps.astype(np.float32))
    return tidy.assign_coords(axis=list(SPATIAL_DIMS[:ndim]))


def fields_with(group: Group, fields: StackLike, what: str) -> tuple[xr.DataArray, list[Subject]]:
    """Tidy fields, and the members of `group` in their order."""
    tidy, members = as_fields(fields), subjects_in(group, what)
    names, sources = [m.name for m in members], [m.source for m in members]
    order = partner_order(subjects_of(tidy), sources_of(tidy), names, sources, what)
    members = [members[index] for index in order]
    if not isinstance(fields, xr.DataArray):
        # A plain array has no grid or names of its own, so it takes those of the images.
        for member in members:
            if member.grid.shape != tidy.shape[1:-1]:
                raise InputError(
                    f"the fields have grid {tidy.shape[1:-1]}, but {member.source} {member.grid.shape}"
                )
        tidy = make_fields(tidy.data, members[0].grid, [member.name for member in members])
    return tidy, members


def voxel_map(origin: Grid, target: Grid, source: str = "the image") -> np.ndarray:
    """The homogeneous matrix from voxels of `origin` to those of `target` at the same place."""
    if origin.ndim != target.ndim:
        raise InputError(f"{source} is {target.ndim}D, but the reference grid is {origin.ndim}D")
    if not (origin.placed and target.placed):
        return np.diag(
            [
                *(
                    origin.spacing / target.spacing
                    if origin.placed == target.placed
                    else [1] * origin.ndim
                ),
                1.0,
            ]
        )
    kept = [*range(origin.ndim), 3]
    matrix = np.linalg.solve(target.affine, origin.affine)[np.ix_(kept, kept)]
    if np.linalg.cond(matrix[:-1, :-1]) > 1e4:
        raise InputError(f"{source} is a slice at right angles to the reference grid")
    return matrix


def transformed(points: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Apply a homogeneous matrix to points (..., ndim)."""
    if np.allclose(matrix, np.eye(len(matrix)), rtol=0, atol=1e-9):
        return points
    flat = points.reshape(-1, points.shape[-1]) @ matrix[:-1, :-1].T.astype(points.dtype)
    flat += matrix[:-1, -1].astype(points.dtype)
    return flat.reshape(points.shape)


def endpoints(field: np.ndarray) -> np.ndarray:
    """i + v at every voxel of one field (*grid, ndim)."""
    points = np.array(field, np.float32, order="C")
    for axis, size in enumerate(field.shape[:-1]):
        along = np.arange(size, dtype=np.float32).reshape(-1, *[1] * (field.ndim - 2 - axis))
        points[..., axis] += along
    return points


def _pull(
    image: np.ndarray, field: np.ndarray, *, matrix: np.ndarray, smooth: bool, dtype: np.dtype
) -> np.ndarray:
    points = transformed(endpoints(field), matrix)
    pulled = resample.linear(image, points) if smooth else resample.nearest(image, points)
    return pulled.astype(dtype, copy=False)


def warp(stack: Group, fields: StackLike, *, interpolation: str = "auto") -> xr.DataArray:
    """Resample each subject's image onto the fields' grid, once.

    out(i) = image(i + field(i)), matched through world space; zero outside the image.

    Parameters
    ----------
    stack
        Images or labels. They pair with the fields by subject name.
    fields
        Pull displacements in voxels, with a last `axis` dim.
    interpolation
        "linear" or "nearest". "auto" is nearest for what `open_labels` opened, and linear for
        everything else: pass "nearest" for labels in a plain array.

    Returns
    -------
    xarray.DataArray
        A lazy stack on the fields' grid.

    Examples
    --------
    >>> image = np.array([[[0.0, 2.0, 4.0], [0.0, 2.0, 4.0]]])
    >>> warp(image, np.full((1, 2, 3, 2), [0, 0.25])).values[0, 0].tolist()
    [0.5, 2.5, 4.0]
    """
    check_choice("interpolation", interpolation, ("auto", "linear", "nearest"))
    fields, members = fields_with(stack, fields, "images")
    grid = grid_of(fields)
    first = next(iter(stack.values())) if isinstance(stack, Mapping) else stack
    is_labels = getattr(first, "attrs", {}).get("content") == "labels"
    smooth = interpolation == "linear" or (interpolation == "auto" and not is_labels)
    fuzzy = "label" in getattr(first, "dims", ())
    dtype = np.result_type(*(member.dtype for member in members))
    if smooth and dtype != np.float64:
        dtype = np.dtype(np.float32)
    tasks = [
        task(
            _pull,
            m.data,
            field,
            matrix=voxel_map(grid, m.grid, m.source),
            smooth=smooth,
            dtype=dtype,
        )
        for m, field in zip(members, each_subject(fields.data), strict=True)
    ]
    shape = (*grid.shape, *([first.sizes["label"]] if fuzzy else []))
    warped = make_stack(
        lazy_stack(tasks, shape, dtype),
        grid,
        subjects_of(fields),
        last_dim="label" if fuzzy else None,
    )
    if fuzzy and "label" in first.coords:
        warped = warped.assign_coords(label=first["label"].to_numpy())
    return warped.assign_attrs(content="labels") if is_labels and not smooth else warped
