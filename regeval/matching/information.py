"""Normalised mutual information (NMI; Studholme et al., 1999), and the pose that maximises it.

It compares intensities where block matching compares local structure, so the two fail differently.
"""

from collections.abc import Iterator
from copy import copy
from itertools import combinations, product

import numpy as np
from scipy import optimize
from scipy.linalg import expm

from regeval.matching.matcher import Warp
from regeval.matching.pyramid import UnitImage
from regeval.matching.search import PairSearch
from regeval.warps.fields import transformed
from regeval.warps.foreground import FOREGROUND
from regeval.warps.resample import linear, linear_with_slopes
from regeval.warps.smoothing import blurred, grown
from regeval.warps.working import scale_and_shift

N_BINS = 32
BIN_WIDTHS = np.full(2, 0.8)  # of the Parzen window, in bins
N_POINTS = (20_000, 6_000, 6_000)  # from the finest level to the coarsest
LEAST_POINTS = 100
ASIDE = 6  # voxels of the second level: how far from a peak its surroundings are tried
STOPPING = {"maxfun": 25, "ftol": 2e-6, "gtol": 1e-5, "maxls": 6}


def _in_bins(values: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """Half-way to equalised, so that both a common tissue and a rare bright one get their bins."""
    ranks = np.linspace(0.002, 0.998, 64)
    levels = np.quantile(typical[:: len(typical) // 10**4 + 1], ranks) + 1e-4 * ranks
    shares = (ranks + (levels - levels[0]) / np.ptp(levels)) / 2
    return np.interp(values, levels, shares * (N_BINS - 1)).astype(np.float32)


def nmi_and_slopes(fixed_bins: np.ndarray, moving_bins: np.ndarray) -> tuple[float, np.ndarray]:
    """(H(fixed) + H(moving)) / H(both), and its derivative by each fractional moving bin."""
    lower = moving_bins.astype(np.intp)
    share = moving_bins - lower
    cells = fixed_bins * N_BINS + lower
    counts = np.bincount(cells, 1 - share, N_BINS**2) + np.bincount(cells + 1, share, N_BINS**2)
    joint = blurred(counts.reshape(N_BINS, N_BINS) / len(cells), BIN_WIDTHS) + 1e-9
    of_fixed = joint.sum(axis=1)
    of_moving = joint.sum(axis=0)
    entropy = -np.vdot(joint, np.log(joint))
    nmi = -(of_fixed @ np.log(of_fixed) + of_moving @ np.log(of_moving)) / entropy
    by_cell = blurred(nmi * np.log(joint) - np.log(of_moving), BIN_WIDTHS).ravel()
    return float(nmi), (by_cell[cells + 1] - by_cell[cells]) / (entropy * len(cells))


def _patch_volume(image: UnitImage) -> float:
    """The product of the lengths over which its values stay alike, in mm along each axis."""
    values = image.values
    steps = [
        np.std(np.diff(values, axis=axis)) for axis in np.flatnonzero(np.array(values.shape) > 1)
    ]
    return float(np.prod(image.spacing) * np.prod(values.std() / (np.array(steps) + 1e-6)))


def _generators(ndim: int, is_rigid: bool) -> np.ndarray:
    """Homogeneous matrices: the shifts, and then the turns or else every linear change."""
    *axes, last = np.eye(ndim + 1)
    shifts = [np.outer(axis, last) for axis in axes]
    turns = [np.outer(a, b) - np.outer(b, a) for a, b in combinations(axes, 2)]
    changes = [np.outer(a, b) for a, b in product(axes, repeat=2)]
    return np.array(shifts + (turns if is_rigid else changes))


class InformationLevel:
    """A pair at one voxel size, at `points` (P, ndim) of the fixed image."""

    def __init__(self, pair: PairSearch, voxel_size: float, points: np.ndarray) -> None:
        fixed, to_fixed = self._shrunk(pair.fixed, pair.matcher.fixed[0].strides, voxel_size)
        moving, to_shrunk = self._shrunk(pair.moving, pair.matcher.moving[0].strides, voxel_size)
        self._points = points
        self._spacing = pair.grid.spacing
        self._voxel_size = voxel_size
        self._to_moving = to_shrunk @ pair.matcher.to_moving
        self._weights = moving.weights
        values = linear(fixed.values, transformed(points, to_fixed), extend=True)
        self._fixed_bins = np.rint(_in_bins(values, values)).astype(np.intp)
        # The points lie mostly in the foreground, so the moving image's background is thinned too.
        values = moving.values.ravel()
        typical = np.concatenate([values[values > FOREGROUND], values[::8]])
        self._moving_bins = _in_bins(moving.values, typical)

    @staticmethod
    def _shrunk(image: UnitImage, strides: np.ndarray, size: float) -> tuple[UnitImage, np.ndarray]:
        """With the matrix to its voxels from those of the original, which has these strides."""
        return image.at_voxel_size(size), np.diag([*1 / (strides * image.strides_for(size)), 1])

    def halves(self) -> Iterator["InformationLevel"]:
        """On either side of the middle, along each axis."""
        for order in np.argsort(self._points.T, axis=1, kind="stable"):
            for indices in np.array_split(order, 2):
                half = copy(self)
                half._points = self._points[indices]
                half._fixed_bins = self._fixed_bins[indices]
                yield half

    def _covered(self, warp: Warp) -> tuple[np.ndarray, np.ndarray]:
        """The points that have a match, and their bins."""
        places = transformed(warp(self._points), self._to_moving)
        is_covered = linear(self._weights, places) > 0.9
        return self._points[is_covered], self._fixed_bins[is_covered]

    def merit(self, warp: Warp) -> float:
        """NMI's excess over 1. A small overlap can reach a high one by chance, and counts less."""
        points, fixed_bins = self._covered(warp)
        if len(points) < LEAST_POINTS:
            return 0.0
        bins = linear(self._moving_bins, transformed(warp(points), self._to_moving), extend=True)
        return (nmi_and_slopes(fixed_bins, bins)[0] - 1) * (len(points) / len(self._points)) ** 0.5

    def refine(self, pose: np.ndarray, is_rigid: bool) -> np.ndarray:
        """The nearest maximum. A unit step of any parameter moves the points by about a voxel."""
        points, fixed_bins = self._covered(Warp(pose))
        if len(points) < LEAST_POINTS:
            return pose
        centre = points.mean(axis=0)
        radius = np.sqrt(np.mean(((points - centre) * self._spacing) ** 2))
        to_unit = scale_and_shift(self._spacing / radius, -centre * self._spacing / radius)
        units = transformed(points, to_unit)
        homogeneous = np.pad(units, [(0, 0), (0, 1)], constant_values=1)
        generators = _generators(len(centre), is_rigid) * self._voxel_size / radius
        start = pose @ np.linalg.inv(to_unit)

        def cost_and_gradient(steps: np.ndarray) -> tuple[float, np.ndarray]:
            matrix = self._to_moving @ start @ expm(np.tensordot(steps, generators, 1))
            bins, slopes = linear_with_slopes(self._moving_bins, transformed(units, matrix))
            nmi, by_bin = nmi_and_slopes(fixed_bins, bins)
            by_entry = (slopes.T * by_bin) @ homogeneous
            return -nmi, -np.tensordot((matrix @ generators)[:, :-1], by_entry)

        steps = np.zeros(len(generators))
        steps = optimize.minimize(
            cost_and_gradient, steps, (), "L-BFGS-B", True, options=STOPPING
        ).x
        return start @ expm(np.tensordot(steps, generators, 1)) @ to_unit


class MutualInformation:
    """Of a pair, at random points in and round the fixed image's foreground."""

    def __init__(self, pair: PairSearch) -> None:
        strides = pair.matcher.fixed[0].strides
        region = grown(grown(pair.anatomy[tuple(slice(None, None, one) for one in strides)]))
        is_seen = pair.fixed.weights > 0.5
        voxels = np.argwhere(region & is_seen if (region & is_seen).any() else region)
        rng = np.random.default_rng(0)
        voxels = rng.choice(voxels, min(N_POINTS[0], 2 * len(voxels)))
        # Points on the voxels' centres would favour poses that need no interpolation.
        points = np.asarray((voxels + rng.uniform(-0.5, 0.5, voxels.shape)) * strides, np.float32)
        sizes = zip(pair.sizes, N_POINTS, strict=False)
        self._levels = [InformationLevel(pair, size, points[:count]) for size, count in sizes]
        self.merit = self._levels[0].merit
        self._pair = pair
        self._aside = np.diag(ASIDE * pair.sizes[:2][-1] / pair.grid.spacing)

    def best_poses(self, starts: list[np.ndarray], is_rigid: bool) -> list[np.ndarray]:
        """The maximum that each start leads to, from coarse to fine. The highest comes first."""
        poses = starts
        for level in reversed(self._levels):
            poses = [level.refine(pose, is_rigid) for pose in poses]
        return sorted(poses, key=lambda pose: -self.merit(Warp(pose)))

    def poses_of_halves(self, pose: np.ndarray) -> list[np.ndarray]:
        """Where each half of the image takes a rigid pose by itself."""
        return [half.refine(pose, is_rigid=True) for half in self._levels[:2][-1].halves()]

    def surroundings(self, pose: np.ndarray) -> float:
        """The mean merit a few voxels aside of a pose, as a share of its own."""
        shifts = (scale_and_shift(np.ones(len(one)), one) for one in [*self._aside, *-self._aside])
        merits = [self.merit(Warp(pose @ shift)) for shift in shifts]
        return float(np.mean(merits)) / max(self.merit(Warp(pose)), 1e-6)

    def evidence(self, pose: np.ndarray) -> float:
        """The merit times the number of independent patches, in the image that has more of them.

        Unrelated images reach a merit that falls with that number.
        """
        pair = self._pair
        images = (one.at_voxel_size(pair.sizes[:2][-1]) for one in (pair.fixed, pair.moving))
        volume = pair.anatomy.sum() * np.prod(pair.grid.spacing)
        return self.merit(Warp(pose)) * float(volume) / min(map(_patch_volume, images))
