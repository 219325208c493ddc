"""One pair's field, brought onto the voxels of its fixed image."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from regeval.core.common_grid import shared_part
from regeval.core.grid import Grid
from regeval.core.group import Subject
from regeval.engine.tasks import task
from regeval.errors import InputError
from regeval.warps.algebra import composed, reoriented_vectors
from regeval.warps.fields import identity_field, voxel_map
from regeval.warps.pairing import into_the_file_of
from regeval.warps.spaces import INDEX_SPACES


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
        return moving._replace(
            grid=Grid(placed.grid.shape, frame.affine @ np.linalg.inv(to_moving))
        )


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
        field = field._replace(data=into_the_file_of(moving, field, space))

    grid = fixed.grid if fixed.grid.placed else field.grid
    if turn := field.grid.reorientation_onto(fixed.grid):
        data = task(reoriented_vectors, field.data, turn=turn)
    elif field.grid.placed and fixed.grid.placed and shared_part(grid, [field.grid]):
        data = task(_resampled, field.data, grid=grid, field_grid=field.grid)
    else:
        raise _wrong_grid(field, fixed)
    return PairField(field._replace(grid=grid, data=data), tool, is_interpolated=turn is None)
