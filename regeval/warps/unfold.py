"""Removing folds from a field by smoothing it only where they are."""

from itertools import count

import numpy as np
from scipy import ndimage

from regeval.warps.jacobian import least_corner_determinant

LEAST_DETERMINANT = 0.02
LOCAL_ROUNDS = 60


def _smooth_near(field: np.ndarray, squeezed: np.ndarray, reach: int) -> None:
    """Average the field with its neighbours within `reach` voxels of the squeezed ones."""
    shape = np.array(field.shape[:-1])
    offsets = np.argwhere(np.ones((2 * reach + 1,) * len(shape))) - reach
    near = np.clip(np.argwhere(squeezed)[:, None] + offsets, 0, shape - 1).reshape(-1, len(shape))
    near = np.stack(
        np.unravel_index(np.unique(np.ravel_multi_index(tuple(near.T), shape)), shape), 1
    )
    steps = np.concatenate([np.eye(len(shape), dtype=int), -np.eye(len(shape), dtype=int)])
    around = sum(field[tuple(np.clip(near + step, 0, shape - 1).T)] for step in steps)
    field[tuple(near.T)] = (field[tuple(near.T)] + around) / (len(steps) + 1)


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
