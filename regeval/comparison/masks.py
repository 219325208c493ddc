"""A comparison's mask: an image or a box, on the common grid or drawn on a subject."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from regeval.core.grid import Grid
from regeval.core.group import Group
from regeval.core.partners import places_among
from regeval.core.stacks import (
    Box,
    ImageLike,
    as_mask,
    as_stack,
    grid_of,
    make_stack,
    with_subject_axis,
)
from regeval.errors import InputError
from regeval.warps.fields import voxel_map
from regeval.warps.pull_kernels import pull_image


class Drawn(NamedTuple):
    """A mask in the world of one subject's image."""

    subject: int
    inside: np.ndarray
    grid: Grid

    def pulled(self, field: np.ndarray, grid: Grid) -> np.ndarray:
        matrix = voxel_map(grid, self.grid, "the mask")
        return pull_image(self.inside.view(np.uint8), field, matrix, smooth=False)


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


def mask_on(mask: ImageLike | Box, stack: xr.DataArray) -> np.ndarray:
    if isinstance(mask, tuple) and is_box(mask):
        return inside_box(mask, grid_of(stack))
    inside = as_mask(mask, stack)
    assert inside is not None
    return inside


def _drawn_on(mask: ImageLike | Box, index: int, images: Group) -> Drawn:
    """A mask that has a place of its own may lie on any grid; others must fit the image."""
    grid = images[index].grid
    if not is_box(mask):
        own_grid = grid_of(as_stack(with_subject_axis(mask), "mask values"))
        grid = own_grid if own_grid.placed and grid.placed else grid
    blank = np.broadcast_to(np.uint8(0), (1, *grid.shape))
    inside = mask_on(mask, make_stack(blank, grid, files=[images[index].source]))
    return Drawn(index, inside, grid)


def drawn_masks(masks: Mapping[str, ImageLike | Box], images: Group) -> list[Drawn]:
    if not masks or any(mask is None for mask in masks.values()):
        raise InputError('a mask by subject needs a name and an image, as in {"sub-01": mask}')
    names = [str(name) for name in masks]
    sources = [f"the entry {name!r}" for name in names]
    places = places_among(names, sources, images.names, images.sources, "mask values")
    return [_drawn_on(*pair, images) for pair in zip(masks.values(), places, strict=True)]


def agreed_mask(pulled: list[list[np.ndarray]]) -> np.ndarray:
    """One mask for all methods: where at least half of them put one of the drawn masks."""
    inside = np.logical_or.reduce([2 * np.sum(own, axis=0) >= len(own) for own in pulled])
    if not inside.any():
        raise InputError("the mask lies outside what the fields reach of its subject's image")
    return inside
