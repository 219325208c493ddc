"""How much of a fixed image a registered one leaves unexplained, whatever their contrasts.

There are two views of it. In one, the fixed image's detail is predicted from the other's by a gain
that varies slowly, and may be negative. In the other, one image's intensities are looked up from
the other's in a table.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from regeval.engine.rows import whole_row
from regeval.measures.misfit.detail import BROADEST, FineLattice, WarpedDetail
from regeval.measures.misfit.group import (
    ENERGY_WINDOW,
    FLOOR,
    MisfitTerms,
    counted_points,
    patch_sums,
    weights_of,
)
from regeval.warps.smoothing import blurred
from regeval.warps.working import BRIGHTEST

GAIN_WINDOW = 2.5  # scales
N_LEVELS = 24
LEVEL_SMOOTHING = 0.7  # levels
INTENSITY_FLOOR = 0.05  # of the intensities' variance


class View(NamedTuple):
    """One image at the points of a fine lattice."""

    detail: np.ndarray
    intensity: np.ndarray


def _around(values: np.ndarray, scales: float, lattice: FineLattice) -> np.ndarray:
    return blurred(values, scales * lattice.scale / lattice.spacing)


def detail_mismatch(
    fixed: np.ndarray, moving: np.ndarray, lattice: FineLattice, known: np.ndarray
) -> np.ndarray:
    """The map of log(squared residual / local energy)."""
    moving = moving * known
    fixed = fixed * known
    energy = _around(moving**2, GAIN_WINDOW, lattice)
    gain = _around(fixed * moving, GAIN_WINDOW, lattice) / (energy + FLOOR)
    residual = (fixed - gain * moving) ** 2
    return np.log((residual + 2 * FLOOR) / (_around(fixed**2, ENERGY_WINDOW, lattice) + 2 * FLOOR))


def _looked_up(source: np.ndarray, target: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """At each point, the mean of the `target` where the `source` has that point's intensity."""
    places = np.clip(source * np.float32((N_LEVELS - 1) / BRIGHTEST), 0, N_LEVELS - 1)
    nearest = np.rint(places).astype(np.intp).ravel()
    sizes, sums = (
        ndimage.gaussian_filter1d(np.bincount(nearest, summand.ravel(), N_LEVELS), LEVEL_SMOOTHING)
        for summand in (weights, weights * target)
    )
    levels = np.flatnonzero(sizes > 0)
    return np.interp(places, levels, sums[levels] / sizes[levels]).astype(np.float32)


def _intensity_mismatch(
    source: np.ndarray,
    target: np.ndarray,
    lattice: FineLattice,
    weights: np.ndarray,
    known: np.ndarray,
) -> np.ndarray:
    """The map of log(squared residual / variance), where the residual is without any bias."""
    mean = np.vdot(weights, target)
    variance = np.vdot(weights, (target - mean) ** 2)
    if variance < 1e-6:  # a blank is explained by anything, and so says nothing
        return np.zeros_like(target)
    residual = known * (target - _looked_up(source, target, weights))
    residual -= _around(residual, BROADEST, lattice)
    return np.log(residual**2 / variance + np.float32(INTENSITY_FLOOR))


def log_mismatch_map(
    fixed: View, moving: View, lattice: FineLattice, weights: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """The mean of both views. The `weights` sum to one, and are zero where nothing is `known`.

    Two tissues may look alike in one image only, so the table runs in the better direction.
    """
    both_ways = (
        _intensity_mismatch(moving.intensity, fixed.intensity, lattice, weights, known),
        _intensity_mismatch(fixed.intensity, moving.intensity, lattice, weights, known),
    )
    by_intensity = min(both_ways, key=lambda logs: np.vdot(weights, logs))
    return (detail_mismatch(fixed.detail, moving.detail, lattice, known) + by_intensity) / 2


class MisfitMaps(NamedTuple):
    """Of one registered image, at the points of the lattice."""

    moving: View
    log_mismatch: np.ndarray
    strain: np.ndarray


class PairMisfit:
    """Misfit against one fixed image, over the voxels that are `counted`."""

    def __init__(
        self,
        fixed: WarpedDetail,
        lattice: FineLattice,
        counted: np.ndarray,
        missing: np.ndarray,
        is_masked: bool,
    ) -> None:
        points, self._known = counted_points(lattice, counted, missing)
        self._lattice = lattice
        self.weights = weights_of([fixed], lattice, points, is_masked)
        self.fixed = self._view(fixed)

    def _view(self, image: WarpedDetail) -> View:
        assert image.intensity is not None
        rows = image.detail, image.intensity
        return View(*(whole_row(row).reshape(self._lattice.shape) for row in rows))

    def maps(self, warped: WarpedDetail) -> MisfitMaps:
        moving = self._view(warped)
        logs = log_mismatch_map(self.fixed, moving, self._lattice, self.weights, self._known)
        return MisfitMaps(moving, logs, whole_row(warped.strain).reshape(logs.shape))

    def terms(self, maps: MisfitMaps) -> MisfitTerms:
        weighted = (self.weights, self.weights * maps.log_mismatch, self.weights * maps.strain)
        patches = patch_sums(weighted, self._lattice).reshape(len(weighted), -1)
        _, log_mismatch, distortion = patches.sum(axis=1, keepdims=True)
        return MisfitTerms(log_mismatch, distortion, 1.0, patches[:, patches[0] > 0])

    def by_region(
        self, maps: MisfitMaps, regions: np.ndarray, distortion_weight: float
    ) -> dict[int, float]:
        """Log misfit, evenly over each region's voxels. A voxel takes its cell's point."""
        voxels = np.nonzero(regions)
        points = tuple(
            axis // stride for axis, stride in zip(voxels, self._lattice.strides, strict=True)
        )
        logs = (maps.log_mismatch + distortion_weight * maps.strain)[points]
        ids, codes = np.unique(regions[voxels], return_inverse=True)
        means = np.bincount(codes, logs) / np.bincount(codes)
        return dict(zip(ids.tolist(), means.tolist(), strict=True))
