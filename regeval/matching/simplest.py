"""The simplest model of a pair's alignment that its images do not refute.

A deformable search invents motion where the images say little, as between two modalities. A rigid
or an affine model cannot. It is fitted twice: to the search's block matches, and by mutual
information.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from regeval.matching.information import MutualInformation
from regeval.matching.matcher import Warp, fit_block_affine
from regeval.matching.search import PairSearch, Reference
from regeval.warps.fields import transformed
from regeval.warps.resample import nearest
from regeval.warps.working import scale_and_shift

N_REWEIGHTINGS = 8
LEAST_SCALE = 0.3  # voxels: a robust fit never takes a smaller miss for an outlier's
LEAST_BLOCKS = 32  # for a fit, and for those of its halves

# The signs of a real deformation.
GAIN_WINDOW = 2  # blocks
SURE_GAIN = 0.25  # in local correlation; deformations that were invented gained up to 0.23
GAINING_SHARE = 0.02  # of the foreground
REPEATABLE = 2.0  # round trips: a deformation this large was found in both directions
INFORMATION_GAIN = 1.03  # times the pose's excess of NMI, between like contrasts
ALIKE = 0.9  # the gradients' weight between like contrasts
WEAK_MATCH = 0.3  # a correlation
IDLE_LENGTH = 2.5  # resolutions: a search that moves most blocks further must gain by it
LIKE_GAIN = 1.1  # times the affine fit's correlation; two MR contrasts of a head reached 1.04
NOISY_MATCH = 0.5  # a correlation, below which fitting the noise gains that much
CLEAR_GAIN = 0.18  # of what the affine fit's correlation lacks of 1; rigid heads reached 0.11
AFFINE_GAIN = 0.12  # over the rigid model, as a share of the search's correlation

# When the two fits support each other.
CREDIBLE = 0.5  # of the block fit's correlation; shading can lead NMI astray
SOLID = 0.15  # a block fit that correlates this well overrules even a peak of NMI that stands out
UNCHECKED = 1.5  # times the uncertainty, for a bias that no second fit would show
AGREEING = 3  # voxels of the level on which starts compete
LEAST_SIGNIFICANCE = 5  # standard deviations

# When NMI can be believed by itself. Between unrelated retinas its surroundings had at least 0.8.
MOST_SURROUNDINGS = 0.65  # of its peak
LEAST_EVIDENCE = 18  # twice what unrelated textures reached, whatever their size and smoothness
HALVES_AGREEING = 2.5  # voxels of the level on which starts compete


class Model(NamedTuple):
    """Its `name` is "rigid", "affine" or "deformable", which is the search's own result.

    `fits` are the poses that are not ruled out: one from block matching, and one from NMI if that
    is credible. Their `uncertainty` is by block, in mm. If the anatomy `may_deform`, the search's
    result is not ruled out either. `information` is given if NMI alone has found the match.
    """

    name: str
    warp: Warp
    is_confirmed: bool
    fits: tuple[np.ndarray, ...] = ()
    uncertainty: np.ndarray | None = None
    may_deform: bool = True
    information: MutualInformation | None = None


def fit_rigid(points: np.ndarray, matches: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """By weighted least squares (Procrustes). It mirrors only if the matches do."""
    affine = fit_block_affine(points, matches, weights)
    centre = np.average(points, axis=0, weights=weights + 1e-12)
    offsets = points - centre
    covariance = (offsets.T * weights) @ offsets + 1e-6 * np.eye(len(centre))
    left, _, right = np.linalg.svd(affine[:-1, :-1] @ covariance)
    pose = np.eye(len(affine))
    pose[:-1, :-1] = left @ right
    pose[:-1, -1] = (affine - pose)[:-1] @ [*centre, 1]
    return pose


class BlockMatches:
    """Those of a search in the anatomy, weighted by how well and how consistently they match."""

    def __init__(self, pair: PairSearch, reference: Reference) -> None:
        found = reference.found
        self._pair = pair
        self._reference = reference
        self._centres = reference.blocks.centres()
        matches = found.warp(self._centres)
        voxels = np.minimum(self._centres, np.array(pair.grid.shape) - 1)
        self.counts = nearest(pair.anatomy, voxels) & pair.is_covered(matches)
        self._agreement = found.matcher.agreement(found.depth, found.warp)
        round_trips = reference.round_trip / pair.sizes[found.start_depth]
        self._weights = (np.maximum(self._agreement, 0) ** 2 / (1 + round_trips**2))[self.counts]
        self._points = self._centres[self.counts] * pair.grid.spacing
        self._matches = matches[self.counts] * pair.grid.spacing

    def fit(self, is_rigid: bool, part: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Robustly: a match counts less the further it lies from the fit (Geman-McClure)."""
        points, matches, weights = self._points[part], self._matches[part], self._weights[part]
        least_scale = LEAST_SCALE * self._pair.sizes[self._reference.found.depth]
        fit = partial(fit_rigid if is_rigid else fit_block_affine, points, matches)
        pose = fit(weights)
        for _ in range(N_REWEIGHTINGS):
            misses = np.linalg.norm(transformed(points, pose) - matches, axis=1)
            scale = max(np.median(misses[weights >= weights.mean() / 2]), least_scale)
            pose = fit(weights / (1 + (misses / scale) ** 2) ** 2)
        to_mm = scale_and_shift(self._pair.grid.spacing, np.zeros(points.shape[1]))
        return np.linalg.solve(to_mm, pose @ to_mm)

    def gaps(self, warp: Warp, pose: np.ndarray) -> np.ndarray:
        """By block, in mm."""
        return self._pair.millimetres(warp(self._centres) - transformed(self._centres, pose))

    def spread(self, pose: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
        """The others' mean gap from a pose."""
        return np.mean([self.gaps(Warp(pose), other) for other in others], axis=0)

    def uncertainty(self, fits: tuple[np.ndarray, ...], is_rigid: bool) -> np.ndarray:
        """How far the fits of the image's halves lie from the whole one's, and that from NMI's."""
        orders = np.argsort(self._points.T, axis=1, kind="stable")
        halves = [self.fit(is_rigid, half) for order in orders for half in np.array_split(order, 2)]
        spread = self.spread(fits[0], halves)
        if len(fits) == 1:
            return UNCHECKED * spread
        return np.hypot(spread, self.gaps(Warp(fits[0]), fits[1]) / 2)

    def correlation(self, warp: Warp) -> float:
        found = self._reference.found
        return found.matcher.correlations(found.depth, warp)[0]

    def _gains(self, affine: np.ndarray) -> tuple[bool, bool]:
        """Whether the search's result correlates better than an affine fit: a little, and much."""
        searched = self.correlation(self._reference.found.warp)
        fitted = self.correlation(Warp(affine))
        is_clear = fitted > WEAK_MATCH and searched - fitted > CLEAR_GAIN * (1 - fitted)
        return searched > LIKE_GAIN * fitted, is_clear

    def are_alike(self, affine: np.ndarray) -> bool:
        """Whether the contrasts are so alike that the search is seldom misled.

        Two MR contrasts can share their edges, and still lead it far for next to no gain.
        """
        found = self._reference.found
        if found.matcher.gradient_weight <= ALIKE or found.correlation <= WEAK_MATCH:
            return False
        length = np.median(self.gaps(found.warp, affine)[self.counts])
        return bool(length < IDLE_LENGTH * self._reference.resolution or any(self._gains(affine)))

    def signs_of_deformation(self, affine: np.ndarray, is_alike: bool) -> int:
        """One if it gains more than chance can, and one if it is found both ways."""
        reference = self._reference
        found = reference.found
        gains = self._agreement - found.matcher.agreement(found.depth, Warp(affine))
        gains = reference.blocks.smoothed(gains, GAIN_WINDOW)[self.counts]
        length = self.gaps(found.warp, affine)[self.counts].mean()
        round_trip = max(np.median(reference.round_trip[self.counts]), reference.resolution)
        has_gained = np.mean(gains > SURE_GAIN) > GAINING_SHARE
        if not has_gained:
            slightly, clearly = self._gains(affine)
            has_gained = clearly or (slightly and is_alike and found.correlation > NOISY_MATCH)
        is_repeatable = length > REPEATABLE * round_trip
        return int(has_gained) + int(is_repeatable)


def _by_information_alone(
    information: MutualInformation, pose: np.ndarray, matches: BlockMatches, voxel_size: float
) -> Model:
    """It is confirmed if it is beyond chance, and each half of the image has about that peak."""
    spread = matches.spread(pose, information.poses_of_halves(pose))
    do_halves_agree = spread[matches.counts].mean() < HALVES_AGREEING * voxel_size
    is_confirmed = bool(do_halves_agree and information.evidence(pose) > LEAST_EVIDENCE)
    return Model("rigid", Warp(pose), is_confirmed, (pose,), spread, False, information)


def simplest_model(pair: PairSearch, reference: Reference, is_said_rigid: bool) -> Model:
    """One sign of a deformation makes the model deformable, and two rule out the simpler ones.

    Between like contrasts the search is seldom misled, so one sign is enough for that.
    """
    found = reference.found
    deformable = Model("deformable", found.warp, reference.is_confirmed)
    matches = BlockMatches(pair, reference)
    if matches.counts.sum() < LEAST_BLOCKS:
        return deformable
    affine = matches.fit(is_rigid=False)
    is_alike = matches.are_alike(affine)
    n_signs = matches.signs_of_deformation(affine, is_alike)
    surely_deforms = n_signs + is_alike >= 2
    if surely_deforms and not is_said_rigid:
        return deformable

    correlation = matches.correlation
    rigid = matches.fit(is_rigid=True)
    is_rigid = is_said_rigid or not reference.is_confirmed
    gain = correlation(Warp(affine)) - correlation(Warp(rigid))
    is_rigid = is_rigid or gain < AFFINE_GAIN * correlation(found.warp)
    by_blocks = rigid if is_rigid else affine
    information = MutualInformation(pair)
    by_information = information.best_poses([reference.start, by_blocks], is_rigid)
    stands_out = information.surroundings(by_information[0]) < MOST_SURROUNDINGS
    if not (stands_out or reference.is_confirmed):
        return deformable
    if not stands_out or correlation(Warp(by_blocks)) > SOLID:
        least = CREDIBLE * correlation(Warp(by_blocks))
        by_information = [pose for pose in by_information if correlation(Warp(pose)) > least]
    if not reference.is_confirmed:
        if not by_information:
            return deformable
        # Neither fit is sure by itself, but they would not meet by chance.
        voxel_size = pair.sizes[found.start_depth]
        gap = matches.gaps(Warp(by_blocks), by_information[0])[matches.counts].mean()
        significance = found.matcher.significance(found.start_depth, Warp(by_blocks))
        if gap > AGREEING * voxel_size or significance < LEAST_SIGNIFICANCE:
            return _by_information_alone(information, by_information[0], matches, voxel_size)
    fits = by_blocks, *by_information[:1]
    uncertainty = matches.uncertainty(fits, is_rigid)
    warp = Warp(np.mean(fits, axis=0))
    if is_said_rigid:
        return Model("rigid", warp, True, fits, uncertainty, may_deform=surely_deforms)
    enough = INFORMATION_GAIN * information.merit(Warp(fits[-1]))
    if is_alike and information.merit(found.warp) > enough:
        return deformable
    if n_signs and reference.is_confirmed:
        return deformable._replace(fits=fits, uncertainty=uncertainty)
    return Model("rigid" if is_rigid else "affine", warp, True, fits, uncertainty)
