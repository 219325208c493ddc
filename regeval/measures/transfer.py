"""Carrying each subject's landmarks to every other subject, by way of the common grid."""

import numpy as np
from scipy.spatial import KDTree

from regeval.core.grid import Grid
from regeval.warps.algebra import overall_affine
from regeval.warps.fields import transformed
from regeval.warps.inverse import preimages
from regeval.warps.resample import linear

MOST_STARTS = 50_000  # voxels from which the search for a landmark's place may start


def fill_gaps(field: np.ndarray) -> np.ndarray:
    """Where a field is NaN, it goes on as its overall affine."""
    gaps = ~np.isfinite(field).all(axis=-1)
    if not gaps.any():
        return field
    voxels = np.argwhere(gaps).astype(np.float32)
    filled = np.array(field)
    filled[gaps] = transformed(voxels, overall_affine(field)) - voxels
    return filled


def reference_points(field: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The places (K, ndim) that a field carries to a subject's `points`; NaN for one that is."""
    shape = field.shape[:-1]
    stride = max(round((np.prod(shape) / MOST_STARTS) ** (1 / len(shape))), 1)
    sample = field[(slice(None, None, stride),) * len(shape)]
    starts = (stride * Grid.unplaced(sample.shape[:-1]).indices()).reshape(-1, len(shape))
    ends = starts + sample.reshape(starts.shape)
    known = np.isfinite(points).all(axis=1)
    _, nearest = KDTree(ends).query(points[known])
    places = np.full(points.shape, np.nan)
    places[known] = preimages(field, points[known], starts[nearest])
    return places


def transfer_errors(
    field: np.ndarray, points: np.ndarray, places: np.ndarray, grid: Grid
) -> np.ndarray:
    """How far, in millimetres, every subject's landmarks land from this subject's `points`.

    `places` (subjects, K, ndim) are from `reference_points`. One that either lacks gives NaN.

    >>> shift = np.full((8, 8, 2), [3, 0], np.float32)
    >>> transfer_errors(shift, np.array([[5, 6]]), np.array([[[2, 2]]]), Grid.unplaced((8, 8)))
    array([[4.]])
    """
    ends = places + linear(field, np.nan_to_num(places), extend=True)
    return np.linalg.norm((ends - points) @ grid.affine[:3, : grid.ndim].T, axis=-1)


def transfer_sums(errors: np.ndarray) -> np.ndarray:
    """From errors (to, from, K): the sum and the count (2, subjects) of those that each is in."""
    counted = np.isfinite(errors) & ~np.eye(len(errors), dtype=bool)[..., None]
    by_pair = np.array([np.where(counted, errors, 0).sum(axis=-1), counted.sum(axis=-1)])
    return by_pair.sum(axis=1) + by_pair.sum(axis=2)


def mean_transfer_error(sums: np.ndarray) -> np.ndarray:
    """From `transfer_sums`: the mean over pairs of subjects, and then without each subject."""
    whole = sums.sum(axis=1, keepdims=True) / 2
    totals, counts = np.hstack([whole, whole - sums])
    return totals / np.where(counts > 0, counts, np.nan)
