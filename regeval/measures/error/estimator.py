"""The error of a field, as a weighted mean of two estimates.

One is the distance to a reference: a registration by block matching that has not seen the field.
It exposes a field that bends to fit, but is no better than that search. The other is the residual:
what block matching still finds after the field. It counts where the field, so corrected, matches
the images as well as the reference does.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from regeval.measures.error.pyramid import Image, build_pyramid
from regeval.measures.error.reference import (
    RESOLUTION,
    WINDOW,
    PairSearch,
    Reference,
    resolvable,
    sampled,
)
from regeval.measures.error.result import ErrorMap, Samples
from regeval.measures.error.search import GOOD_MATCH, Found
from regeval.measures.error.warp import Warp
from regeval.warps.fields import transformed
from regeval.warps.resample import linear, nearest

MOST_RESIDUAL_WEIGHT = 0.7  # since a field that bends to fit leaves none
GAIN_WIDTH = 0.025  # the gain in correlation that shifts the odds by a factor of e
UNLIKE = 0.06  # the gain that is asked between unlike contrasts, where a bent field gains by chance
DECORRELATED = 0.035  # like contrasts that match weakly, as speckle does, mislead the search
LONGEST_ROUND_TRIP = 4  # voxels of the backward search; a longer one is no more lost
HIGH_UNCERTAINTIES = 2.0  # `error_high` lies this many uncertainties,
HIGH_FLOOR = 2.5  # and this many resolutions, above the larger estimate
NO_MATCH = (
    "no consistent match was found within {reach:.0f} mm: the error is larger than that, or the "
    "images have too little in common"
)


def _residual(pair: PairSearch, found: Found, matches: np.ndarray) -> tuple[Warp, np.ndarray]:
    """What is left after the finest level's `matches`, and the blocks' agreement then."""
    places = pair.in_moving(matches)
    values = linear(pair.moving.values, places, extend=True)
    level = pair.matcher.fixed[0]
    warped = Image(values, linear(pair.moving.weights, places), level.spacing)
    pyramid = build_pyramid(warped, pair.sizes[: found.start_depth + 1])
    to_warped = np.diag([*1 / level.strides, 1])
    matcher = replace(found.matcher, moving=pyramid, to_moving=to_warped)
    identity = Warp(np.eye(len(to_warped)))
    residual = matcher.descend(identity, found.start_depth, found.depth, n_steps=1)
    return residual, matcher.agreement(found.depth, residual)


def _uncertainty(pair: PairSearch, reference: Reference) -> np.ndarray:
    """Each block's uncertainty in mm: the reference's half of the round trip's error."""
    coarse = pair.matcher.fixed[reference.found.start_depth].voxel_size
    # The backward search is coarser, and is allowed its rounding.
    excess = np.clip(reference.round_trip - RESOLUTION * coarse, 0, LONGEST_ROUND_TRIP * coarse)
    return np.hypot(reference.blocks.smoothed(excess, 1) / 2, reference.resolution)


def _residual_weight(pair: PairSearch, reference: Reference, agreement: np.ndarray) -> np.ndarray:
    """Each block's weight for the residual, after which the images have this `agreement`."""
    gain = agreement - reference.agreement
    in_foreground = pair.in_foreground(reference.blocks.centres())
    overall_gain = np.average(gain, weights=in_foreground + 1e-6)
    matcher = reference.found.matcher
    alike = matcher.gradient_weight
    head_start = alike * DECORRELATED * np.log(matcher.stiffness) - (1 - alike) * UNLIKE
    return MOST_RESIDUAL_WEIGHT * expit(((gain + overall_gain) / 2 + head_start) / GAIN_WIDTH)


class ErrorEstimator(PairSearch):
    """Searches one pair once, and then judges any number of fields, each by itself."""

    def estimate(self, field: np.ndarray) -> ErrorMap:
        """`field` (*grid, ndim) has pull displacements in the fixed image's voxels, or NaN."""
        if self.obstacle:
            return ErrorMap(self.foreground, np.nan, reason=self.obstacle)
        points, vectors = sampled(field, self.matcher.fixed[0].strides)
        is_known = np.isfinite(vectors).all(axis=-1)
        if not is_known.any():
            return ErrorMap(self.foreground, np.nan, reason="the field holds nothing but NaN")
        reference = self.reference_for(field)
        if reference is None:
            return ErrorMap(self.foreground, np.nan, reason="the images do not overlap")
        if not reference.is_confirmed and reference.found.correlation >= GOOD_MATCH:
            return ErrorMap(self.foreground, np.nan, reason="the images match in too many ways")
        if not reference.is_confirmed:
            reason = NO_MATCH.format(reach=self.reach)
            return ErrorMap(self.foreground, np.nan, reason=reason, exceeds=self.reach)

        found, blocks = reference.found, reference.blocks
        expected = found.warp(points)
        matches = np.where(is_known[..., None], points + vectors, expected)
        residual, agreement = _residual(self, found, matches)
        agreement = blocks.smoothed(agreement, WINDOW)
        resolution = reference.resolution
        uncertainty = _uncertainty(self, reference)
        weight = _residual_weight(self, reference, agreement)
        surplus = np.maximum(agreement, reference.agreement) - reference.least_agreement
        by_block = np.stack([weight, uncertainty, surplus], axis=-1, dtype=np.float32)
        weight, uncertainty, surplus = np.moveaxis(blocks.interpolate(by_block, points), -1, 0)

        spacing = self.matcher.fixed[0].spacing
        distance = self.millimetres(resolvable(matches - expected, spacing))
        left = self.millimetres(resolvable(residual(points) - points, spacing))
        error = weight * np.hypot(left, uncertainty) + (1 - weight) * distance
        unsmoothed = self.millimetres(matches - expected)
        error_high = np.maximum(error, unsmoothed) + HIGH_UNCERTAINTIES * uncertainty
        error_high += HIGH_FLOOR * resolution
        is_judged = is_known & (surplus > 0) & self.is_covered(expected)
        is_judged &= nearest(self.is_seen, points)
        # Beyond the overlap a search may still find something, but not both ways.
        is_sure = uncertainty < 2 * resolution
        is_judged &= is_sure | self.is_covered(transformed(points, found.warp.pose))
        if not is_judged.any():
            return ErrorMap(self.foreground, resolution, reason="no part of the images matches")
        samples = Samples(self.matcher.fixed[0].strides, error, error_high, uncertainty, is_judged)
        return ErrorMap(self.foreground, resolution, samples)
