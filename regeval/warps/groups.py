"""Subjects whose images may lie on different grids, and matching fields to them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from regeval.core.grid import Grid
from regeval.core.names import partner_order
from regeval.core.stacks import (
    StackLike,
    as_stack,
    grid_of,
    sources_of,
    subjects_of,
    with_data,
    with_subject_axis,
)
from regeval.engine.tasks import each_subject, lazy_stack, task
from regeval.errors import InputError
from regeval.warps.fields import as_fields, endpoints, make_fields, transformed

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


def subjects_in(group: Group, what: str = "images") -> list[Subject]:
    if isinstance(group, Mapping):
        members = [
            (str(name), subjects_in(with_subject_axis(one), what)) for name, one in group.items()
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
