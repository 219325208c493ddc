"""Removing folds from a field by smoothing it only where they are."""

from itertools import count

import numpy as np
from scipy import ndimage

from regeval.warps.jacobian import least_corner_determinant

LEAST_DETERMINANT = 0.02
LOCAL_ROUNDS = 60


def _voxels_near(squeezed: np.ndarray, reach: int) -> np.ndarray:
    """The indices (P, ndim) of the voxels within `reach` of a squeezed one, each once."""
    shape = np.array(squeezed.shape)
    window = np.ones((2 * reach + 1,) * squeezed.ndim)
    offsets = np.argwhere(window) - reach
    near = np.argwhere(squeezed)[:, None] + offsets
    near = np.clip(near, 0, shape - 1).reshape(-1, squeezed.ndim)
    flat = np.unique(np.ravel_multi_index(tuple(near.T), shape))
    return np.stack(np.unravel_index(flat, shape), axis=1)


def _smooth_near(field: np.ndarray, squeezed: np.ndarray, reach: int) -> None:
    """Average the field with its neighbours within `reach` voxels of the squeezed ones."""
    near = _voxels_near(squeezed, reach)
    last = np.array(squeezed.shape) - 1
    units = np.eye(squeezed.ndim, dtype=int)
    steps = np.concatenate([units, -units])
    neighbours = (np.clip(near + step, 0, last) for step in steps)
    around = sum(field[tuple(voxels.T)] for voxels in neighbours)
    here = tuple(near.T)
    field[here] = (field[here] + around) / (len(steps) + 1)


def unfolded(field: np.ndarray, least: float = LEAST_DETERMINANT) -> np.ndarray:
    """A copy of `field` (*grid, ndim) in which no one-sided Jacobian is below `least`."""
    field = np.array(field, np.float32)
    for attempt in count():
        squeezed = least_corner_determinant(field) < least
        if not squeezed.any():
            break
        if attempt < LOCAL_ROUNDS and squeezed.mean() < 0.02:
            _smooth_near(field, squeezed, 1 + attempt // 20)
        else:  # smoothing the whole ends, at worst, in a translation
            field = ndimage.gaussian_filter(field, 0.6, axes=range(field.ndim - 1), mode="nearest")
    return field
