"""How well one field carries labels and landmarks from one image to another."""

from collections.abc import Sequence

import numpy as np

from regeval.core.grid import Grid
from regeval.core.labels import label_codes
from regeval.measures.label_metrics import surface_distances
from regeval.warps.algebra import map_points
from regeval.warps.fields import transformed, voxel_map
from regeval.warps.resample import SparseLabels
from regeval.warps.smoothing import grown

LARGEST_DIRECT = 2**16  # label ids
Scores = tuple[float, float, float]  # Dice, and in mm the mean surface distance and HD95


def _sizes(labels: np.ndarray) -> dict[int, int]:
    if not labels.size:
        return {}
    ids, codes = label_codes(labels.ravel("K"), LARGEST_DIRECT)
    counts = np.bincount(codes, minlength=len(ids))
    present = np.flatnonzero(counts * (ids != 0))
    return dict(zip(ids[present].tolist(), counts[present].tolist(), strict=True))


def _comparable(
    fixed: np.ndarray, warped: np.ndarray, moving: np.ndarray, known: np.ndarray, beyond: np.ndarray
) -> tuple[list[int], np.ndarray, np.ndarray]:
    """The labels that both originals have, and the two maps where they can be compared.

    A label that the moving image's field of view cuts is not held to what lies `beyond` it.
    """
    ids = sorted(_sizes(fixed * known).keys() & _sizes(moving).keys())
    cut = list(_sizes(warped[grown(beyond)]))
    maps = [labels * known for labels in (fixed, warped)]
    for labels in maps if cut else ():
        labels[beyond & np.isin(labels, cut)] = 0
    return ids, maps[0], maps[1]


def _dice(ids: list[int], fixed: np.ndarray, warped: np.ndarray) -> np.ndarray:
    in_fixed, in_warped, shared = map(_sizes, (fixed, warped, fixed * (fixed == warped)))
    sizes = np.array([in_fixed.get(i, 0) + in_warped.get(i, 0) for i in ids])
    return 2 * np.array([shared.get(i, 0) for i in ids]) / np.maximum(sizes, 1)


def dice_by_label(
    fixed: np.ndarray, warped: np.ndarray, moving: np.ndarray, known: np.ndarray, beyond: np.ndarray
) -> np.ndarray:
    """For the labels that both originals have, so that one which a warp loses counts as zero.

    >>> fixed, warped = np.array([1, 1, 2, 3, 4, 4]), np.array([1, 0, 0, 0, 4, 0])
    >>> known, beyond = np.ones(6, bool), np.arange(6) == 5
    >>> dice_by_label(fixed, warped, np.array([1, 2, 4]), known, beyond).round(2).tolist()
    [0.67, 0.0, 1.0]
    """
    return _dice(*_comparable(fixed, warped, moving, known, beyond))


def structure_scores(
    fixed: Sequence[np.ndarray],
    warped: Sequence[np.ndarray],
    moving: Sequence[np.ndarray],
    masks: tuple[np.ndarray, np.ndarray],
    spacing: np.ndarray,
) -> dict[int, Scores]:
    """By label, as `dice_by_label`. Labels that overlap lie in different layers of each side."""
    found = {}
    of_fixed = [(layer, _sizes(layer).keys()) for layer in fixed]
    for pulled, original in zip(warped, moving, strict=True):
        present = _sizes(original).keys()
        for layer in (layer for layer, ids in of_fixed if ids & present):
            ids, target, ours = _comparable(layer, pulled, original, *masks)
            distances = surface_distances(ours, target, spacing)
            for label, dice in zip(ids, _dice(ids, target, ours), strict=True):
                found[label] = dice, *distances.get(label, (np.inf, np.inf))
    return dict(sorted(found.items()))


def landmark_distances(
    field: np.ndarray, starts: np.ndarray, targets: np.ndarray, fixed: Grid, moving: Grid
) -> np.ndarray:
    """In millimetres, from where the field carries the fixed image's points to the moving one's.

    Each image's points are in its own voxels. Where the field is NaN, so is the distance.
    """
    carried = map_points(field, starts.astype(np.float32)).astype(float)
    gaps = transformed(carried, voxel_map(fixed, moving)) - targets
    return np.linalg.norm(gaps @ moving.affine[:3, : moving.ndim].T, axis=1)


def fuzzy_structure_scores(
    fixed: np.ndarray,
    warped: SparseLabels,
    moving: np.ndarray,
    masks: tuple[np.ndarray, np.ndarray],
    spacing: np.ndarray,
) -> dict[int, Scores]:
    """By channel. Dice is twice the sum of the lesser memberships, over the sum of both, and the
    surfaces lie at a membership of a half. The `fixed` labels have none of the background."""
    n_labels = fixed.shape[-1]
    known, beyond = masks

    def overlaps(within: np.ndarray) -> np.ndarray:
        memberships = fixed.reshape(-1, n_labels) * within.reshape(-1, 1)
        part = warped.within(within)
        lesser = np.minimum(memberships[part.voxels, part.ids], part.weights)
        sizes = memberships.sum(axis=0, dtype=float) + np.bincount(part.ids, part.weights, n_labels)
        return 2 * np.bincount(part.ids, lesser, n_labels) / np.maximum(sizes, 1e-12)

    is_in_both = (fixed[known] > 0).any(axis=0) & (moving.reshape(-1, n_labels) > 0).any(axis=0)
    at_the_rim = warped.within(grown(beyond))
    is_cut = np.isin(np.arange(n_labels), at_the_rim.ids[at_the_rim.weights >= 0.5])
    dice = np.where(is_cut, overlaps(known & ~beyond), overlaps(known))
    found = {}
    for channel in np.flatnonzero(is_in_both).tolist():
        within = known & ~beyond if is_cut[channel] else known
        ours = np.zeros(known.shape, bool)
        ours.flat[warped.voxels[(warped.ids == channel) & (warped.weights >= 0.5)]] = True
        distances = surface_distances(ours & within, (fixed[..., channel] >= 0.5) & within, spacing)
        found[channel] = dice[channel], *distances.get(1, (np.nan, np.nan))
    return found
