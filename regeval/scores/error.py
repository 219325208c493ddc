"""The estimated error of one field: its maps, their summary over a mask, and a verdict.

One is the distance to a reference: a registration by block matching that has not seen the field.
It exposes a field that bends to fit, but is no better than that search. The other is the residual:
what block matching still finds after the field. It counts where the field, so corrected, matches
the images as well as the reference does.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from regeval.matching.matcher import Warp
from regeval.matching.pyramid import UnitImage, build_pyramid
from regeval.matching.search import (
    GOOD_MATCH,
    RESOLUTION,
    WINDOW,
    Found,
    PairSearch,
    Reference,
    resolvable,
    sampled,
)
from regeval.scores.outcome import NO_MATCH, NOTHING_JUDGED, ErrorSummary, WorstPlace
from regeval.stack.grid import Grid
from regeval.warps.fields import transformed
from regeval.warps.resample import linear, nearest

LEAST_SAMPLES = 200  # a mask with fewer on the lattice is summed over its every voxel
SLACK = 0.12  # the relative error of a case's mean that its bounds allow for

MOST_RESIDUAL_WEIGHT = 0.7  # since a field that bends to fit leaves none
GAIN_WIDTH = 0.025  # the gain in correlation that shifts the odds by a factor of e
UNLIKE = 0.06  # the gain that is asked between unlike contrasts, where a bent field gains by chance
DECORRELATED = 0.035  # like contrasts that match weakly, as speckle does, mislead the search
LONGEST_ROUND_TRIP = 4  # voxels of the backward search; a longer one is no more lost
HIGH_UNCERTAINTIES = 2.0  # `error_high` lies this many uncertainties,
HIGH_FLOOR = 2.5  # and this many resolutions, above the larger estimate


class ErrorSamples(NamedTuple):
    """At every `strides`-th voxel. `uncertainty` is that of the match itself, in mm."""

    strides: np.ndarray
    error: np.ndarray
    error_high: np.ndarray
    uncertainty: np.ndarray
    is_judged: np.ndarray


@dataclass(frozen=True, eq=False)
class ErrorMap:
    """Lengths are in millimetres. `resolution` is the least error that can be told from zero.

    Without `samples` there is no estimate, and `reason` says why.
    """

    foreground: np.ndarray
    resolution: float
    samples: ErrorSamples | None = None
    reason: str = ""

    @cached_property
    def error(self) -> np.ndarray:
        """On the fixed grid; NaN where the images cannot tell."""
        return self._on_the_grid("error")

    @cached_property
    def error_high(self) -> np.ndarray:
        """A bound that is meant to hold at nine points in ten."""
        return self._on_the_grid("error_high")

    def _on_the_grid(self, name: str) -> np.ndarray:
        shape = self.foreground.shape
        if self.samples is None:
            return np.full(shape, np.nan, np.float32)
        layers = np.stack([getattr(self.samples, name), self.samples.is_judged], -1, dtype="f4")
        if layers.shape[:-1] != shape:
            places = Grid.unplaced(shape).indices() / self.samples.strides.astype(np.float32)
            layers = linear(layers, places, extend=True)
        return np.where(layers[..., 1] > 0.5, layers[..., 0], np.float32(np.nan))

    def summary(self, inside: np.ndarray | None = None) -> ErrorSummary:
        """Over a mask on the fixed grid, or else over the fixed image's foreground."""
        if self.samples is None:
            return ErrorSummary(reason=self.reason)
        inside = self.foreground if inside is None else np.asarray(inside, bool)
        strides = self.samples.strides
        chosen = np.nonzero(inside[tuple(slice(None, None, stride) for stride in strides)])
        if len(chosen[0]) < LEAST_SAMPLES:
            nearest = np.rint(np.argwhere(inside) / strides).astype(int)
            chosen = tuple(np.minimum(nearest, np.array(self.samples.error.shape) - 1).T)
        is_judged = self.samples.is_judged[chosen]
        if not is_judged.any():
            return ErrorSummary(reason=NOTHING_JUDGED)
        error = self.samples.error[chosen][is_judged].astype(float)
        uncertainty = self.samples.uncertainty[chosen][is_judged]
        # The match's uncertainty is independent of the field's error, so they add as squares.
        low = (1 - SLACK) * np.sqrt(np.maximum(error**2 - uncertainty**2, 0)).mean()
        high = (1 + SLACK) * np.hypot(error, uncertainty).mean() + self.resolution
        voxel = np.transpose(chosen)[is_judged][error.argmax()] * strides
        least = float((error - 2 * uncertainty).max())
        worst = WorstPlace(float(error.max()), least, tuple(voxel.tolist()))
        means = map(float, (error.mean(), low, high, is_judged.mean()))
        return ErrorSummary(*means, worst, "deformable")


def _residual(pair: PairSearch, found: Found, matches: np.ndarray) -> tuple[Warp, np.ndarray]:
    """What is left after the finest level's `matches`, and the blocks' agreement then."""
    places = pair.in_moving(matches)
    values = linear(pair.moving.values, places, extend=True)
    level = pair.matcher.fixed[0]
    warped = UnitImage(values, linear(pair.moving.weights, places), level.spacing)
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

    def __init__(
        self,
        fixed: np.ndarray,
        fixed_grid: Grid,
        moving: np.ndarray,
        moving_grid: Grid,
        *,
        rigid: bool = False,
    ) -> None:
        super().__init__(fixed, fixed_grid, moving, moving_grid)
        self.rigid = rigid

    def estimate(
        self, field: np.ndarray, mask: np.ndarray | None = None, *, is_own: bool = False
    ) -> ErrorMap:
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
            return ErrorMap(self.foreground, np.nan, reason=NO_MATCH)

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
        samples = ErrorSamples(
            self.matcher.fixed[0].strides, error, error_high, uncertainty, is_judged
        )
        return ErrorMap(self.foreground, resolution, samples)
