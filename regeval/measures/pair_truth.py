"""How well one field carries labels and landmarks from one image to another."""

import numpy as np

from regeval.core.grid import Grid
from regeval.core.labels import label_codes
from regeval.warps.algebra import map_points
from regeval.warps.fields import transformed, voxel_map
from regeval.warps.resample import SparseLabels
from regeval.warps.smoothing import grown

LARGEST_DIRECT = 2**16  # label ids


def _sizes(labels: np.ndarray) -> dict[int, int]:
    if not labels.size:
        return {}
    ids, codes = label_codes(labels.ravel("K"), LARGEST_DIRECT)
    counts = np.bincount(codes, minlength=len(ids))
    present = np.flatnonzero(counts * (ids != 0))
    return dict(zip(ids[present].tolist(), counts[present].tolist(), strict=True))


def dice_by_label(
    fixed: np.ndarray, warped: np.ndarray, moving: np.ndarray, known: np.ndarray, beyond: np.ndarray
) -> np.ndarray:
    """For the labels that both originals have, so that one which a warp loses counts as zero.

    A label that the moving image's field of view cuts is not held to what lies `beyond` it.

    >>> fixed, warped = np.array([1, 1, 2, 3, 4, 4]), np.array([1, 0, 0, 0, 4, 0])
    >>> known, beyond = np.ones(6, bool), np.arange(6) == 5
    >>> dice_by_label(fixed, warped, np.array([1, 2, 4]), known, beyond).round(2).tolist()
    [0.67, 0.0, 1.0]
    """

    def overlaps(within: np.ndarray, ids: list[int]) -> np.ndarray:
        in_fixed, in_warped = _sizes(fixed * within), _sizes(warped * within)
        shared = _sizes(fixed * (within & (fixed == warped)))
        sizes = np.array([in_fixed.get(i, 0) + in_warped.get(i, 0) for i in ids])
        return 2 * np.array([shared.get(i, 0) for i in ids]) / np.maximum(sizes, 1)

    ids = sorted(_sizes(fixed * known).keys() & _sizes(moving).keys())
    is_cut = np.isin(ids, list(_sizes(warped[grown(beyond)])))
    whole = overlaps(known, ids)
    return np.where(is_cut, overlaps(known & ~beyond, ids), whole) if is_cut.any() else whole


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
    fixed: np.ndarray,
    warped: SparseLabels,
    moving: np.ndarray,
    known: np.ndarray,
    beyond: np.ndarray,
) -> np.ndarray:
    """Twice the sum of the lesser memberships, over the sum of both. The originals have their
    labels on a last axis, and the `fixed` one has none of the background."""
    n_labels = fixed.shape[-1]

    def overlaps(within: np.ndarray) -> np.ndarray:
        memberships = fixed.reshape(-1, n_labels) * within.reshape(-1, 1)
        part = warped.within(within)
        lesser = np.minimum(memberships[part.voxels, part.ids], part.weights)
        sizes = memberships.sum(axis=0, dtype=float) + np.bincount(part.ids, part.weights, n_labels)
        return 2 * np.bincount(part.ids, lesser, n_labels) / np.maximum(sizes, 1e-12)

    is_in_both = (fixed[known] > 0).any(axis=0) & (moving.reshape(-1, n_labels) > 0).any(axis=0)
    at_the_rim = warped.within(grown(beyond))
    is_cut = np.isin(np.arange(n_labels), at_the_rim.ids[at_the_rim.weights >= 0.5])
    return np.where(is_cut, overlaps(known & ~beyond), overlaps(known))[is_in_both]
