"""Matching fields to the subjects that they were made for."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from regeval.engine.tasks import derived, lazy_stack
from regeval.errors import InputError
from regeval.stack.grid import Grid, shared_part
from regeval.stack.group import Group, GroupLike, Subject, file_grids
from regeval.stack.names import Spare, matching_order
from regeval.stack.origins import is_own, marked_as_own, note_origins, origin_of
from regeval.stack.stacks import (
    FILE_COORDS,
    Named,
    StackLike,
    grid_of,
    with_data,
)
from regeval.warps.algebra import composed, reoriented_vectors
from regeval.warps.fields import as_fields, followed_by, identity_field, make_fields, voxel_map
from regeval.warps.spaces import INDEX_SPACES, world_to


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


def pair_with_fields(
    given: GroupLike, fields: StackLike, what: str, *, spare: Spare = "warn"
) -> tuple[xr.DataArray, Group]:
    """Tidy fields, and the subjects of `given` in their order, lying where the fields have them."""
    tidy = as_fields(fields)
    group = Group.of(given, what)
    order = matching_order(*Named.of(tidy), *group.named, what, spare=spare)
    group = group.select(order).placed_by(tidy.attrs.get("placed_by", ""))
    relative_to = tidy.attrs.get("relative_to")
    is_plain_array = not isinstance(fields, xr.DataArray)
    borrows_grid = not grid_of(tidy).placed and (group[0].grid.placed or is_plain_array)
    images = Group(tuple(map(Subject.as_array, group))) if "from_arrays" in tidy.attrs else group
    if borrows_grid or relative_to == "voxel":
        _check_shapes(tidy, images)
    if borrows_grid:
        tidy = marked_as_own(_on_the_images_grid(tidy, images), is_own(tidy.attrs))
    if relative_to:
        pairs = zip(images, Group.of_stack(tidy), strict=True)
        tasks = [_into_the_file_of(image, field, relative_to) for image, field in pairs]
        tidy = with_data(tidy, lazy_stack(tasks, tidy.shape[1:], np.float32))
        note_origins(tidy.data, list(map(origin_of, tasks)))
        tidy.attrs = {key: value for key, value in tidy.attrs.items() if key != "relative_to"}
    return tidy, group


def _on_the_images_grid(fields: xr.DataArray, group: Group) -> xr.DataArray:
    """Fields without orientation metadata or names take those of the images."""
    if "relative_to" not in fields.attrs:
        return make_fields(fields.data, group[0].grid, group.names)
    file_grid = group[0].file_grid.thin_last()
    placed = make_fields(fields.data, Grid(fields.shape[1:-1], file_grid.affine), group.names)
    kept = {name: fields[name].variable for name in FILE_COORDS if name in fields.coords}
    kept["file_grid"] = xr.Variable("subject", np.array([file_grid.to_text()] * len(group), object))
    return placed.assign_coords(kept)


def world_to_space_of(subject: Subject, space: str, field_grid: Grid) -> np.ndarray:
    """For a subject's image, under a field whose file has this grid."""
    file_grid = subject.file_grid
    if space in INDEX_SPACES and field_grid.shape[-1] == 1:
        file_grid = file_grid.thin_last()
    if not subject.grid.placed:  # it is matched with the field's grid by index
        file_grid = Grid(file_grid.shape, field_grid.affine)
    return world_to(space, file_grid, subject.places)


def _into_the_file_of(subject: Subject, field: Subject, space: str) -> Delayed:
    """Some tools' fields point into the subject's file. Until that file is known, they are held
    as if it lay as the field's own file does."""
    grid = field.grid
    kept = [*range(grid.ndim), 3]
    as_held = world_to(space, field.file_grid, field.places)
    in_world = np.linalg.solve(world_to_space_of(subject, space, field.file_grid), as_held)
    in_voxels = np.linalg.solve(grid.affine, in_world @ grid.affine)
    return derived(followed_by, field.data, matrix=in_voxels[np.ix_(kept, kept)])


class PairField(NamedTuple):
    """The `field` has the fixed image's voxels, but its grid lies where its `tool` put them."""

    field: Subject
    tool: str
    is_interpolated: bool

    def seen_from(self, frame: Grid, moving: Subject) -> Subject:
        """A moving image, placed so that the field leads to it from the fixed image's `frame`."""
        placed = moving.placed_by(self.tool)
        kept = [*range(frame.ndim), 3]
        to_moving = np.eye(4)
        to_moving[np.ix_(kept, kept)] = voxel_map(self.field.grid, placed.grid, moving.source)
        affine = frame.affine @ np.linalg.inv(to_moving)
        return moving._replace(grid=Grid(placed.grid.shape, affine))


def _wrong_grid(field: Subject, fixed: Subject) -> InputError:
    return InputError(
        f"{field.source} is on the wrong grid ({field.grid.describe()}) for its fixed "
        f"image {fixed.source} ({fixed.grid.describe()}). Is it an inverse, or are the fixed and "
        "the moving images the wrong way round?"
    )


def _with_geometry_of(fixed: Subject, field: Subject, space: str) -> Subject:
    """An array runs along the fixed image's axes, and a file of indices along its file's."""
    if space not in INDEX_SPACES:
        return field._replace(grid=fixed.grid) if field.grid.shape == fixed.grid.shape else field
    file_grid = fixed.file_grid.thin_last()
    if file_grid.shape[: fixed.grid.ndim] != field.grid.shape:
        raise _wrong_grid(field, fixed)
    return field._replace(grid=Grid(field.grid.shape, file_grid.affine), file_grid=file_grid)


def _resampled(field: np.ndarray, *, grid: Grid, field_grid: Grid) -> np.ndarray:
    return composed(identity_field(grid), field, to_second=voxel_map(grid, field_grid))


def pair_field(
    *, fixed: Subject, moving: Subject, field: Subject, attrs: Mapping[str, str]
) -> PairField:
    """`attrs` are those of the stack that the field came in."""
    tool = attrs.get("placed_by", "")
    space = attrs.get("relative_to", "")
    fixed = fixed.placed_by(tool)
    if "from_arrays" in attrs:
        fixed = fixed.as_array()
        moving = moving.as_array()
    if field.grid.ndim != fixed.grid.ndim:
        raise _wrong_grid(field, fixed)
    # Networks save their fields with any header, or none.
    is_astray = space in INDEX_SPACES and field.grid.reorientation_onto(fixed.grid) is None
    if fixed.grid.placed and (is_astray or not field.grid.placed):
        field = _with_geometry_of(fixed, field, space)
    if space and not field.grid.placed:  # then only the moving image's shape counts
        moving = moving._replace(grid=Grid.unplaced(moving.grid.shape)).as_array()
    if space:
        field = field._replace(data=_into_the_file_of(moving, field, space))

    grid = fixed.grid if fixed.grid.placed else field.grid
    if turn := field.grid.reorientation_onto(fixed.grid):
        data = derived(reoriented_vectors, field.data, turn=turn)
    elif field.grid.placed and fixed.grid.placed and shared_part(grid, [field.grid]):
        data = derived(_resampled, field.data, grid=grid, field_grid=field.grid)
    else:
        raise _wrong_grid(field, fixed)
    return PairField(field._replace(grid=grid, data=data), tool, is_interpolated=turn is None)
