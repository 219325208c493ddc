"""How far a field lies from each witness: an alignment that the images do not refute.

The distance to an alignment that has not seen the field exposes a field that bends to fit, but is
no better than that alignment. So where the anatomy deforms, the residual counts too: what block
matching still finds after the field.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from regeval.engine.cache import digest
from regeval.matching.matcher import Blocks, Warp
from regeval.matching.pyramid import UnitImage, build_pyramid
from regeval.matching.rivals import Rivals, find_rivals, matches_better_mirrored
from regeval.matching.search import RESOLUTION, THICK, WINDOW, PairSearch, Reference, resolvable
from regeval.matching.simplest import simplest_model
from regeval.scores.error_map import ErrorSamples
from regeval.scores.outcome import AMBIGUOUS, ONE_WITNESS
from regeval.stack.grid import Grid
from regeval.warps.fields import transformed
from regeval.warps.jacobian import central_determinant
from regeval.warps.resample import linear, nearest

# The residual's share in the estimate.
MOST_RESIDUAL_WEIGHT = 0.7  # since a field that bends to fit leaves none
GAIN_WIDTH = 0.025  # the gain in correlation that shifts the odds by a factor of e
UNLIKE = 0.06  # the gain that is asked between unlike contrasts, where a bent field gains by chance
DECORRELATED = 0.035  # like contrasts that match weakly, as speckle does, mislead the search

# The bounds.
LONGEST_ROUND_TRIP = 4  # voxels of the backward search; a longer one is no more lost
SLACK = 0.12  # the relative error of a distance that its bounds allow for
FAR_SLACK = 0.35  # that of a long one, if the anatomy may deform further than was found
POSE_FLOOR = 0.4  # resolutions: a pose is fitted to all the blocks, and so is finer than one
EDGE_SHARE = 0.5  # of the way to the neighbouring blocks' matches, which may be the true ones
POOR_MATCH = 2  # `error_high` grows by this share where the field matches nothing
MOST_UNSEEN = 6  # resolutions: a longer error explains a poor match by itself
SURE_SHORTFALL = 0.15  # in local correlation, for a place to be surely off


class Witness(NamedTuple):
    """The field's distance from it, and its own uncertainty, in mm at each point.

    If it `is_pose`, its error is alike everywhere, and does not average out in a mean.
    """

    distance: np.ndarray
    uncertainty: np.ndarray | float = 0.0
    is_pose: bool = True

    def low(self) -> np.ndarray:
        """Its error is independent of the field's, so the two add as squares."""
        doubt = (2 if self.is_pose else 1) * self.uncertainty
        return (1 - SLACK) * np.sqrt(np.maximum(self.distance**2 - doubt**2, 0))

    def high(self, floor: float, far_slack: float) -> np.ndarray:
        nearby = (1 + SLACK) * np.hypot(self.distance, self.uncertainty) + floor
        return np.maximum(nearby, (1 + far_slack) * self.distance)

    def least(self) -> np.ndarray:
        """At one point, where nothing averages out."""
        return np.maximum(self.distance - 2 * self.uncertainty, 0)


def _determinants(vectors: np.ndarray) -> np.ndarray:
    """A volume of one slice has nothing to differentiate across that, so the slice is doubled."""
    shape = vectors.shape[:-1]
    doubled = np.broadcast_to(vectors, (*np.maximum(shape, 2), len(shape)))
    whole = vectors if doubled.shape == vectors.shape else doubled.copy()
    return central_determinant(whole)[tuple(map(slice, shape))]


class Alignment:
    """What the images say after one search, at the points of its finest level."""

    def __init__(self, pair: PairSearch, reference: Reference, is_said_rigid: bool) -> None:
        self.pair = pair
        self.reference = reference
        self.model = simplest_model(pair, reference, is_said_rigid)
        self._blocks = reference.blocks
        self._floor = reference.resolution * (1 if self.model.name == "deformable" else POSE_FLOOR)
        self._far_slack = 0 if is_said_rigid else FAR_SLACK
        self._key = reference.start, is_said_rigid

    def _searched(self, search: Callable[..., Any], *arguments: Any, key: object = None) -> Any:
        """What a further search finds is kept with the pair's others, and so is found only once."""
        name = digest(search.__name__, self._key, key).encode()
        if name not in self.pair.searches:
            self.pair.searches[name] = search(self.pair, self.reference, *arguments)
        return self.pair.searches[name]

    @property
    def is_mirrored(self) -> bool:
        return not self.model.information and self._searched(matches_better_mirrored)

    @cached_property
    def _points(self) -> np.ndarray:
        level = self.pair.matcher.fixed[0]
        return Grid.unplaced(level.shape).indices() * level.strides.astype(np.float32)

    def _at_points(self, *by_block: np.ndarray) -> np.ndarray:
        stacked = np.stack(by_block, axis=-1, dtype=np.float32)
        return np.moveaxis(self._blocks.interpolate(stacked, self._points), -1, 0)

    def _agreement_of(self, warp: Warp) -> np.ndarray:
        found = self.reference.found
        return found.matcher.agreement(found.depth, warp)

    @cached_property
    def _best_agreement(self) -> np.ndarray:
        return self._agreement_of(self.model.warp)

    @cached_property
    def _uncertainty(self) -> np.ndarray:
        """Of the search, in mm: its half of the round trip's error."""
        reference = self.reference
        coarse = self.pair.matcher.fixed[reference.found.start_depth].voxel_size
        # The backward search is coarser, and is allowed its rounding.
        excess = np.clip(reference.round_trip - RESOLUTION * coarse, 0, LONGEST_ROUND_TRIP * coarse)
        return self._at_points(
            np.hypot(self._blocks.smoothed(excess, 1) / 2, reference.resolution)
        )[0]

    def _residual(self, matches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The vectors that are left after the `matches`, and the blocks' agreement then."""
        pair, found = self.pair, self.reference.found
        places = pair.in_moving(matches)
        values = linear(pair.moving.values, places, extend=True)
        level = pair.matcher.fixed[0]
        warped = UnitImage(values, linear(pair.moving.weights, places), level.spacing)
        pyramid = build_pyramid(warped, pair.sizes[: found.start_depth + 1])
        to_warped = np.diag([*1 / level.strides, 1])
        matcher = replace(found.matcher, moving=pyramid, to_moving=to_warped)
        identity = Warp(np.eye(len(to_warped)))
        residual = matcher.descend(identity, found.start_depth, found.depth, n_steps=1)
        agreement = self._blocks.smoothed(matcher.agreement(found.depth, residual), WINDOW)
        return residual(self._points) - self._points, agreement

    def _residual_weight(self, agreement: np.ndarray) -> np.ndarray:
        """Each block's weight for the residual, after which the images have this `agreement`."""
        gain = agreement - self.reference.agreement
        in_foreground = self.pair.in_foreground(self._blocks.centres())
        overall_gain = np.average(gain, weights=in_foreground + 1e-6)
        matcher = self.reference.found.matcher
        alike = matcher.gradient_weight
        head_start = alike * DECORRELATED * np.log(matcher.stiffness) - (1 - alike) * UNLIKE
        return MOST_RESIDUAL_WEIGHT * expit(((gain + overall_gain) / 2 + head_start) / GAIN_WIDTH)

    def _blended(self, matches: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weighted mean of the residual and the `gaps` to the search, and where it holds."""
        pair, reference = self.pair, self.reference
        left, agreement = self._residual(matches)
        surplus = np.maximum(agreement, reference.agreement) - reference.least_agreement
        weight, surplus = self._at_points(self._residual_weight(agreement), surplus)
        spacing = pair.matcher.fixed[0].spacing
        left, distance = (pair.millimetres(resolvable(one, spacing)) for one in (left, gaps))
        error = weight * np.hypot(left, self._uncertainty) + (1 - weight) * distance
        # Beyond the overlap a search may still find something, but not both ways.
        is_sure = self._uncertainty < 2 * reference.resolution
        is_within = pair.is_covered(transformed(self._points, reference.found.warp.pose))
        return error, (surplus > 0) & (is_sure | is_within)

    def _to_the_neighbours(self, field: Warp) -> np.ndarray:
        """Where motion changes abruptly, a block's true match may be that of a neighbour.

        Returns how much further the field lies from those one block away, on average, and how far
        from the furthest of those two blocks away.
        """
        warp = self.reference.found.warp
        centres = self._blocks.centres()
        matches = field(centres)
        spacing = self.pair.matcher.fixed[0].spacing
        is_thin = spacing <= THICK * spacing.min()
        steps = np.concatenate([np.diag(self._blocks.step), -np.diag(self._blocks.step)])

        def distance(step: np.ndarray) -> np.ndarray:
            theirs = warp(centres + step) - (warp.pose[:-1, :-1] @ step).astype(np.float32)
            return self.pair.millimetres((matches - theirs) * is_thin)

        nearby = np.mean([distance(step) for step in steps], axis=0)
        further = np.sqrt(np.maximum(nearby**2 - distance(0 * steps[0]) ** 2, 0))
        return self._at_points(further, np.max([distance(2 * step) for step in steps], axis=0))

    def _evidence(self, field: Warp) -> np.ndarray:
        """The best match's agreement, the field's shortfall from that, and how poor the field's is.

        The last runs from 0, where it is as usual in the foreground, to 1, where there is none.
        If NMI alone has found the match, it is asked instead, of the whole image.
        """
        if information := self.model.information:
            share = information.merit(field) / information.merit(self.model.warp)
            return self._at_points(*(np.full(self._blocks.shape, one) for one in (1, 1 - share, 0)))
        agreement = self._agreement_of(field)
        local = self._blocks.smoothed(agreement, 0.5)
        usual = np.average(local, weights=self.pair.in_foreground(self._blocks.centres()) + 1e-6)
        poorness = np.clip(1 - local / max(usual, self.reference.least_agreement.min()), 0, 1)
        shortfall = self._blocks.smoothed(self._best_agreement - agreement, 1)
        return self._at_points(self._best_agreement, shortfall, poorness)

    def samples(self, vectors: np.ndarray) -> ErrorSamples:
        """Of a field that has these `vectors` at the points, or NaN."""
        pair, reference, model, points = self.pair, self.reference, self.model, self._points
        expected = model.warp(points)
        is_known = np.isfinite(vectors).all(axis=-1)
        matches = np.where(is_known[..., None], points + vectors, expected)
        strides = pair.matcher.fixed[0].strides.astype(np.float32)
        lattice = Blocks(np.ones(len(strides), int), points.shape[:-1], 0 * strides, strides)
        field = Warp(np.eye(len(strides) + 1), lattice, matches - points)
        agreement, shortfall, poorness = self._evidence(field)

        fits = [Witness(pair.millimetres(matches - transformed(points, one))) for one in model.fits]
        if model.uncertainty is not None:
            to_their_mean = matches - transformed(points, np.mean(model.fits, axis=0))
            fits.append(
                Witness(pair.millimetres(to_their_mean), *self._at_points(model.uncertainty))
            )
        gaps = matches - reference.found.warp(points)
        search = Witness(pair.millimetres(gaps), self._uncertainty, is_pose=False)
        if model.name == "deformable":
            blended, is_telling = self._blended(matches, gaps)
            further, furthest = self._to_the_neighbours(field)
            error = np.hypot(blended, EDGE_SHARE * further)
            against_a_pass = [search, search._replace(distance=error)]
            against_a_fail = [search, search._replace(distance=blended), *fits]
        else:
            furthest = fits[-1].distance
            spacing = pair.matcher.fixed[0].spacing
            error = pair.millimetres(resolvable(matches - expected, spacing))
            (surplus,) = self._at_points(reference.agreement - reference.least_agreement)
            is_telling = (surplus > 0) | (not model.may_deform)
            against_a_pass = [*fits, search] if model.may_deform else fits
            against_a_fail = [*against_a_pass, fits[-1]._replace(distance=error)]

        reaches = [np.maximum(one.distance, furthest) + one.uncertainty for one in against_a_pass]
        reach = np.max(reaches, axis=0) + reference.resolution
        unseen = POOR_MATCH * poorness * np.minimum(reach, MOST_UNSEEN * reference.resolution)
        least = np.min([one.least() for one in against_a_fail], axis=0)
        determinants = _determinants((matches - points) / strides)
        is_seen = nearest(pair.is_seen, points) & pair.is_covered(expected)
        return ErrorSamples(
            matches=matches,
            error=error,
            error_high=reach + unseen,
            least=least * (shortfall > SURE_SHORTFALL),
            lows=np.stack([one.low() for one in against_a_fail], axis=-1),
            highs=np.stack(
                [one.high(self._floor, self._far_slack) for one in against_a_pass], axis=-1
            ),
            agreement=agreement,
            shortfall=shortfall,
            is_folded=determinants * np.linalg.det(model.warp.pose) <= 0,
            is_judged=is_known & is_telling & is_seen,
        )

    def _rival_witnesses(
        self, rivals: Rivals, matches: np.ndarray, voxels: np.ndarray
    ) -> list[Witness]:
        """The best rival, and the one that lies nearest to a field with these `matches`."""
        warp = self.model.warp
        voxels = voxels.astype(np.float32)
        offset = np.linalg.solve(warp.pose[:-1, :-1], (matches - warp(voxels)).mean(axis=0))
        nearest_shift = rivals.shifts[self.pair.millimetres(rivals.shifts - offset).argmin()]
        gaps = (matches - warp(voxels + shift) for shift in (rivals.shifts[0], nearest_shift))
        return [Witness(self.pair.millimetres(one), rivals.voxel_size) for one in gaps]

    def search_within(
        self, inside: np.ndarray, samples: ErrorSamples, voxels: np.ndarray
    ) -> tuple[ErrorSamples, str]:
        """A region's rival match replaces the witnesses if it is better, and else joins them."""
        if self.model.information:  # the rivals are found by the descriptors, which have failed
            return samples, ONE_WITNESS
        if not self.model.may_deform:  # a part of a rigid body cannot move by itself
            inside = self.pair.anatomy
        rivals = self._searched(find_rivals, self.model.warp, inside, key=np.packbits(inside))
        if rivals is None:
            return samples, ""
        best, closest = self._rival_witnesses(rivals, samples.matches, voxels)
        high = best.high(self._floor, self._far_slack)
        if not rivals.is_better:
            joined = samples._replace(
                least=np.minimum(samples.least, closest.least()),
                lows=np.column_stack([samples.lows, closest.low()]),
                highs=np.column_stack([samples.highs, high]),
            )
            return joined, AMBIGUOUS
        replaced = samples._replace(
            error=best.distance,
            error_high=best.distance + 2 * rivals.voxel_size,
            least=best.least(),
            lows=best.low()[:, None],
            highs=high[:, None],
            shortfall=np.ones_like(best.distance),
        )
        return replaced, ""
