"""Matching fields to the subjects that they were made for."""

from dataclasses import replace

import numpy as np
import xarray as xr

from regeval.core.grid import Grid
from regeval.core.group import Group, GroupLike, file_grids
from regeval.core.lazy import each_subject
from regeval.core.names import partner_order
from regeval.core.stacks import StackLike, grid_of, sources_of, subjects_of, with_data
from regeval.engine.tasks import lazy_stack, task
from regeval.errors import InputError
from regeval.warps.fields import as_fields, make_fields
from regeval.warps.vectors import followed_by


def _check_shapes(fields: xr.DataArray, group: Group) -> None:
    is_relative = "relative_to" in fields.attrs
    for subject, file_grid in zip(group, file_grids(fields), strict=True):
        ours = file_grid if is_relative else grid_of(fields)
        theirs = subject.file_grid if is_relative else subject.grid
        if ours.thin_last().shape != theirs.thin_last().shape:
            raise InputError(
                f"the field for {subject.source} is on the wrong grid: {ours.shape} against the "
                f"image's {theirs.shape}. Fields in voxels must have the image's own shape"
            )


def pair_with_fields(given: GroupLike, fields: StackLike, what: str) -> tuple[xr.DataArray, Group]:
    """Tidy fields, and the subjects of `given` in their order."""
    tidy = as_fields(fields)
    group = Group.of(given, what)
    order = partner_order(subjects_of(tidy), sources_of(tidy), group.names, group.sources, what)
    group = group.select(order)
    relative_to = tidy.attrs.get("relative_to")
    is_plain_array = not isinstance(fields, xr.DataArray)
    borrows_grid = not grid_of(tidy).placed and (group[0].grid.placed or is_plain_array)
    if borrows_grid or relative_to == "voxel":
        _check_shapes(tidy, group)
    field_grids = file_grids(tidy)
    if borrows_grid:
        # These fields have no place or names of their own, so they take those of the images.
        grid = group[0].grid
        if relative_to:
            turned = (one._replace(file_grid=one.file_grid.thin_last()) for one in group)
            group = replace(group, subjects=tuple(turned))
            field_grids = [group[0].file_grid] * len(group)
            grid = Grid(tidy.shape[1:-1], group[0].file_grid.affine)
        tidy = make_fields(tidy.data, grid, group.names)
    if relative_to:
        tidy = _into_the_subjects_files(tidy, field_grids, group, relative_to)
    return tidy, group


def fsl_scaling(grid: Grid) -> np.ndarray:
    """From voxels to FSL's millimetres, which run along the file's axes, left-handed."""
    scaling = np.diag([*grid.spacing, 1.0])
    if np.linalg.det(grid.affine) > 0:
        scaling[0] = [-grid.spacing[0], 0, 0, (grid.shape[0] - 1) * grid.spacing[0]]
    return scaling


def _into_the_subjects_files(
    fields: xr.DataArray, field_grids: list[Grid], group: Group, relative_to: str
) -> xr.DataArray:
    """FSL and voxel fields point into the subject's file. Until that file is known, they are
    held as if it lay as the field's own file does."""
    grid = grid_of(fields)
    kept = [*range(grid.ndim), 3]
    tasks = []
    for field, own, subject in zip(each_subject(fields.data), field_grids, group, strict=True):
        moving = subject.file_grid if subject.grid.placed else own
        across = np.eye(4)
        if relative_to == "fsl":
            across = np.linalg.solve(fsl_scaling(moving), fsl_scaling(own))
        in_world = moving.affine @ across @ np.linalg.inv(own.affine)
        in_voxels = np.linalg.solve(grid.affine, in_world @ grid.affine)
        tasks.append(task(followed_by, field, matrix=in_voxels[np.ix_(kept, kept)]))
    resolved = with_data(fields, lazy_stack(tasks, fields.shape[1:], np.float32))
    resolved.attrs = {key: value for key, value in fields.attrs.items() if key != "relative_to"}
    return resolved
