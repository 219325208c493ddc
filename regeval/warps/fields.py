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
    file_grid: Grid  # 3D, along the axes that the file itself has


def file_grids(stack: xr.DataArray) -> list[Grid]:
    if "file_grid" in stack.coords:
        return [Grid.from_text(text) for text in stack["file_grid"].to_numpy()]
    grid = grid_of(stack)
    return [Grid((*grid.shape, 1)[:3], grid.affine, grid.placed)] * len(stack)


def _with_subject_axis(image: Any) -> Any:
    if isinstance(image, xr.DataArray):
        return (
            image
            if "subject" in image.coords or "subject" in image.dims
            else image.expand_dims("subject")
        )
    return np.asarray(image)[None]


def subjects_in(group: Group, what: str = "images") -> list[Subject]:
    if isinstance(group, Mapping):
        members = [
            (str(name), subjects_in(_with_subject_axis(one), what)) for name, one in group.items()
        ]
        if not members or any(len(found) != 1 for _, found in members):
            raise InputError(f"a mapping of {what} must hold one image for each subject")
        return [found[0]._replace(name=name) for name, found in members]
    fuzzy = isinstance(group, xr.DataArray) and "label" in group.dims
    stack = as_stack(group, what, "label" if fuzzy else None)
    grid = grid_of(stack)
    rows = zip(
        subjects_of(stack),
        sources_of(stack),
        each_subject(stack.data),
        file_grids(stack),
        strict=True,
    )
    return [Subject(name, source, grid, data, stack.dtype, own) for name, source, data, own in rows]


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
    grid, relative_to = grid_of(tidy), tidy.attrs.get("relative_to")
    owns = file_grids(tidy)
    borrows_grid = not grid.placed and (
        members[0].grid.placed or not isinstance(fields, xr.DataArray)
    )
    for member, own in zip(members, owns, strict=True):
        ours, theirs = (own, member.file_grid) if relative_to else (grid, member.grid)
        if (
            borrows_grid or relative_to == "voxel"
        ) and ours.thin_last().shape != theirs.thin_last().shape:
            raise InputError(
                f"the field for {member.source} is on the wrong grid: {ours.shape} against the "
                f"image's {theirs.shape}. Fields in voxels must have the image's own shape"
            )
    if borrows_grid:
        # These fields have no place or names of their own, so they take those of the images.
        grid = members[0].grid
        if relative_to:
            members = [
                member._replace(file_grid=member.file_grid.thin_last()) for member in members
            ]
            owns = [members[0].file_grid] * len(members)
            grid = Grid(tidy.shape[1:-1], owns[0].affine)
        tidy = make_fields(tidy.data, grid, [member.name for member in members])
    return _resolved(tidy, owns, members, relative_to) if relative_to else tidy, members


def fsl_scaling(grid: Grid) -> np.ndarray:
    """From voxels to FSL's millimetres, which run along the file's axes, left-handed."""
    scaling = np.diag([*grid.spacing, 1.0])
    if np.linalg.det(grid.affine) > 0:
        scaling[0] = [-grid.spacing[0], 0, 0, (grid.shape[0] - 1) * grid.spacing[0]]
    return scaling


def _followed_by(field: np.ndarray, *, matrix: np.ndarray) -> np.ndarray:
    return transformed(endpoints(field), matrix) - Grid.unplaced(field.shape[:-1]).indices()


def _resolved(
    fields: xr.DataArray, owns: list[Grid], members: list[Subject], relative_to: str
) -> xr.DataArray:
    """FSL and voxel fields point into the subject's file. Until that file is known, they are
    held as if it lay as the field's own file does."""
    grid, tasks = grid_of(fields), []
    kept = np.ix_(*[[*range(grid.ndim), 3]] * 2)
    for field, own, member in zip(each_subject(fields.data), owns, members, strict=True):
        moving = member.file_grid if member.grid.placed else own
        across = (
            np.linalg.solve(fsl_scaling(moving), fsl_scaling(own))
            if relative_to == "fsl"
            else np.eye(4)
        )
        world = moving.affine @ across @ np.linalg.inv(own.affine)
        tasks.append(
            task(
                _followed_by, field, matrix=np.linalg.solve(grid.affine, world @ grid.affine)[kept]
            )
        )
    resolved = with_data(fields, lazy_stack(tasks, fields.shape[1:], np.float32))
    resolved.attrs = {key: value for key, value in fields.attrs.items() if key != "relative_to"}
    return resolved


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


def subject_points(
    field: np.ndarray, matrix: np.ndarray, shape: tuple[int, ...], source: str
) -> np.ndarray:
    """Where one field points, in the voxels of the subject's image of `shape`."""
    points = transformed(endpoints(field), matrix)
    sample = points[tuple(slice(None, None, max(size // 32, 1)) for size in points.shape[:-1])]
    if not ((sample > -1) & (sample < shape[: points.shape[-1]])).all(axis=-1).any():
        raise InputError(
            f"the field for {source} points nowhere inside that image, so it is on the wrong grid. "
            "Check that it was made for this image, its convention, and any separate affine"
        )
    return points


def _pull(
    image: np.ndarray,
    field: np.ndarray,
    *,
    matrix: np.ndarray,
    source: str,
    smooth: bool,
    dtype: np.dtype,
) -> np.ndarray:
    points = subject_points(field, matrix, image.shape, source)
    if not smooth:
        return resample.nearest(image, points).astype(dtype, copy=False)
    pulled = resample.linear(image, points).astype(dtype, copy=False)
    pulled[np.isnan(points[..., 0])] = np.nan
    return pulled


def warp(stack: Group, fields: StackLike, *, interpolation: str = "auto") -> xr.DataArray:
    """Resample each subject's image onto the fields' grid, once.

    out(i) = image(i + field(i)), matched through world space; zero outside the image, and NaN
    where the field is.

    Parameters
    ----------
    stack
        Images or labels. They pair with the fields by subject name.
    fields
        Pull displacements in voxels, with a last `axis` dim.
    interpolation
        "linear" or "nearest". "auto" takes integers for labels, and gives them nearest neighbour.
        `open_stack` always gives floats, and `open_labels` integers.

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
    first: Any = next(iter(stack.values())) if isinstance(stack, Mapping) else stack
    is_labels = all(member.dtype.kind in "biu" for member in members)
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
            source=m.source,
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
    return warped
