"""How much of a fixed image a registered one covers and explains, whatever their contrasts.

There are two views of it. In one, the fixed image's detail is predicted from the other's by a gain
that varies slowly, and may be negative. In the other, one image's intensities are looked up from
the other's in a table.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from regeval.engine.memory import slabs_of
from regeval.engine.rows import RowStore, whole_row
from regeval.matching.matcher import fit_block_affine
from regeval.scores.detail import BROADEST, Detail, FineLattice, WarpedDetail, warp_detail
from regeval.scores.group_misfit import ENERGY_WINDOW, FLOOR, counted_points, patch_sums, weights_of
from regeval.stack.grid import Grid
from regeval.warps.fields import identity_field
from regeval.warps.pull import pull_image
from regeval.warps.working import BRIGHTEST

MOST_POSE_POINTS = 4000  # to which the affine part of a field is fitted
GAIN_WINDOW = 2.5  # scales
N_LEVELS = 24
LEVEL_SMOOTHING = 0.7  # levels
INTENSITY_FLOOR = 0.05  # of the intensities' variance
ON_BACKGROUND = (0.1, 0.2)  # shares of the anatomy, between which `mismatch` becomes strict


class Coverage(NamedTuple):
    """`expected` also has what the field's affine part would cover, had the field not bent away.

    The rest lies beyond the moving image's field of view, as most of a head does beyond a slab.
    """

    covered: np.ndarray
    expected: np.ndarray


def _drawn_voxels(covered: np.ndarray) -> tuple[np.ndarray, ...]:
    """The indices of a random sample. Those of all would take eight bytes a voxel."""
    slabs = slabs_of(covered.shape)
    ends = np.cumsum([0, *(np.count_nonzero(covered[slab]) for slab in slabs)])
    ranks = np.random.default_rng(0).choice(ends[-1], min(ends[-1], MOST_POSE_POINTS), False)
    places = np.empty_like(ranks)
    for slab, first, stop in zip(slabs, ends, ends[1:], strict=False):
        is_here = (first <= ranks) & (ranks < stop)
        in_slab = np.flatnonzero(covered[slab])[ranks[is_here] - first]
        places[is_here] = slab.start * covered[0].size + in_slab
    return np.unravel_index(places, covered.shape)


def _pose(field: np.ndarray, covered: np.ndarray) -> np.ndarray:
    indices = _drawn_voxels(covered)
    points = np.transpose(indices).astype(float)
    return fit_block_affine(points, points + field[indices], np.ones(len(points)))


def coverage_of(seen: np.ndarray, field: np.ndarray, to_moving: np.ndarray) -> Coverage:
    """On the field's grid, of a moving image that has data where it is `seen`.

    >>> field = np.full((4, 2, 2), [2, 0], np.float32)
    >>> field[0, 0] = 9
    >>> found = coverage_of(np.ones((4, 2), bool), field, np.eye(3))
    >>> found.covered[:, 0].tolist(), found.expected[:, 0].tolist()
    ([False, True, False, False], [True, True, False, False])
    """
    is_whole = seen.all()
    marks = seen.view(np.uint8) if is_whole else np.where(seen, np.float32(0), np.float32(np.nan))

    def reached(vectors: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        if is_whole:  # then no neighbour matters, and bytes will do
            return pull_image(marks, vectors, matrix, "nearest").view(bool)
        return np.isfinite(pull_image(marks, vectors, matrix, "linear", np.nan))

    covered = reached(field, to_moving)
    if covered.all() or not covered.any():
        return Coverage(covered, covered)
    posed = reached(identity_field(Grid.unplaced(covered.shape)), to_moving @ _pose(field, covered))
    return Coverage(covered, covered | posed)


def fixed_detail(image: np.ndarray, seen: np.ndarray, lattice: FineLattice) -> WarpedDetail:
    detail = Detail.of(image, lattice.grid, lattice.scale, seen)
    return warp_detail(detail, lattice.still(), lattice, RowStore(None), with_intensity=True)


class View(NamedTuple):
    """One image at the points of a fine lattice."""

    detail: np.ndarray
    intensity: np.ndarray


def _detail_mismatch(
    fixed: np.ndarray, moving: np.ndarray, lattice: FineLattice, known: np.ndarray
) -> np.ndarray:
    """The map of log(squared residual / local energy)."""
    moving = moving * known
    fixed = fixed * known
    energy = lattice.blurred(moving**2, GAIN_WINDOW)
    gain = lattice.blurred(fixed * moving, GAIN_WINDOW) / (energy + FLOOR)
    residual = (fixed - gain * moving) ** 2
    return np.log((residual + 2 * FLOOR) / (lattice.blurred(fixed**2, ENERGY_WINDOW) + 2 * FLOOR))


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


class _WeightedPoints(NamedTuple):
    """The points of a lattice, with their weights, and those of them that are `known`."""

    lattice: FineLattice
    weights: np.ndarray
    known: np.ndarray


def _unexplained(target: np.ndarray, source: np.ndarray | None, at: _WeightedPoints) -> np.ndarray:
    """The squared residual, without any bias, over the `target`'s variance."""
    lattice, weights, known = at
    mean = np.vdot(weights, target)
    variance = np.vdot(weights, (target - mean) ** 2)
    if variance < 1e-6:  # a blank is explained by anything, and so says nothing
        return np.full_like(target, 1 - INTENSITY_FLOOR)
    residual = known * (target - (mean if source is None else _looked_up(source, target, weights)))
    residual -= lattice.blurred(residual, BROADEST)
    return residual**2 / variance


def _logs(unexplained: np.ndarray) -> np.ndarray:
    return np.log(unexplained + np.float32(INTENSITY_FLOOR))


class _ByIntensity:
    """Log mismatch less that of a blank moving image, with the table run in each direction.

    A moving image that shows little is easier to predict than the fixed one, by its `plainness`.
    """

    def __init__(self, fixed: np.ndarray, moving: np.ndarray, where: _WeightedPoints) -> None:
        blank = _unexplained(fixed, None, where)
        forward = _unexplained(fixed, moving, where)
        baseline = _logs(blank)
        of_moving = _logs(_unexplained(moving, None, where))
        self.forward = _logs(forward) - baseline
        self.backward = _logs(_unexplained(moving, fixed, where)) - baseline
        self.plainness = max(float(np.vdot(where.weights, baseline - of_moving)), 0)
        self.explained = max(float(np.vdot(where.weights, blank - forward)), 0)

    def better(self, weights: np.ndarray, handicap: float) -> np.ndarray:
        """Two tissues may look alike in one image only, so the better direction counts."""
        backward = self.backward + np.float32(handicap * self.plainness)
        return min(self.forward, backward, key=lambda logs: np.vdot(weights, logs))


class MisfitMaps(NamedTuple):
    """Of one registered image, on the lattice. `mismatch` is a log, less a blank image's.

    A plain moving image is easy to predict. `strict_mismatch` always discounts that, and `mismatch`
    only once anatomy lies on the moving image's background.
    """

    moving: View
    mismatch: np.ndarray
    strict_mismatch: np.ndarray
    strain: np.ndarray


class PairMisfit:
    """Misfit against one fixed image, over the voxels that are `counted`.

    The `baseline` is the log mismatch of a blank moving image.
    """

    def __init__(
        self,
        fixed: WarpedDetail,
        lattice: FineLattice,
        counted: np.ndarray,
        missing: np.ndarray,
        is_masked: bool,
    ) -> None:
        points, self._known = counted_points(lattice, counted, missing)
        self.lattice = lattice
        self.weights = weights_of([fixed], lattice, points, is_masked)
        self.fixed = self.view(fixed)
        foreground = whole_row(fixed.in_foreground).reshape(lattice.shape) > 0
        self.foreground = foreground if foreground.any() else points
        where = _WeightedPoints(lattice, self.weights, self._known)
        self._blank = _unexplained(self.fixed.intensity, None, where)
        self._baselines = (self._detail_baseline(self._known) + _logs(self._blank)) / 2
        self.baseline = float(np.vdot(self.weights, self._baselines))

    def view(self, image: WarpedDetail) -> View:
        assert image.intensity is not None
        rows = image.detail, image.intensity
        return View(*(whole_row(row).reshape(self.lattice.shape) for row in rows))

    def _detail_baseline(self, known: np.ndarray) -> np.ndarray:
        detail = self.fixed.detail
        return _detail_mismatch(detail, np.zeros_like(detail), self.lattice, known)

    def maps(self, warped: WarpedDetail, covered: np.ndarray) -> MisfitMaps:
        """Where the image is not `covered`, it fares as an unrelated one would."""
        fixed, moving = self.fixed, self.view(warped)
        strain = whole_row(warped.strain).reshape(self.lattice.shape)
        known = self._known & covered
        weights = self.weights * covered
        if not weights.any():
            return MisfitMaps(moving, 0 * weights, 0 * weights, strain)
        weights /= np.float32(weights.sum(dtype=float))
        by_detail = _detail_mismatch(fixed.detail, moving.detail, self.lattice, known)
        by_detail -= self._detail_baseline(known)
        where = _WeightedPoints(self.lattice, weights, known)
        found = _ByIntensity(fixed.intensity, moving.intensity, where)
        unrelated = _logs(self._blank + np.float32(found.explained)) - _logs(self._blank)
        on_background = whole_row(warped.in_foreground).reshape(weights.shape) == 0
        lost = np.interp(weights[self.foreground & on_background].sum(), ON_BACKGROUND, [0, 1])

        def mismatch(handicap: float) -> np.ndarray:
            return np.where(covered, by_detail + found.better(weights, handicap), unrelated) / 2

        return MisfitMaps(moving, mismatch(float(lost)), mismatch(1), strain)

    def weights_within(
        self, scored: np.ndarray, least_share: float, emphasis: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """They sum to less than one under the `least_share`: a sliver may match by chance."""
        weights = self.weights * emphasis
        least = max(least_share, 1e-6) * weights.sum(dtype=float)
        weights *= scored
        return weights / np.float32(max(weights.sum(dtype=float), least))

    def sums(self, weights: np.ndarray, *maps: np.ndarray) -> np.ndarray:
        """(1 + maps, patches): each patch's weight, and its weighted sum of each map."""
        sums = patch_sums([self.weights, weights, *(weights * one for one in maps)], self.lattice)
        return sums[1:, sums[0] > 0]

    def by_region(
        self, maps: MisfitMaps, regions: np.ndarray, distortion_weight: float
    ) -> dict[int, float]:
        """Log misfit, evenly over each region's voxels. A voxel takes its cell's point."""
        points = tuple((np.argwhere(regions) // self.lattice.strides).T)
        is_known = self._known[points]
        logs = self._baselines + maps.mismatch + distortion_weight * maps.strain
        logs = logs[points][is_known]
        ids, codes = np.unique(regions[regions != 0][is_known], return_inverse=True)
        means = np.bincount(codes, logs) / np.bincount(codes)
        return dict(zip(ids.tolist(), means.tolist(), strict=True))
