"""Masks that limit a registration's cost to a part of the images."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from regeval.core.grid import Grid
from regeval.core.group import Group
from regeval.errors import InputError
from regeval.io.convert import to_group_or_image
from regeval.warps.fields import endpoints, transformed, voxel_map
from regeval.warps.resample import linear
from regeval.warps.smoothing import shrunk
from regeval.warps.working import WorkingImage, shrunk_mask

LEAST_VOXELS = 16


class Aligned(NamedTuple):
    """One subject's image in a frame. Where there is a `mask`, only that part counts."""

    image: np.ndarray
    mask: np.ndarray | None = None

    def shrunk(self, steps: np.ndarray) -> "Aligned":
        return Aligned(shrunk(self.image, steps), shrunk_mask(self.mask, steps))

    def at(self, points: np.ndarray) -> "Aligned":
        mask = None if self.mask is None else linear(self.mask, points, extend=True)
        return Aligned(linear(self.image, points, extend=True), mask)

    def pulled(self, field: np.ndarray) -> "Aligned":
        return self.at(endpoints(field))


def masks_for(subjects: Group, given: Any) -> Group:
    """One mask for the reference, or each subject's own in their order."""
    masks = to_group_or_image(given, "masks", "image", subjects[0].grid.ndim)
    return masks if len(masks) == 1 else masks.paired_with(subjects, "masks")


def with_mask(image: WorkingImage, mask: np.ndarray, *, grid: Grid, source: str) -> WorkingImage:
    """The mask may lie on any grid in the image's world; an array must have the image's shape."""
    name = f"the mask of {source}" if source.startswith("subject ") else source
    to_mask = np.eye(grid.ndim + 1)
    if grid.placed and image.grid.placed:
        to_mask = voxel_map(image.grid, grid, name)
    elif grid.shape != image.grid.shape:
        raise InputError(f"{name} has {grid.describe()}, but its image {image.grid.describe()}")
    inside = ((mask != 0) & ~np.isnan(mask)).astype(np.float32)
    indices = Grid.unplaced(image.values.shape).indices()
    weights = linear(inside, transformed(indices, to_mask @ image.to_original))
    if weights.sum() < LEAST_VOXELS:
        raise InputError(
            f"{name} covers next to nothing of its image. Is it empty, or is it for another image?"
        )
    return replace(image, mask=weights)


def shared_weights(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    """A voxel counts as far as it lies in both masks."""
    if first is None or second is None:
        return second if first is None else first
    return first * second
