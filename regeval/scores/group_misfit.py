"""Misfit: how much of the subjects' detail their mean leaves unexplained, and at what strain.

    log misfit = log mismatch + distortion weight x distortion

A warp can lower the mismatch by bending to fit noise, but not without distortion.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from regeval.engine.jit import summing_kernel
from regeval.engine.rows import whole_row
from regeval.errors import InputError
from regeval.scores.detail import FineLattice, WarpedDetail
from regeval.warps.smoothing import cell_sums

ENERGY_WINDOW = 0.7  # scales
FLOOR = 0.03  # of the detail's mean square: closer agreement than this earns little more
PATCH = 4  # scales


@dataclass(frozen=True, eq=False)
class MisfitTerms:
    """The parts of one registration's misfit. Their means over the subjects are the group's.

    `patches` (3, *cells) has the weight of each patch of the image, and its weighted sums of
    log mismatch and of distortion.
    """

    log_mismatch: np.ndarray
    distortion: np.ndarray
    fineness: float | np.ndarray
    patches: np.ndarray

    @classmethod
    def of_pair(cls, patches: np.ndarray, baseline: float, fineness: float = 1.0) -> "MisfitTerms":
        """Its terms are the sums over its patches, with log mismatch counted from a `baseline`."""
        _, log_mismatch, distortion = patches.sum(axis=1, keepdims=True)
        return cls(baseline + log_mismatch, distortion, fineness, patches)


@summing_kernel
def _accumulate(row: np.ndarray, sums: np.ndarray, squares: np.ndarray) -> None:
    for i in range(len(row)):
        value = np.float64(row[i])
        sums[i] += value
        squares[i] += value * value


@summing_kernel
def _weighted_squares(row: np.ndarray, centre: np.ndarray, weights: np.ndarray) -> float:
    total = 0.0
    for i in range(len(row)):
        total += np.float64(weights[i] * (row[i] - centre[i]) ** 2)
    return total


def _central(share: np.ndarray) -> np.ndarray:
    """A Gaussian with the centre and the spread, along each axis, of the foreground's `share`."""
    bell = np.ones(share.shape, np.float32)
    for axis, size in enumerate(share.shape):
        others = tuple(set(range(share.ndim)) - {axis})
        profile = share.sum(axis=others, dtype=float)
        offsets = np.arange(size) - np.average(np.arange(size), weights=profile)
        variance = max(np.average(offsets**2, weights=profile), 1)
        bell *= np.expand_dims(np.exp(-(offsets**2) / (2 * variance)), others)
    return bell


def weights_of(
    subjects: Sequence[WarpedDetail], lattice: FineLattice, counted: np.ndarray, is_masked: bool
) -> np.ndarray:
    """Even over a mask. Without one, they follow the foreground and fall off from its centre,
    since people centre an image on what they want to see."""
    weights = counted.astype(np.float32)
    if not is_masked:
        share = np.zeros(lattice.shape, np.float32)
        for subject in subjects:
            share += whole_row(subject.in_foreground).reshape(lattice.shape)
        share *= counted
        if share.any():
            weights *= _central(share) * lattice.blurred(share, 1)
    return weights / np.float32(weights.sum(dtype=float))


def _log_mismatch(
    subjects: Sequence[WarpedDetail], lattice: FineLattice, weights: np.ndarray, known: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The map of log(variance / local energy), and how each subject moves its weighted mean."""
    n_subjects = len(subjects)
    sums, squares = np.zeros((2, weights.size))
    for subject in subjects:
        _accumulate(whole_row(subject.detail), sums, squares)
    mean = (sums / n_subjects).astype(np.float32)
    variance = ((squares - sums * mean) / (n_subjects - 1)).astype(np.float32)
    variance = variance.reshape(lattice.shape) + FLOOR
    energy = (squares / n_subjects).astype(np.float32).reshape(lattice.shape)
    energy = lattice.blurred(known * energy, ENERGY_WINDOW) + FLOOR

    # The derivatives of that mean by a subject's squared residuals, and by its squared detail.
    by_residual = (weights / variance * (n_subjects / (n_subjects - 1))).ravel()
    by_detail = (known * lattice.blurred(weights / energy, ENERGY_WINDOW)).ravel()
    zero = np.zeros_like(mean)
    rows = (whole_row(subject.detail) for subject in subjects)
    influences = np.array(
        [
            _weighted_squares(row, mean, by_residual) - _weighted_squares(row, zero, by_detail)
            for row in rows
        ]
    )
    return np.log(variance / energy), influences - influences.mean()


def counted_points(
    lattice: FineLattice, counted: np.ndarray, missing: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The lattice's points that count, and those that are known: not NaN, nor beside a NaN."""
    known = np.ones(lattice.shape, bool)
    if missing is not None:
        known = ~ndimage.binary_dilation(missing[lattice.spans])
    # A mask thinner than the lattice's step still holds points.
    points = (cell_sums(counted, lattice.strides) > 0) & known
    if not points.any():
        raise InputError("every voxel that counts is NaN, or lies beside one that is")
    return points, known


def patch_sums(maps: Sequence[np.ndarray], lattice: FineLattice) -> np.ndarray:
    patch = np.maximum(np.rint(PATCH * lattice.scale / lattice.spacing), 1).astype(int)
    return np.array([cell_sums(values, patch) for values in maps], float)


def group_misfit_terms(
    *,
    subjects: Sequence[WarpedDetail],
    coverage: np.ndarray,
    members: np.ndarray,
    lattice: FineLattice,
    counted: np.ndarray,
    known: np.ndarray,
    is_masked: bool,
) -> MisfitTerms:
    """Each of the group's components has its own mean. What the fields never reach of the
    originals, by their `coverage`, counts as matching nothing."""
    weights = weights_of(subjects, lattice, counted, is_masked)
    log_ratios = np.zeros(lattice.shape, np.float32)
    log_mismatch = np.zeros(len(subjects))
    for component in np.unique(members):
        indices = np.flatnonzero(members == component).tolist()
        ratios, influences = _log_mismatch([subjects[i] for i in indices], lattice, weights, known)
        mean_ratio = (weights * ratios).sum(dtype=float)
        reach = coverage[indices].mean()
        log_mismatch[indices] = coverage[indices] * mean_ratio + reach * influences
        log_ratios += np.float32(reach * len(indices) / len(subjects)) * ratios
    strains = np.zeros(lattice.shape, np.float32)
    distortion = np.zeros(len(subjects))
    for index, subject in enumerate(subjects):
        weighted = weights * whole_row(subject.strain).reshape(lattice.shape)
        distortion[index] = weighted.sum(dtype=float)
        strains += weighted
    patches = patch_sums((weights, weights * log_ratios, strains / len(subjects)), lattice)
    fineness = float(np.mean([subject.fineness for subject in subjects]))
    return MisfitTerms(log_mismatch, distortion, fineness, patches)
