"""A pair's registration by block matching from several starts, and whether it can be believed."""

import math
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from regeval.errors import InputError
from regeval.matching.matcher import GLOBAL_REACH, Blocks, Matcher, Warp, fit_block_affine
from regeval.matching.pyramid import (
    Apertures,
    PyramidLevel,
    UnitImage,
    build_pyramid,
    has_structure,
    known_voxels,
    nominal,
    on_unit_scale,
    strides_for,
    voxel_sizes,
)
from regeval.stack.grid import Grid
from regeval.warps.fields import transformed, voxel_map
from regeval.warps.foreground import noisy_air
from regeval.warps.resample import nearest
from regeval.warps.smoothing import smoothed_along

# The search from several starts.
MOST_FOR_STARTS = {2: 200**2, 3: 64**3}  # voxels of the level on which the starts compete
MOST_FOR_POSES = {2: 200**2, 3: 36**3}
TURNS = np.radians(np.arange(-30, 31, 5))  # tried in a slice whose match is not good
GOOD_MATCH = 0.6  # a correlation of self-similarities
CHANCE = 0.4  # a small window can correlate this well by chance
SMOOTH_ENOUGH = {2: 2.0, 3: 1.5}  # blocks: a warp this smooth can fit little by chance
FADED = 0.3  # of the best level's correlation: a level with less holds little but noise
SWITCH = 0.03  # the gain in log-likelihood a voxel for which a place leaves the best start

# Whether a match can be believed.
LEAST_SIDE = 16  # voxels, along two axes
LEAST_OVERLAP = 0.02  # of the fixed image's foreground
RESOLUTION = 0.25  # of a working voxel
CONSISTENT = 1.5  # voxels of the backward search: a round trip that ends nearer confirms a match
LEAST_CONSISTENT = 0.2  # the share of round trips that must
SIGNIFICANT = 10  # standard deviations; unrelated images reached 8
OUTSTANDING = 16  # a match that stands out this far needs no round trip
LEAST_AGREEMENT = 0.08  # where neither match correlates better, the images cannot tell
LEAST_IN_NOISE = 0.3  # the same where the fixed image looks like noise, which fits by chance
WINDOW = 3  # blocks, over which agreement is averaged

THICK = 2  # a slice is thick beyond this many times the finest spacing
ACROSS_SLICES = 3  # mm of in-plane smoothing, for each millimetre that it is thicker than that


class Found(NamedTuple):
    """The `matcher` is set for this pair's contrast and noise, and `depth` is its finest of use."""

    warp: Warp
    matcher: Matcher
    depth: int
    start_depth: int
    correlation: float


def _depth_within(levels: list[PyramidLevel], most_voxels: dict[int, int]) -> int:
    """The first level after the finest that is small enough, or else the last."""
    most = most_voxels[len(levels[0].shape)]
    depths = (d for d, level in enumerate(levels) if d and math.prod(level.shape) <= most)
    return next(depths, len(levels) - 1)


def pose_depth_of(levels: list[PyramidLevel]) -> int:
    """The level on which whole poses are tried at every translation."""
    return _depth_within(levels, MOST_FOR_POSES)


def _turned(pose: np.ndarray, level: PyramidLevel, angle: float) -> np.ndarray:
    """About the middle of a slice."""
    spacing = level.spacing / level.strides
    middle = (np.array(level.shape) - 1) / 2 * level.strides
    rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    turn = np.eye(3)
    turn[:2, :2] = rotation * spacing / spacing[:, None]
    turn[:2, 2] = middle - turn[:2, :2] @ middle
    return pose @ turn


def _fused(matcher: Matcher, depth: int, warps: list[Warp]) -> Warp:
    """The best of the warps, but another where that is clearly better, as when organs slide."""
    blocks = Blocks.of(matcher.fixed[depth])
    agreements = np.array([blocks.smoothed(matcher.agreement(depth, warp), 1) for warp in warps])
    # The log-likelihood of a match against none, but for a factor: it favours gains in good ones.
    gains = -np.log(1 - np.clip(agreements, CHANCE, 0.95) ** 2)
    gains[np.argmax([matcher.merit(depth, warp) for warp in warps])] += SWITCH
    matches = np.array([warp(blocks.centres()) for warp in warps])
    chosen = np.take_along_axis(matches, gains.argmax(axis=0)[None, ..., None], axis=0)[0]
    return Warp.through(blocks, chosen, agreements.max(axis=0).clip(0) ** 2, 0.3)


def _from_every_start(matcher: Matcher, depth: int, pose: np.ndarray) -> Warp:
    """Coarse levels reach far but can lose thin structure, so some starts skip them."""
    levels = matcher.fixed
    pose_depth = pose_depth_of(levels)
    shifted = matcher.best_pose(pose_depth, [pose])
    starts = [(pose, len(levels) - 1), (pose, depth), (shifted, max(depth, pose_depth))]
    warps = [matcher.descend(Warp(start), first, depth) for start, first in starts]
    fused = _fused(matcher, depth, warps)
    if len(pose) == 4 or matcher.correlations(depth, fused)[0] > GOOD_MATCH:
        return fused
    turned = matcher.best_pose(pose_depth, [_turned(pose, levels[0], angle) for angle in TURNS])
    return _fused(matcher, depth, [*warps, matcher.descend(Warp(turned), depth, depth)])


def search(matcher: Matcher, pose: np.ndarray) -> Found:
    """Register the matcher's images, starting from an affine `pose`."""
    depth = _depth_within(matcher.fixed, MOST_FOR_STARTS)
    warp = _from_every_start(matcher, depth, pose)
    depths = range(min(depth + 2, len(matcher.fixed)))
    similarities, gradients = np.transpose([matcher.correlations(one, warp) for one in depths])
    finest = int(np.argmax(similarities >= FADED * similarities.max()))

    # Gradients help only between like contrasts. A coarse level may show little but an outline,
    # which is alike in any two, so the finest is asked too.
    ratios = gradients / np.maximum(similarities, 0.2)
    is_inner_detail_unlike = similarities[finest] > GOOD_MATCH and ratios[finest] < ratios[depth]
    ratio = ratios[finest if is_inner_detail_unlike else depth]
    gradient_weight = float(np.clip(2 * ratio - 1, 0, 1))
    # A weak match must lean more on its neighbours.
    similarity = max(float(similarities[depth]), 0.2)
    stiffness = matcher.stiffness * (GOOD_MATCH / similarity) ** 2
    matcher = replace(matcher, gradient_weight=gradient_weight, stiffness=stiffness)
    depth = max(depth, finest)
    return Found(matcher.descend(warp, depth, finest), matcher, finest, depth, similarity)


def round_trip_error(
    matcher: Matcher, pose: np.ndarray, found: Found, points: np.ndarray
) -> np.ndarray:
    """Forward-backward consistency: where a search the other way returns `points`, less those.

    It starts afresh from the inverse of `pose`, and stops at the level on which starts compete.
    """
    to_moving = matcher.to_moving
    to_fixed = np.linalg.inv(to_moving)
    depth = found.start_depth
    backward = replace(matcher, fixed=matcher.moving, moving=matcher.fixed, to_moving=to_fixed)
    warp = _from_every_start(backward, depth, to_moving @ np.linalg.inv(pose) @ to_fixed)
    tuned = replace(found.matcher, fixed=backward.fixed, moving=backward.moving, to_moving=to_fixed)
    warp = tuned.descend(warp, depth, depth)
    return transformed(warp(transformed(found.warp(points), to_moving)), to_fixed) - points


class Reference(NamedTuple):
    """A search from `start`. The arrays are by block, and `round_trip` is in millimetres.

    `overlap` is the share of the fixed image's foreground that has a match.
    """

    start: np.ndarray
    found: Found
    blocks: Blocks
    agreement: np.ndarray
    round_trip: np.ndarray
    least_agreement: np.ndarray
    is_confirmed: bool
    overlap: float

    @property
    def merit(self) -> tuple[bool, float]:
        """A sliver can correlate well by chance."""
        return self.is_confirmed, self.found.correlation**3 * self.overlap

    @property
    def resolution(self) -> float:
        """The least error that can be told from zero, in millimetres."""
        return RESOLUTION * self.found.matcher.fixed[self.found.depth].voxel_size


def _is_confirmed(found: Found, consistent_share: float) -> bool:
    """Any two images match somehow, and by chance even consistently."""
    is_consistent = consistent_share >= LEAST_CONSISTENT
    if is_consistent and found.correlation >= GOOD_MATCH:
        return True
    # The match must stand out from chance, once the bends that chance can fit are smoothed.
    blocks = Blocks.of(found.matcher.fixed[found.start_depth])
    matches = found.warp(blocks.centres())
    smooth = Warp.through(blocks, matches, np.ones(blocks.shape), SMOOTH_ENOUGH[len(blocks.shape)])
    depths = {found.depth, found.start_depth}
    significance = max(found.matcher.significance(depth, smooth) for depth in depths)
    return significance >= (SIGNIFICANT if is_consistent else OUTSTANDING)


def _with_pyramids(
    reference: Reference | None, fixed: list[PyramidLevel], moving: list[PyramidLevel]
) -> Reference | None:
    if reference is None:
        return None
    matcher = replace(reference.found.matcher, fixed=fixed, moving=moving)
    return reference._replace(found=reference.found._replace(matcher=matcher))


def _obstacle(image: UnitImage | None, side: str) -> str:
    """Why an image cannot be matched, if so."""
    if image is None:
        return f"the {side} image is blank or constant"
    if sorted(image.values.shape)[-2] < LEAST_SIDE:
        return f"the {side} image is too small to match"
    return "" if has_structure(image) else f"the {side} image shows nothing but noise"


def _moving_spacing(fixed_grid: Grid, to_moving: np.ndarray) -> np.ndarray:
    """An image without orientation metadata takes its voxel size from the other."""
    steps = np.linalg.inv(to_moving)[:-1, :-1] * fixed_grid.spacing[:, None]
    return nominal(np.linalg.norm(steps, axis=0))


def _sampled(field: np.ndarray, strides: np.ndarray) -> np.ndarray:
    return np.array(field[tuple(slice(None, None, one) for one in strides)], "f4", order="C")


def thinned_for_search(field: np.ndarray, fixed_grid: Grid, moving_grid: Grid) -> np.ndarray:
    """A field at the voxels of the search's finest level, which are all that it looks at."""
    least = _moving_spacing(fixed_grid, voxel_map(fixed_grid, moving_grid)).min()
    spacing = nominal(fixed_grid.spacing)
    finest = voxel_sizes(fixed_grid.shape, spacing, least)[0]
    return _sampled(field, strides_for(fixed_grid.shape, spacing, finest))


class PairSearch:
    """Searches a pair from its headers' pose, and again from a field's if that may find more.

    If the images cannot be matched at all, `obstacle` says why. Each image's voxels
    `with_data` are neither NaN nor outside an aperture that the two plainly share. `searches` has
    what was found from each pose, and may be filled from an earlier run on the same images.
    `fixed` and `moving` are the images at the finest voxel size of the search.
    """

    def __init__(
        self, fixed: np.ndarray, fixed_grid: Grid, moving: np.ndarray, moving_grid: Grid
    ) -> None:
        self.grid = fixed_grid
        self.searches: dict[bytes, Any] = {}
        self._from_fields: Reference | None = None
        self.with_data = known_voxels(fixed), known_voxels(moving)
        fixed_image, self.foreground = on_unit_scale(fixed, fixed_grid.spacing)
        moving_image, _ = on_unit_scale(moving, moving_grid.spacing, with_foreground=False)
        self.obstacle = _obstacle(fixed_image, "fixed") or _obstacle(moving_image, "moving")
        try:
            to_moving = voxel_map(fixed_grid, moving_grid, "the moving image")
        except InputError as error:
            self.obstacle = str(error)
        if self.obstacle or fixed_image is None or moving_image is None:
            return
        moving_image = moving_image._replace(spacing=_moving_spacing(fixed_grid, to_moving))
        apertures = Apertures(fixed_image, moving_image, to_moving)
        images = apertures.removed(is_strict=True)
        self.with_data = images[0].weights, images[1].weights
        fixed_image, moving_image = apertures.removed(is_strict=False)
        del apertures, images
        self.sizes = voxel_sizes(fixed.shape, fixed_image.spacing, moving_image.spacing.min())
        fixed_levels = build_pyramid(fixed_image, self.sizes)
        moving_levels = build_pyramid(moving_image, self.sizes)
        self.matcher = Matcher(fixed_levels, moving_levels, to_moving)
        self.originals = fixed, moving
        self.fixed = fixed_image.at_voxel_size(self.sizes[0])
        self.moving = moving_image.at_voxel_size(self.sizes[0])
        self.is_seen = fixed_image.weights

    @cached_property
    def _first(self) -> Reference | None:
        return None if self.obstacle else self._reference_from(np.eye(self.grid.ndim + 1))

    @cached_property
    def anatomy(self) -> np.ndarray:
        """The foreground, without any air that is so noisy as to have passed for it."""
        strides = self.matcher.fixed[0].strides
        axes = (np.arange(size) // one for size, one in zip(self.grid.shape, strides, strict=True))
        anatomy = self.foreground & ~noisy_air(self.fixed.values)[np.ix_(*axes)]
        return anatomy if anatomy.any() else self.foreground

    def best(self) -> Reference | None:
        """Of all the searches so far."""
        return _best_of(self._first, self._from_fields)

    def thinned(self, field: np.ndarray) -> np.ndarray:
        """A field at the voxels of the finest level, unless it is `thinned_for_search` already."""
        is_whole = field.shape[:-1] == self.grid.shape
        return _sampled(field, self.matcher.fixed[0].strides) if is_whole else field

    def millimetres(self, vectors: np.ndarray) -> np.ndarray:
        world = vectors @ self.grid.affine[:3, : self.grid.ndim].T.astype(np.float32)
        return np.sqrt(np.einsum("...i,...i", world, world))

    def in_moving(self, matches: np.ndarray) -> np.ndarray:
        """Points in the fixed image's voxels, as voxels of the moving image's working copy."""
        strides = self.matcher.moving[0].strides.astype(np.float32)
        return transformed(matches, self.matcher.to_moving) / strides

    def is_covered(self, matches: np.ndarray) -> np.ndarray:
        return nearest(self.moving.weights, self.in_moving(matches)) > 0.5

    def in_foreground(self, points: np.ndarray) -> np.ndarray:
        return nearest(self.foreground, np.minimum(points, np.array(self.grid.shape) - 1))

    def _reference_from(self, pose: np.ndarray) -> Reference | None:
        key = pose.tobytes()
        if key not in self.searches:
            self.searches[key] = _with_pyramids(self._search_from(pose), [], [])
        return _with_pyramids(self.searches[key], self.matcher.fixed, self.matcher.moving)

    def _search_from(self, pose: np.ndarray) -> Reference | None:
        """None if the images do not overlap in that pose."""
        centres = Blocks.of(self.matcher.fixed[0]).centres()
        overlap = self.is_covered(transformed(centres, pose)).sum()
        if overlap <= LEAST_OVERLAP * self.in_foreground(centres).sum():
            return None
        found = search(self.matcher, pose)
        blocks = Blocks.of(self.matcher.fixed[found.depth])
        centres = blocks.centres()
        round_trip = self.millimetres(round_trip_error(self.matcher, pose, found, centres))
        counts = self.in_foreground(centres) & self.is_covered(found.warp(centres))
        is_consistent = round_trip < CONSISTENT * self.sizes[found.start_depth]
        share = float(is_consistent[counts].mean()) if counts.any() else 0.0
        agreement = blocks.smoothed(found.matcher.agreement(found.depth, found.warp), WINDOW)
        is_structured = blocks.means(self.matcher.fixed[found.depth].is_structured() * 1.0) > 0
        least = np.where(is_structured, LEAST_AGREEMENT, LEAST_IN_NOISE)
        is_confirmed = _is_confirmed(found, share)
        matched = float(counts.sum() / max(self.in_foreground(centres).sum(), 1))
        return Reference(pose, found, blocks, agreement, round_trip, least, is_confirmed, matched)

    def reference_for(self, field: np.ndarray) -> Reference | None:
        """The pair's; but if that is unconfirmed or far off, the field's pose is tried too."""
        if self.obstacle:
            return None
        level = self.matcher.fixed[0]
        block = Blocks.of(level).size
        vectors = _sampled(self.thinned(field), block)
        points = Grid.unplaced(vectors.shape[:-1]).indices() * np.float32(level.strides * block)
        is_known = np.isfinite(vectors).all(axis=-1)
        matches = points + np.where(is_known[..., None], vectors, 0)
        pose = fit_block_affine(points, matches, is_known * (self.in_foreground(points) + 1e-3))
        first = self._first
        if first is not None:
            is_confirmed = first.is_confirmed
            known_pose = first.found.warp.pose if is_confirmed else first.start
            gap = self.millimetres(transformed(points, pose) - transformed(points, known_pose))
            if gap.mean() < (0.5 * self.reach if is_confirmed else self.sizes[0]):
                return first
        is_sound = 0.01 < abs(np.linalg.det(pose)) < 100
        found = self._reference_from(pose) if is_sound else None
        self._from_fields = _best_of(self._from_fields, found)
        both = filter(None, (first, found))
        return max(both, key=lambda one: (one.is_confirmed, one.found.correlation), default=None)

    @property
    def reach(self) -> float:
        return GLOBAL_REACH * float((self.grid.spacing * self.grid.shape).max())


def resolvable(differences: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Vectors on a lattice, with the part across thick slices smoothed in the plane.

    Where anatomy passes from one thick slice to the next, a right field may jump by that
    thickness within a few pixels. Only a broad difference across slices shows an error.
    """
    excess = spacing - THICK * spacing.min()
    components = list(np.moveaxis(differences, -1, 0))
    for across, along in product(np.flatnonzero(excess > 0), np.flatnonzero(excess <= 0)):
        width = ACROSS_SLICES * excess[across] / spacing[along]
        component = np.ascontiguousarray(components[across])
        components[across] = smoothed_along(component, int(along), width, edge="symmetric")
    return np.stack(components, axis=-1)


def _best_of(*references: Reference | None) -> Reference | None:
    return max(filter(None, references), key=lambda one: one.merit, default=None)
