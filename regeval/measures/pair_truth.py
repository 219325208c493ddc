"""How well one field carries labels and landmarks from one image to another."""

import numpy as np

from regeval.core.grid import Grid
from regeval.core.labels import label_codes
from regeval.warps.algebra import map_points
from regeval.warps.fields import transformed, voxel_map
from regeval.warps.resample import SparseLabels

LARGEST_DIRECT = 2**16  # label ids


def _sizes(labels: np.ndarray) -> dict[int, int]:
    if not labels.size:
        return {}
    ids, codes = label_codes(labels.ravel("K"), LARGEST_DIRECT)
    counts = np.bincount(codes, minlength=len(ids))
    present = np.flatnonzero(counts * (ids != 0))
    return dict(zip(ids[present].tolist(), counts[present].tolist(), strict=True))


def dice_by_label(
    fixed: np.ndarray, warped: np.ndarray, moving: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """For the labels that both originals have, so that one which a warp loses counts as zero.

    >>> fixed, warped = np.array([1, 1, 2, 3]), np.array([1, 0, 0, 0])
    >>> dice_by_label(fixed, warped, np.array([1, 2]), np.ones(4, bool)).round(2).tolist()
    [0.67, 0.0]
    """
    in_fixed = _sizes(fixed * known)
    in_warped = _sizes(warped * known)
    shared = _sizes(fixed * (known & (fixed == warped)))
    ids = sorted(in_fixed.keys() & _sizes(moving).keys())
    return np.array([2 * shared.get(i, 0) / (in_fixed[i] + in_warped.get(i, 0)) for i in ids])


def landmark_distances(
    field: np.ndarray, starts: np.ndarray, targets: np.ndarray, fixed: Grid, moving: Grid
) -> np.ndarray:
    """In millimetres, from where the field carries the fixed image's points to the moving one's.

    Each image's points are in its own voxels. Where the field is NaN, so is the distance.
    """
    carried = map_points(field, starts.astype(np.float32)).astype(float)
    gaps = transformed(carried, voxel_map(fixed, moving)) - targets
    return np.linalg.norm(gaps @ moving.affine[:3, : moving.ndim].T, axis=1)


def fuzzy_dice_by_label(
    fixed: np.ndarray, warped: SparseLabels, moving: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """Twice the sum of the lesser memberships, over the sum of both. The originals have their
    labels on a last axis, and the `fixed` one has none of the background."""
    n_labels = fixed.shape[-1]
    memberships = fixed.reshape(-1, n_labels) * known.reshape(-1, 1)
    warped = warped.within(known)
    lesser = np.minimum(memberships[warped.voxels, warped.ids], warped.weights)
    shared = np.bincount(warped.ids, lesser, n_labels)
    fixed_sizes = memberships.sum(axis=0, dtype=float)
    sizes = fixed_sizes + np.bincount(warped.ids, warped.weights, n_labels)
    is_in_both = (fixed_sizes > 0) & (moving.reshape(-1, n_labels) > 0).any(axis=0)
    return 2 * shared[is_in_both] / sizes[is_in_both]
