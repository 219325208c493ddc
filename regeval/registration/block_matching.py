"""Registration by block matching on self-similarity: the search behind `estimate_error`."""

import numpy as np

from regeval.core.grid import Grid
from regeval.measures.error.matcher import Matcher
from regeval.measures.error.pyramid import (
    Apertures,
    Image,
    build_pyramid,
    nominal,
    voxel_sizes,
)
from regeval.measures.error.search import search
from regeval.registration.masks import Aligned
from regeval.warps.unfold import unfolded


def _as_image(aligned: Aligned, spacing: np.ndarray) -> Image:
    weights = np.ones_like(aligned.image) if aligned.mask is None else aligned.mask
    return Image(aligned.image, weights, nominal(spacing))


def register_block_matching(
    *, fixed: Aligned, moving: Aligned, spacing: np.ndarray, stiffness: float
) -> np.ndarray:
    """The unfolded field that pulls `moving` onto `fixed`, which share a grid."""
    identity = np.eye(len(spacing) + 1)
    apertures = Apertures(_as_image(fixed, spacing), _as_image(moving, spacing), identity)
    images = apertures.removed(is_strict=False)
    sizes = voxel_sizes(images[0])
    fixed_levels, moving_levels = (build_pyramid(image, sizes) for image in images)
    found = search(Matcher(fixed_levels, moving_levels, identity, stiffness=stiffness), identity)
    indices = Grid.unplaced(fixed.image.shape).indices()
    return unfolded(found.warp(indices) - indices)
