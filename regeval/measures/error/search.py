"""The whole search: several starts, the best of them place by place, and its refinement."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from regeval.measures.error.matcher import Matcher
from regeval.measures.error.pyramid import Level
from regeval.measures.error.warp import Blocks, Warp
from regeval.warps.fields import transformed

MOST_FOR_STARTS = {2: 200**2, 3: 64**3}  # voxels of the level on which the starts compete
MOST_FOR_POSES = {2: 200**2, 3: 36**3}
TURNS = np.radians(np.arange(-30, 31, 5))  # tried in a slice whose match is not good
GOOD_MATCH = 0.6  # a correlation of self-similarities
CHANCE = 0.4  # a small window can correlate this well by chance
SMOOTH_ENOUGH = {2: 2.0, 3: 1.5}  # blocks: a warp this smooth can fit little by chance
FADED = 0.3  # of the best level's correlation: a level with less holds little but noise
SWITCH = 0.03  # the gain in log-likelihood a voxel for which a place leaves the best start


class Found(NamedTuple):
    """The `matcher` is set for this pair's contrast and noise, and `depth` is its finest of use."""

    warp: Warp
    matcher: Matcher
    depth: int
    start_depth: int
    correlation: float


def _depth_within(levels: list[Level], most_voxels: dict[int, int]) -> int:
    """The first level after the finest that is small enough, or else the last."""
    most = most_voxels[len(levels[0].shape)]
    depths = (d for d, level in enumerate(levels) if d and math.prod(level.shape) <= most)
    return next(depths, len(levels) - 1)


def _turned(pose: np.ndarray, level: Level, angle: float) -> np.ndarray:
    """About the middle of a slice."""
    spacing = level.spacing / level.strides
    middle = (np.array(level.shape) - 1) / 2 * level.strides
    rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    turn = np.eye(3)
    turn[:2, :2] = rotation * spacing / spacing[:, None]
    turn[:2, 2] = middle - turn[:2, :2] @ middle
    return pose @ turn


def log_likelihood(correlation: np.ndarray) -> np.ndarray:
    """Of a match against none, but for a factor: gains count more among good matches."""
    return -np.log(1 - np.clip(correlation, 0, 0.95) ** 2)


def _fused(matcher: Matcher, depth: int, warps: list[Warp]) -> Warp:
    """The best of the warps, but another where that is clearly better, as when organs slide."""
    blocks = Blocks.of(matcher.fixed[depth])
    agreements = np.array([blocks.smoothed(matcher.agreement(depth, warp), 1) for warp in warps])
    gains = log_likelihood(np.maximum(agreements, CHANCE))
    gains[np.argmax([matcher.merit(depth, warp) for warp in warps])] += SWITCH
    matches = np.array([warp(blocks.centres()) for warp in warps])
    chosen = np.take_along_axis(matches, gains.argmax(axis=0)[None, ..., None], axis=0)[0]
    return Warp.through(blocks, chosen, agreements.max(axis=0).clip(0) ** 2, 0.3)


def _from_every_start(matcher: Matcher, depth: int, pose: np.ndarray) -> Warp:
    """Coarse levels reach far but can lose thin structure, so some starts skip them."""
    levels = matcher.fixed
    pose_depth = _depth_within(levels, MOST_FOR_POSES)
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


def significance(found: Found) -> float:
    """How far the match stands out from chance, once the bends that chance can fit are smoothed."""
    blocks = Blocks.of(found.matcher.fixed[found.start_depth])
    matches = found.warp(blocks.centres())
    width = SMOOTH_ENOUGH[len(blocks.shape)]
    smooth = Warp.through(blocks, matches, np.ones(blocks.shape), width)
    depths = {found.depth, found.start_depth}
    return max(found.matcher.significance(depth, smooth) for depth in depths)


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
    settings = found.matcher
    backward = replace(
        backward, gradient_weight=settings.gradient_weight, stiffness=settings.stiffness
    )
    warp = backward.descend(warp, depth, depth)
    return transformed(warp(transformed(found.warp(points), to_moving)), to_fixed) - points
