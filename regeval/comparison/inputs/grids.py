"""Bringing methods that used crops of one template, or other voxel sizes of it, onto one grid.

Fields are interpolated and images only cut, so every image is still resampled once.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import xarray as xr

from regeval.core.common_grid import coarsest, crop_onto, shared_part
from regeval.core.grid import Grid
from regeval.core.stacks import (
    described_as,
    grid_of,
    make_stack,
    on_grid_of,
    sources_of,
    spatial_dims,
    subjects_of,
)
from regeval.errors import InputError, warn
from regeval.warps.algebra import compose, reorient_fields
from regeval.warps.fields import as_fields, identity_field, make_fields, voxel_map
from regeval.warps.pull_kernels import pull_image


def _is_fields(stack: xr.DataArray) -> bool:
    return "axis" in stack.dims


def _lies_on(stack: xr.DataArray, leader: xr.DataArray) -> bool:
    if _is_fields(stack):
        return grid_of(stack).reorientation_onto(grid_of(leader)) is not None
    try:
        on_grid_of(stack, leader)
    except InputError:
        return False
    return True


def _blank(grid: Grid, like: xr.DataArray) -> xr.DataArray:
    values = np.broadcast_to(np.uint8(0), (len(like), *grid.shape))
    return make_stack(values, grid, subjects_of(like), files=sources_of(like))


def common_frame(results: Mapping[str, xr.DataArray]) -> xr.DataArray:
    """A stack with the first method's subjects, on the grid that all will be brought onto."""
    first = next(iter(results.values()))
    if all(_lies_on(stack, first) for stack in results.values()):
        return first
    grids = [grid_of(stack) for stack in results.values()]
    fixed = [grid_of(stack) for stack in results.values() if not _is_fields(stack)]
    grid = shared_part(fixed[0] if fixed else coarsest(grids), grids)
    if grid is None or not all(crop_onto(other, grid) for other in fixed):
        return first  # and the method that differs is refused
    warn(
        f"the methods' grids differ, so all are scored on the part that they share "
        f"({grid.describe()}). That is right only if their templates lie alike in the world"
    )
    return _blank(grid, first)


def cut_to(stack: xr.DataArray, grid: Grid) -> xr.DataArray:
    """If the grid is a crop of the stack's; else the stack as it is."""
    spans = None if grid_of(stack).shape == grid.shape else crop_onto(grid_of(stack), grid)
    if spans is None:
        return stack
    return stack.isel(dict(zip(spatial_dims(stack), spans, strict=True)))


def fields_on(fields: xr.DataArray, frame: xr.DataArray, name: str) -> xr.DataArray:
    grid = grid_of(frame)
    if _is_fields(frame) or "file_grid" in frame.coords or _lies_on(fields, frame):
        cut = fields
    else:
        cut = as_fields(cut_to(fields, grid))
        if not _lies_on(cut, frame) and shared_part(grid, [grid_of(fields)]):
            identity = make_fields(np.zeros((1, *grid.shape, grid.ndim), np.float32), grid)
            cut = described_as(compose(identity, fields), fields)
    if not _lies_on(cut, frame):
        raise InputError(
            f"the fields of {name} ({sources_of(fields)[0]}) are on the wrong grid, "
            f"{grid_of(fields).describe()}: all methods must share one reference grid, here "
            f"{grid.describe()}, or at least one world"
        )
    return reorient_fields(cut, grid)


def from_any_grid(
    read: Callable[[xr.DataArray], np.ndarray], frame: xr.DataArray, results: Sequence[xr.DataArray]
) -> np.ndarray:
    """A mask or an atlas, which `read` lays on a stack's grid, from the first that it fits."""
    grid = grid_of(frame)
    errors = []
    for stack in (*results, frame):
        try:
            image = read(stack)
        except InputError as error:
            errors.append(error)
            continue
        if stack is frame:
            return image
        matrix = voxel_map(grid, grid_of(stack))
        whole = image.view(np.uint8) if image.dtype == bool else image
        return pull_image(whole, identity_field(grid), matrix, "nearest").view(image.dtype)
    raise errors[0]
