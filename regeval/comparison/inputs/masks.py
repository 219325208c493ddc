"""A comparison's mask: an image or a box, on the reference grid or drawn on a subject."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from regeval.comparison.request import DrawnMask
from regeval.core.grid import Grid
from regeval.core.group import Group
from regeval.core.partners import places_among
from regeval.core.stacks import Box, as_mask, as_stack, grid_of, make_stack, with_subject_axis
from regeval.errors import InputError
from regeval.io.convert import to_image


def is_box(mask: object) -> bool:
    return isinstance(mask, tuple) and any(isinstance(span, slice) for span in mask)


def inside_box(box: Box, grid: Grid) -> np.ndarray:
    spans = [span for span in box if isinstance(span, slice)]
    if len(spans) != len(box) or len(box) != grid.ndim:
        raise InputError(f"a box needs a start and a stop on each axis of {grid.describe()}")
    inside = np.zeros(grid.shape, bool)
    try:
        inside[box] = True
    except (TypeError, ValueError):
        raise InputError("a box's starts and stops must be whole numbers of voxels") from None
    if not inside.any():
        raise InputError(f"the box holds no voxel of {grid.describe()}")
    return inside


def open_mask(given: Any) -> Any:
    return given if is_box(given) else to_image(given, "mask")


def mask_on(mask: Any, stack: xr.DataArray) -> np.ndarray:
    inside = inside_box(mask, grid_of(stack)) if is_box(mask) else as_mask(mask, stack)
    assert inside is not None
    return inside


def _drawn_on(mask: Any, index: int, images: Group) -> DrawnMask:
    """A mask with orientation metadata may lie on any grid; others must fit the image."""
    grid = images[index].grid
    if not is_box(mask):
        mask_grid = grid_of(as_stack(with_subject_axis(mask), "mask values"))
        grid = mask_grid if mask_grid.placed and grid.placed else grid
    blank = np.broadcast_to(np.uint8(0), (1, *grid.shape))
    inside = mask_on(mask, make_stack(blank, grid, files=[images[index].source]))
    return DrawnMask(index, inside, grid)


def drawn_masks(masks: Mapping[str, Any], images: Group) -> list[DrawnMask]:
    if not masks or any(mask is None for mask in masks.values()):
        raise InputError('a mask by subject needs a name and an image, as in {"sub-01": mask}')
    names = [str(name) for name in masks]
    sources = [f"the entry {name!r}" for name in names]
    places = places_among(names, sources, *images.named, "mask values")
    pairs = zip(masks.values(), places, strict=True)
    return [_drawn_on(open_mask(mask), index, images) for mask, index in pairs]
