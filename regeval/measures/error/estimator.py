"""The error of a field, as a weighted mean of two estimates.

One is the distance to a reference: a registration by block matching that has not seen the field.
It exposes a field that bends to fit, but is no better than that search. The other is the residual:
what block matching still finds after the field. It counts where the field, so corrected, matches
the images as well as the reference does.
"""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from regeval.core.grid import Grid
from regeval.errors import InputError
from regeval.measures.error.matcher import GLOBAL_REACH, Matcher
from regeval.measures.error.pyramid import (
    Image,
    build_pyramid,
    has_structure,
    nominal,
    on_unit_scale,
    voxel_sizes,
    without_apertures,
)
from regeval.measures.error.result import ErrorMap, Samples
from regeval.measures.error.search import GOOD_MATCH, Found, round_trip_error, search, significance
from regeval.measures.error.warp import Blocks, Warp, fit_affine
from regeval.warps.fields import transformed, voxel_map
from regeval.warps.resample import linear, nearest
from regeval.warps.smoothing import smoothed_along

LEAST_SIDE = 16  # voxels, along two axes
LEAST_OVERLAP = 0.02  # of the fixed image's foreground
RESOLUTION = 0.25  # of a working voxel
CONSISTENT = 1.5  # voxels of the backward search: a round trip that ends nearer confirms a match
LEAST_CONSISTENT = 0.2  # the share of round trips that must
SIGNIFICANT = 10  # standard deviations; unrelated images reached 8
OUTSTANDING = 16  # a match that stands out this far needs no round trip
LEAST_AGREEMENT = 0.08  # where neither match correlates better, the images cannot tell
LEAST_IN_NOISE = 0.3  # the same where the fixed image looks like noise, which fits by chance
WINDOW = 3  # blocks, over which the two estimates are weighed
MOST_RESIDUAL_WEIGHT = 0.7  # since a field that bends to fit leaves none
GAIN_WIDTH = 0.025  # the gain in correlation that shifts the odds by a factor of e
UNLIKE = 0.06  # the gain that is asked between unlike contrasts, where a bent field gains by chance
DECORRELATED = 0.035  # like contrasts that match weakly, as speckle does, mislead the search
LONGEST_ROUND_TRIP = 4  # voxels of the backward search; a longer one is no more lost
HIGH_UNCERTAINTIES = 2.0  # `error_high` lies this many uncertainties,
HIGH_FLOOR = 2.5  # and this many resolutions, above the larger estimate
THICK = 2  # a slice is thick beyond this many times the finest spacing
ACROSS_SLICES = 3  # mm of in-plane smoothing, for each millimetre that it is thicker than that
NO_MATCH = (
    "no consistent match was found within {reach:.0f} mm: the error is larger than that, or the "
    "images have too little in common"
)


class Reference(NamedTuple):
    """A search from `start`. The arrays are by block, and `round_trip` is in millimetres."""

    start: np.ndarray
    found: Found
    blocks: Blocks
    agreement: np.ndarray
    round_trip: np.ndarray
    least_agreement: np.ndarray
    is_confirmed: bool


def _is_confirmed(found: Found, consistent_share: float) -> bool:
    """Any two images match somehow, and by chance even consistently."""
    is_consistent = consistent_share >= LEAST_CONSISTENT
    if is_consistent and found.correlation >= GOOD_MATCH:
        return True
    return significance(found) >= (SIGNIFICANT if is_consistent else OUTSTANDING)


def _obstacle(image: Image | None, side: str) -> str:
    """Why an image cannot be matched, if so."""
    if image is None:
        return f"the {side} image is blank or constant"
    if sorted(image.values.shape)[-2] < LEAST_SIDE:
        return f"the {side} image is too small to match"
    return "" if has_structure(image) else f"the {side} image shows nothing but noise"


class ErrorEstimator:
    """Searches one pair once, and then judges any number of fields, each by itself."""

    def __init__(
        self, fixed: np.ndarray, fixed_grid: Grid, moving: np.ndarray, moving_grid: Grid
    ) -> None:
        self._grid = fixed_grid
        fixed_image, self._foreground = on_unit_scale(fixed, fixed_grid.spacing)
        moving_image, _ = on_unit_scale(moving, moving_grid.spacing)
        self._reason = _obstacle(fixed_image, "fixed") or _obstacle(moving_image, "moving")
        try:
            to_moving = voxel_map(fixed_grid, moving_grid, "the moving image")
        except InputError as error:
            self._reason = str(error)
        if self._reason or fixed_image is None or moving_image is None:
            return
        # An image without orientation metadata takes its voxel size from the other.
        steps = np.linalg.inv(to_moving)[:-1, :-1] * fixed_grid.spacing[:, None]
        moving_image = moving_image._replace(spacing=nominal(np.linalg.norm(steps, axis=0)))
        fixed_image, moving_image = without_apertures(fixed_image, moving_image, to_moving)
        self._sizes = voxel_sizes(fixed_image, moving_image.spacing.min())
        fixed_levels = build_pyramid(fixed_image, self._sizes)
        moving_levels = build_pyramid(moving_image, self._sizes)
        self._matcher = Matcher(fixed_levels, moving_levels, to_moving)
        self._moving = moving_image.at_voxel_size(self._sizes[0])
        self._is_seen = fixed_image.weights > 0
        self._reference = self._reference_from(np.eye(len(to_moving)))

    def _millimetres(self, vectors: np.ndarray) -> np.ndarray:
        world = vectors @ self._grid.affine[:3, : self._grid.ndim].T.astype(np.float32)
        return np.sqrt(np.einsum("...i,...i", world, world))

    def _resolvable(self, differences: np.ndarray) -> np.ndarray:
        """Vectors on the finest level, with the part across thick slices smoothed in the plane.

        Where anatomy passes from one thick slice to the next, a right field may jump by that
        thickness within a few pixels. Only a broad difference across slices shows an error.
        """
        spacing = self._matcher.fixed[0].spacing
        excess = spacing - THICK * spacing.min()
        components = list(np.moveaxis(differences, -1, 0))
        for across, along in product(np.flatnonzero(excess > 0), np.flatnonzero(excess <= 0)):
            width = ACROSS_SLICES * excess[across] / spacing[along]
            component = np.ascontiguousarray(components[across])
            components[across] = smoothed_along(component, int(along), width, edge="symmetric")
        return np.stack(components, axis=-1)

    def _in_moving(self, matches: np.ndarray) -> np.ndarray:
        """Points in the fixed image's voxels, as voxels of the moving image's working copy."""
        strides = self._matcher.moving[0].strides.astype(np.float32)
        return transformed(matches, self._matcher.to_moving) / strides

    def _is_covered(self, matches: np.ndarray) -> np.ndarray:
        return nearest(self._moving.weights, self._in_moving(matches)) > 0.5

    def _in_foreground(self, points: np.ndarray) -> np.ndarray:
        return nearest(self._foreground, np.minimum(points, np.array(self._grid.shape) - 1))

    def _reference_from(self, pose: np.ndarray) -> Reference | None:
        """None if the images do not overlap in that pose."""
        centres = Blocks.of(self._matcher.fixed[0]).centres()
        overlap = self._is_covered(transformed(centres, pose)).sum()
        if overlap <= LEAST_OVERLAP * self._in_foreground(centres).sum():
            return None
        found = search(self._matcher, pose)
        blocks = Blocks.of(self._matcher.fixed[found.depth])
        centres = blocks.centres()
        round_trip = self._millimetres(round_trip_error(self._matcher, pose, found, centres))
        counts = self._in_foreground(centres) & self._is_covered(found.warp(centres))
        is_consistent = round_trip < CONSISTENT * self._sizes[found.start_depth]
        share = float(is_consistent[counts].mean()) if counts.any() else 0.0
        agreement = blocks.smoothed(found.matcher.agreement(found.depth, found.warp), WINDOW)
        is_structured = blocks.means(self._matcher.fixed[found.depth].is_structured() * 1.0) > 0
        least = np.where(is_structured, LEAST_AGREEMENT, LEAST_IN_NOISE)
        is_confirmed = _is_confirmed(found, share)
        return Reference(pose, found, blocks, agreement, round_trip, least, is_confirmed)

    def _reference_for(self, field: np.ndarray) -> Reference | None:
        """The pair's; but if that is unconfirmed or far off, the field's pose is tried too."""
        strides = self._matcher.fixed[0].strides * Blocks.of(self._matcher.fixed[0]).size
        points, vectors = _sampled(field, strides)
        is_known = np.isfinite(vectors).all(axis=-1)
        matches = points + np.where(is_known[..., None], vectors, 0)
        pose = fit_affine(points, matches, is_known * (self._in_foreground(points) + 1e-3))
        first = self._reference
        if first is not None:
            is_confirmed = first.is_confirmed
            known_pose = first.found.warp.pose if is_confirmed else first.start
            gap = self._millimetres(transformed(points, pose) - transformed(points, known_pose))
            if gap.mean() < (0.5 * self._reach if is_confirmed else self._sizes[0]):
                return first
        is_sound = 0.01 < abs(np.linalg.det(pose)) < 100
        references = [one for one in (first, is_sound and self._reference_from(pose)) if one]
        return max(references, key=_merit, default=None)

    @property
    def _reach(self) -> float:
        return GLOBAL_REACH * float((self._grid.spacing * self._grid.shape).max())

    def _residual(self, found: Found, matches: np.ndarray) -> tuple[Warp, np.ndarray]:
        """What is left after the finest level's `matches`, and the blocks' agreement then."""
        places = self._in_moving(matches)
        values = linear(self._moving.values, places, extend=True)
        level = self._matcher.fixed[0]
        warped = Image(values, linear(self._moving.weights, places), level.spacing)
        pyramid = build_pyramid(warped, self._sizes[: found.start_depth + 1])
        to_warped = np.diag([*1 / level.strides, 1])
        matcher = replace(found.matcher, moving=pyramid, to_moving=to_warped)
        identity = Warp(np.eye(len(to_warped)))
        residual = matcher.descend(identity, found.start_depth, found.depth, n_steps=1)
        return residual, matcher.agreement(found.depth, residual)

    def _uncertainty(self, reference: Reference, resolution: float) -> np.ndarray:
        """Each block's uncertainty in mm: the reference's half of the round trip's error."""
        coarse = self._matcher.fixed[reference.found.start_depth].voxel_size
        # The backward search is coarser, and is allowed its rounding.
        excess = np.clip(reference.round_trip - RESOLUTION * coarse, 0, LONGEST_ROUND_TRIP * coarse)
        return np.hypot(reference.blocks.smoothed(excess, 1) / 2, resolution)

    def _residual_weight(self, reference: Reference, agreement: np.ndarray) -> np.ndarray:
        """Each block's weight for the residual, after which the images have this `agreement`."""
        gain = agreement - reference.agreement
        in_foreground = self._in_foreground(reference.blocks.centres())
        overall_gain = np.average(gain, weights=in_foreground + 1e-6)
        matcher = reference.found.matcher
        alike = matcher.gradient_weight
        head_start = alike * DECORRELATED * np.log(matcher.stiffness) - (1 - alike) * UNLIKE
        return MOST_RESIDUAL_WEIGHT * expit(((gain + overall_gain) / 2 + head_start) / GAIN_WIDTH)

    def estimate(self, field: np.ndarray) -> ErrorMap:
        """`field` (*grid, ndim) has pull displacements in the fixed image's voxels, or NaN."""
        if self._reason:
            return ErrorMap(self._foreground, np.nan, reason=self._reason)
        points, vectors = _sampled(field, self._matcher.fixed[0].strides)
        is_known = np.isfinite(vectors).all(axis=-1)
        if not is_known.any():
            return ErrorMap(self._foreground, np.nan, reason="the field holds nothing but NaN")
        reference = self._reference_for(field)
        if reference is None:
            return ErrorMap(self._foreground, np.nan, reason="the images do not overlap")
        if not reference.is_confirmed and reference.found.correlation >= GOOD_MATCH:
            return ErrorMap(self._foreground, np.nan, reason="the images match in too many ways")
        if not reference.is_confirmed:
            reason = NO_MATCH.format(reach=self._reach)
            return ErrorMap(self._foreground, np.nan, reason=reason, exceeds=self._reach)

        found, blocks = reference.found, reference.blocks
        expected = found.warp(points)
        matches = np.where(is_known[..., None], points + vectors, expected)
        residual, agreement = self._residual(found, matches)
        agreement = blocks.smoothed(agreement, WINDOW)
        resolution = RESOLUTION * self._matcher.fixed[found.depth].voxel_size
        uncertainty = self._uncertainty(reference, resolution)
        weight = self._residual_weight(reference, agreement)
        surplus = np.maximum(agreement, reference.agreement) - reference.least_agreement
        by_block = np.stack([weight, uncertainty, surplus], axis=-1, dtype=np.float32)
        weight, uncertainty, surplus = np.moveaxis(blocks.interpolate(by_block, points), -1, 0)

        distance = self._millimetres(self._resolvable(matches - expected))
        left = self._millimetres(self._resolvable(residual(points) - points))
        error = weight * np.hypot(left, uncertainty) + (1 - weight) * distance
        unsmoothed = self._millimetres(matches - expected)
        error_high = np.maximum(error, unsmoothed) + HIGH_UNCERTAINTIES * uncertainty
        error_high += HIGH_FLOOR * resolution
        is_judged = is_known & (surplus > 0) & self._is_covered(expected)
        is_judged &= nearest(self._is_seen, points)
        # Beyond the overlap a search may still find something, but not both ways.
        is_sure = uncertainty < 2 * resolution
        is_judged &= is_sure | self._is_covered(transformed(points, found.warp.pose))
        if not is_judged.any():
            return ErrorMap(self._foreground, resolution, reason="no part of the images matches")
        samples = Samples(self._matcher.fixed[0].strides, error, error_high, uncertainty, is_judged)
        return ErrorMap(self._foreground, resolution, samples)


def _sampled(field: np.ndarray, strides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices of every `strides`-th voxel, and the field there."""
    vectors = np.array(field[tuple(slice(None, None, one) for one in strides)], "f4", order="C")
    return Grid.unplaced(vectors.shape[:-1]).indices() * strides.astype(np.float32), vectors


def _merit(reference: Reference) -> tuple[bool, float]:
    return reference.is_confirmed, reference.found.correlation
