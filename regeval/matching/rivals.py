"""Matches that a search from coarse to fine passes over.

It smooths away a small target that has moved by itself, settles on the nearest period of a
repeating structure, and never mirrors an image.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from regeval.matching.matcher import Warp
from regeval.matching.pyramid import (
    N_SIMILARITIES,
    PyramidLevel,
    build_pyramid,
    nominal,
    on_unit_scale,
)
from regeval.matching.search import GOOD_MATCH, PairSearch, Reference, pose_depth_of
from regeval.stack.grid import Grid
from regeval.warps.fields import transformed
from regeval.warps.resample import linear
from regeval.warps.smoothing import grown, shrunk
from regeval.warps.working import scale_and_shift

REACH = 2  # times the region's longest side
LEAST_REACH = 16  # voxels
MOST_VOXELS = {2: 160**2, 3: 48**3}  # of the window that is searched
LEAST_OVERLAP = 0.5  # of the region
SAME_PEAK = 2  # voxels of the window
AS_HIGH = 0.92  # of a peak's correlation
CLEAR_GAIN = 0.2  # in correlation
MIRROR_WORTH_TRYING = 0.6  # of the unmirrored pose's correlation
MIRROR_GAIN = 0.05  # in correlation


class Rivals(NamedTuple):
    """The `shifts` of a region, in the fixed image's voxels, that match about as well as none.

    They were found on voxels of `voxel_size` mm, and the best comes first. If that `is_better`, it
    matches well, and far better than any other shift.
    """

    shifts: np.ndarray
    voxel_size: float
    is_better: bool


def _channels(level: PyramidLevel, gradient_weight: float) -> np.ndarray:
    """Between like contrasts the intensities count too, which tell a plain target from noise."""
    n_similarities = N_SIMILARITIES[len(level.shape)]
    intensities = level.layers[..., 0] * level.layers[..., 1]
    channels = np.concatenate([level.descriptors, [intensities]])
    channels[n_similarities:] *= gradient_weight
    return channels


def shifted_correlations(
    fixed: np.ndarray, moving: np.ndarray, inside: np.ndarray, reach: np.ndarray
) -> np.ndarray:
    """Of channels (C, *shape) within a region of the fixed ones, at each shift up to `reach`.

    No shift is in the middle. Where too little of the region has a match, the correlation is 0.
    """
    lengths = [fft.next_fast_len(int(size), real=True) for size in inside.shape + reach]
    shifts = np.ix_(*(np.arange(-one, one + 1) for one in reach))

    def summed_products(firsts: np.ndarray | list, seconds: np.ndarray | list) -> np.ndarray:
        pairs = zip(firsts, seconds, strict=True)
        spectra = (fft.rfftn(a * inside, lengths).conj() * fft.rfftn(b, lengths) for a, b in pairs)
        return fft.irfftn(sum(spectra), lengths)[shifts]

    squares = [np.einsum("c...,c...->...", side, side) for side in (fixed, moving)]
    has_data = [(side > 0).astype(np.float32) for side in squares]
    fixed_energy = summed_products(squares[:1], has_data[1:])
    moving_energy = summed_products(has_data[:1], squares[1:])
    norms = np.sqrt(np.maximum(fixed_energy * moving_energy, 1e-6))
    overlaps = fixed_energy > LEAST_OVERLAP * fixed_energy[tuple(reach)]
    return overlaps * summed_products(fixed, moving) / norms


def _box_round(pair: PairSearch, inside: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its first voxel, which the search's finest level has too; its end; and the reach in it."""
    spacing = pair.grid.spacing
    (tight,) = ndimage.find_objects(inside.astype(np.uint8))
    starts, stops = np.transpose([(span.start, span.stop) for span in tight])
    reach = max(REACH * ((stops - starts) * spacing).max(), LEAST_REACH * spacing.min())
    margins = np.ceil(min(reach, pair.reach) / spacing).astype(int)
    strides = pair.matcher.fixed[0].strides
    starts = np.maximum(starts - margins, 0) // strides * strides
    return starts, np.minimum(stops + margins, inside.shape), margins


def _voxel_size_for(shape: np.ndarray, spacing: np.ndarray) -> float:
    """The finest at which a box of this shape is quick to search."""
    size = spacing.min()
    while np.prod(shape / np.maximum(np.rint(size / spacing), 1)) > MOST_VOXELS[len(shape)]:
        size += spacing.min()
    return float(size)


def _pulled(image: np.ndarray, places: np.ndarray) -> np.ndarray:
    """NaN beyond the image. Only the part that is needed is turned into floats."""
    last = np.array(image.shape) - 1
    flat = places.reshape(-1, image.ndim)
    starts = np.clip(flat.min(axis=0), 0, last).astype(int)
    stops = np.clip(flat.max(axis=0), 0, last).astype(int) + 2
    values = linear(image[tuple(map(slice, starts, stops))], places - starts, extend=True)
    return np.where(((places > -0.5) & (places < last + 0.5)).all(axis=-1), values, np.nan)


def _levels_in(
    pair: PairSearch, warp: Warp, starts: np.ndarray, stops: np.ndarray
) -> list[PyramidLevel]:
    """The fixed and the warped image in a box, but for one that is blank there.

    A small box is cut from the original images, which may be finer than the search's.
    """
    voxel_size = _voxel_size_for(stops - starts, nominal(pair.grid.spacing))
    fixed, moving = pair.originals
    strides = np.ones(pair.grid.ndim, int)
    to_moving = pair.matcher.to_moving
    if voxel_size >= pair.sizes[0]:
        shrunken = pair.fixed, pair.moving
        fixed, moving = (np.where(one.weights > 0.5, one.values, np.nan) for one in shrunken)
        strides = pair.matcher.fixed[0].strides
        to_moving = np.diag([*1 / pair.matcher.moving[0].strides, 1]) @ to_moving
    cut = fixed[tuple(map(slice, starts // strides, np.ceil(stops / strides).astype(int)))]
    points = np.asarray(Grid.unplaced(cut.shape).indices() * strides + starts, np.float32)
    warped = _pulled(moving, transformed(warp(points), to_moving))
    images = (on_unit_scale(side, pair.grid.spacing * strides)[0] for side in (cut, warped))
    return [build_pyramid(image, [voxel_size])[0] for image in images if image]


def _other_peaks(scores: np.ndarray, spacing: np.ndarray) -> tuple[np.ndarray, bool]:
    """Their shifts from the middle, if they are about as high; and whether one is far the best."""
    middle = np.array(scores.shape) // 2
    peaks = np.argwhere((scores == ndimage.maximum_filter(scores, 3)) & (scores > 0))
    heights = scores[tuple(peaks.T)]
    is_far = np.linalg.norm((peaks - middle) * spacing, axis=1) >= SAME_PEAK * spacing.min()
    staying = heights[~is_far].max(initial=scores[tuple(middle)])
    others = np.flatnonzero(is_far)[np.argsort(-heights[is_far], kind="stable")]
    best, second = np.append(heights[others], [0, 0])[:2]
    is_better = best > max(GOOD_MATCH, staying + CLEAR_GAIN, second + CLEAR_GAIN / 2)
    as_high = others[heights[others] >= AS_HIGH * max(staying, best)]
    return peaks[as_high] - middle, bool(is_better)


def find_rivals(
    pair: PairSearch, reference: Reference, warp: Warp, inside: np.ndarray
) -> Rivals | None:
    """Try a region of the fixed image at every shift from where `warp` has it, at its own scale."""
    starts, stops, margins = _box_round(pair, inside)
    levels = _levels_in(pair, warp, starts, stops)
    if len(levels) < 2:
        return None
    level = levels[0]
    steps = np.rint(level.spacing / pair.grid.spacing).astype(int)
    shares = shrunk(inside[tuple(map(slice, starts, stops))].astype(np.float32), steps)
    region = grown(shares > 0.3 * shares.max())
    fixed, moving = (_channels(one, reference.found.matcher.gradient_weight) for one in levels)
    # The intensities get as much say as all the descriptors together.
    weight = np.linalg.norm(fixed[:-1, region]) / (np.linalg.norm(fixed[-1, region]) + 1e-3)
    fixed[-1] *= weight
    moving[-1] *= weight
    reach = np.minimum(margins // steps, np.array(region.shape) - 1)
    scores = shifted_correlations(fixed, moving, region, reach)
    shifts, is_better = _other_peaks(scores, level.spacing)
    if not len(shifts):
        return None
    return Rivals((shifts * steps).astype(np.float32), level.voxel_size, is_better)


def matches_better_mirrored(pair: PairSearch, reference: Reference) -> bool:
    """Whether a search from the mirrored pose, along the likeliest axis, ends clearly better."""
    found = reference.found
    matcher = pair.matcher
    centres = reference.blocks.centres().reshape(-1, pair.grid.ndim)
    middle = np.average(centres, axis=0, weights=pair.in_foreground(centres) + 1e-6)
    flips = [scale_and_shift(1 - 2 * axis, 2 * middle * axis) for axis in np.eye(len(middle))]
    poses = [found.warp.pose @ flip for flip in flips]
    mirrored = Warp(matcher.best_pose(pose_depth_of(matcher.fixed), poses))
    coarsest = len(matcher.fixed) - 1
    usual = matcher.correlations(coarsest, Warp(found.warp.pose))[0]
    if matcher.correlations(coarsest, mirrored)[0] < MIRROR_WORTH_TRYING * usual:
        return False
    mirrored = matcher.descend(mirrored, coarsest, found.start_depth)
    return matcher.correlations(found.start_depth, mirrored)[0] > found.correlation + MIRROR_GAIN
