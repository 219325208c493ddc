"""An image at several resolutions, and the descriptors that block matching compares at each.

Each has about unit length, and is zero where the image is flat or missing. So the mean product of
two images' descriptors is a correlation, to which what is missing adds nothing.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from regeval.engine.jit import finite_kernel
from regeval.stack.grid import Grid
from regeval.warps.fields import identity_field
from regeval.warps.foreground import levels_if_any, without_padding
from regeval.warps.pull import pull_image
from regeval.warps.resample import linear
from regeval.warps.smoothing import blurred, grown, shrunk

# The descriptors.
FAINT = 0.004  # of the bright level: fainter contrast is not amplified
MARGIN = 2  # voxels that a descriptor reaches on each side
N_SIMILARITIES = {2: 8, 3: 6}  # the first channels; the gradient's come after them

# The images and their levels.
MOST_VOXELS = {2: 400**2, 3: 110**3}  # of the finest level
MOST_DIFFERENCES = 2**23  # voxels from which an image is told from noise
COARSEST = 24  # the least number of voxels along the coarsest level's longest side
THINNEST = 4  # voxels that an axis keeps when it is shrunk
BRIGHTEST = 4  # times the bright level
SHADING = 8  # voxels: what varies more slowly than this is shading, not structure
BLANK = 0.03  # of the bright level
APERTURE_GAP = 0.05  # of the image's side: the mean distance between two apertures' outlines
SAME_OUTLINE = 0.2  # voxels: that distance, where nothing but an aperture can explain it


@finite_kernel
def _smooth(values: np.ndarray, strides: np.ndarray, side: float) -> None:
    """A flat image in place, with a weight of `side` for both neighbours along each axis."""
    before = np.empty_like(values)
    outer, inner = np.float32(side), np.float32(1 - 2 * side)
    for stride in strides:
        for i in range(len(values)):
            before[i] = values[i]
        here, after, out = before[stride:], before[2 * stride :], values[stride:]
        for i in range(len(after)):
            out[i] = outer * (before[i] + after[i]) + inner * here[i]


@finite_kernel
def _self_similarity(
    values: np.ndarray, offsets: np.ndarray, strides: np.ndarray, out: np.ndarray
) -> np.ndarray:
    """Each patch's distances to those ahead and behind, less their mean; returns a squared norm."""
    for index in range(len(offsets)):
        ahead = out[2 * index]
        behind = out[2 * index + 1, offsets[index] :]
        neighbours = values[offsets[index] :]
        for i in range(len(neighbours)):
            ahead[i] = (values[i] - neighbours[i]) ** 2
        _smooth(ahead, strides, 0.25)
        for i in range(len(ahead)):
            ahead[i] = np.sqrt(ahead[i])
        for i in range(len(behind)):
            behind[i] = ahead[i]
    means = np.zeros_like(values)
    squares = np.zeros_like(values)
    share = np.float32(1 / len(out))
    for index in range(len(out)):
        for i in range(len(values)):
            means[i] += share * out[index, i]
    for index in range(len(out)):
        for i in range(len(values)):
            out[index, i] -= means[i]
            # A patch that is about equally unlike all its neighbours says little.
            squares[i] += out[index, i] ** 2 + np.float32(0.1) * share * means[i] ** 2
    return squares


@finite_kernel
def _gradient(values: np.ndarray, strides: np.ndarray, out: np.ndarray) -> np.ndarray:
    """By central differences; returns the local mean of its squared norm."""
    squares = np.zeros_like(values)
    for axis in range(len(strides)):
        slopes, sums = out[axis, strides[axis] :], squares[strides[axis] :]
        after = values[2 * strides[axis] :]
        for i in range(len(after)):
            slopes[i] = after[i] - values[i]
            sums[i] += slopes[i] ** 2
    _smooth(squares, strides, 0.25)
    return squares


def descriptors_of(
    values: np.ndarray, weights: np.ndarray, gradient_weight: float = 1
) -> np.ndarray:
    """(channels, *shape), scaled by the voxels' `weights`. The number of channels is even."""
    ndim = values.ndim
    padded = np.pad(np.ascontiguousarray(values), MARGIN, "reflect")
    flat = padded.ravel()
    strides = np.array(padded.strides) // padded.itemsize
    offsets = strides if ndim == 3 else np.append(strides, strides[0] + np.array([1, -1]))
    _smooth(flat, strides, 0.125)

    n_first = N_SIMILARITIES[ndim]
    channels = np.zeros((10 if gradient_weight else n_first, flat.size), np.float32)
    inner = (slice(MARGIN, -MARGIN),) * ndim
    found = channels.reshape(-1, *padded.shape)[:, *inner]
    out = np.empty(found.shape, np.float32)
    squares = _self_similarity(flat, offsets, strides, channels[:n_first])
    scale = weights / np.sqrt(squares.reshape(padded.shape)[inner] + FAINT**2)
    np.multiply(found[:n_first], scale, out=out[:n_first])
    if gradient_weight:
        squares = _gradient(flat, strides, channels[n_first:])
        scale = weights / np.sqrt(squares.reshape(padded.shape)[inner] + (2 * FAINT) ** 2)
        np.multiply(found[n_first:], gradient_weight * scale, out=out[n_first:])
    return out


def strides_for(shape: tuple[int, ...], spacing: np.ndarray, voxel_size: float) -> np.ndarray:
    """Those that bring voxels nearest to `voxel_size`, and leave a few on each axis."""
    longest = np.array(shape) // THINNEST
    return np.maximum(np.minimum(np.rint(voxel_size / spacing), longest), 1).astype(int)


class UnitImage(NamedTuple):
    """`values` run from 0 to about 1. `weights` are 0 where it is missing, and 1 elsewhere.

    At the original's size they are booleans, which take less memory.
    """

    values: np.ndarray
    weights: np.ndarray
    spacing: np.ndarray

    def strides_for(self, voxel_size: float) -> np.ndarray:
        return strides_for(self.values.shape, self.spacing, voxel_size)

    def at_voxel_size(self, voxel_size: float) -> "UnitImage":
        steps = self.strides_for(voxel_size)
        if self.weights.dtype == bool and self.weights.all():  # smoothing would change no weight
            values = shrunk(self.values, steps)
            return UnitImage(values, np.ones_like(values), self.spacing * steps)
        weights = shrunk(np.asarray(self.weights, self.values.dtype), steps)
        values = shrunk(self.values * self.weights, steps) / np.maximum(weights, 1e-6)
        return UnitImage(values, weights, self.spacing * steps)


def _clip_spikes(image: np.ndarray) -> None:
    """A few wild voxels would set the scale, and make all else look flat."""
    sample = image.ravel()[:: image.size // 10**5 + 1]
    sample = sample[np.isfinite(sample)]
    low, high = np.percentile(sample, [0.1, 99.9]).tolist() if sample.size else (0, 0)
    spare = BRIGHTEST * (high - low)
    if spare:
        np.clip(image, low - spare, high + spare, out=image)


def nominal(spacing: np.ndarray) -> np.ndarray:
    """Without a header's rounding errors, which would tip the rounding of ratios such as 1.5.

    >>> nominal(np.array([0.99999998, 2.00000006])).tolist()
    [1.0, 2.0]
    """
    return np.array([float(f"{length:.5g}") for length in spacing])


def known_voxels(image: np.ndarray) -> np.ndarray:
    """Those that are finite. If all are, this takes no memory."""
    is_known = np.isfinite(image)
    return np.broadcast_to(True, image.shape) if is_known.all() else is_known


def on_unit_scale(
    image: np.ndarray, spacing: np.ndarray, *, with_foreground: bool = True
) -> tuple[UnitImage | None, np.ndarray]:
    """The image, or None if it is constant or all NaN; and its foreground, or else no voxel."""
    spacing = nominal(spacing)
    # One copy is made, and is changed in place.
    image = without_padding(np.array(image, np.result_type(image.dtype, np.float32), order="C"))
    _clip_spikes(image)
    levels = levels_if_any(image)
    foreground = np.zeros(image.shape, bool)
    if levels is None:
        return None, foreground
    is_known = known_voxels(image)
    image[~is_known] = levels.background
    if with_foreground:
        # Smoothed, or noise would lift much of the background above the threshold.
        smooth = blurred(image, spacing.min() / spacing)
        foreground = (levels_if_any(smooth) or levels).is_foreground(smooth) & is_known
    image -= levels.dark
    image /= levels.bright - levels.dark
    np.clip(image, -1, BRIGHTEST, out=image)
    image[~is_known] = 0
    return UnitImage(image.astype(np.float32, copy=False), is_known, spacing), foreground


def _differences(values: np.ndarray, where: np.ndarray, lag: int) -> np.ndarray:
    """Between voxels that lie `lag` apart along either of the two longest axes.

    Of a large image, they are taken in a regular sample of its lines.
    """
    stride = math.ceil((values.size / MOST_DIFFERENCES) ** (1 / (values.ndim - 1)))
    lines = (slice(None), *[slice(None, None, stride)] * (values.ndim - 1))
    found = []
    for axis in np.argsort(values.shape)[-2:]:
        along, counts = (np.moveaxis(one, axis, 0)[lines] for one in (values, where))
        found.append(np.abs(along[lag:] - along[:-lag])[counts[lag:] & counts[:-lag]])
    return np.concatenate(found)


def has_structure(image: UnitImage) -> bool:
    """Whether voxels differ more the further apart they are, as they do not in white noise."""
    near, far = (_differences(image.values, image.weights, lag) ** 2 for lag in (1, 5))
    return bool(near.size and far.size and far.mean() > (1 + 6 / far.size**0.5) * near.mean())


def _surround(values: np.ndarray) -> np.ndarray:
    """The blank regions that reach the image's border, without specks and threads."""
    inner = (slice(1, -1),) * values.ndim
    is_filled = np.pad((values >= BLANK) | (values <= -BLANK), 1, constant_values=True)
    is_blank = grown(~grown(is_filled, to_corners=True)[inner], to_corners=True)
    del is_filled
    regions, _ = ndimage.label(np.pad(is_blank, 1, constant_values=True))
    return regions[inner] == 1


class Apertures:
    """The blank surrounds of two images, where their outlines may be one that does not move.

    An ultrasound's sector or a camera's field stop does not move with the anatomy, so its edge
    would vouch for no motion. If it is anatomy after all, the texture within still tells.
    """

    def __init__(self, fixed: UnitImage, moving: UnitImage, to_moving: np.ndarray) -> None:
        shape = fixed.values.shape
        self._images = fixed, moving
        self._surrounds = _surround(fixed.values), _surround(moving.values)
        in_fixed = ~self._surrounds[0]
        still = identity_field(Grid.unplaced(shape))
        marks = (~self._surrounds[1]).view(np.uint8)
        in_moving = pull_image(marks, still, to_moving, "nearest") > 0
        self._inside = in_fixed & in_moving
        self._interior = ~grown(~self._inside)
        self._outline = np.count_nonzero(self._inside & ~self._interior)
        self._n_differing = np.count_nonzero(in_fixed != in_moving)

    @cached_property
    def _without_surrounds(self) -> tuple[UnitImage, UnitImage]:
        if self._inside.mean() <= 0.5**self._inside.ndim:
            return self._images
        # Most of the interior must have structure, and not only a few edges in it.
        near, far = (_differences(self._images[0].values, self._interior, lag) for lag in (1, 5))
        if not (near.size and far.size and np.median(far) > 1.25 * np.median(near)):
            return self._images
        fixed, moving = (
            image._replace(weights=image.weights * ~grown(grown(surround)))
            for image, surround in zip(self._images, self._surrounds, strict=True)
        )
        return fixed, moving

    def removed(self, *, is_strict: bool) -> tuple[UnitImage, UnitImage]:
        """The images with their surrounds as missing, if the outlines coincide. Unless this
        `is_strict`, those of slices need only be near, as those of cropped photographs are."""
        shape = self._inside.shape
        gap = SAME_OUTLINE if is_strict or len(shape) == 3 else APERTURE_GAP * max(shape)
        return self._without_surrounds if self._n_differing < gap * self._outline else self._images


def voxel_sizes(shape: tuple[int, ...], spacing: np.ndarray, least: float = 0) -> list[float]:
    """Of a pyramid's levels, from fine to coarse, in millimetres; none much under `least`."""
    smallest = float(spacing.min())
    finest = smallest * max(round(least / smallest - 0.25), 1)
    while np.prod(shape / strides_for(shape, spacing, finest)) > MOST_VOXELS[len(shape)]:
        finest += smallest
    sizes = [finest]
    while (spacing * shape).max() >= 2 * sizes[-1] * COARSEST:
        sizes.append(2 * sizes[-1])
    return sizes


@dataclass(frozen=True, eq=False)
class PyramidLevel:
    """Every `strides`-th voxel of an image. The last axis of `layers` has value and weight."""

    layers: np.ndarray
    strides: np.ndarray
    spacing: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.layers.shape[:-1]

    @property
    def voxel_size(self) -> float:
        """The side of a cube of a voxel's volume, in millimetres."""
        return float(self.spacing.prod() ** (1 / len(self.spacing)))

    @cached_property
    def descriptors(self) -> np.ndarray:
        """Less their local mean, so that by chance they correlate with no others."""
        found = descriptors_of(self.layers[..., 0], self.layers[..., 1])
        widths = SHADING * self.spacing.min() / self.spacing
        lengths = np.sqrt(np.einsum("c...,c...->...", found, found))
        shares = lengths / (blurred(lengths, widths) + 1e-6)
        for channel in found:
            channel -= shares * blurred(channel, widths)
        return found

    def is_structured(self) -> np.ndarray:
        """Where voxels two apart correlate locally, as they do not in white noise."""
        values = self.layers[..., 0] * self.layers[..., 1]
        axes = np.argsort(self.shape)[-2:]
        neighbours = sum(np.roll(values, 2, axis) + np.roll(values, -2, axis) for axis in axes) / 4
        widths = SHADING * self.spacing.min() / self.spacing
        return blurred(values * (neighbours - 0.1 * values), widths) > 0

    def described_at(self, points: np.ndarray, gradient_weight: float) -> np.ndarray:
        """The descriptors of the image as pulled from `points`, in its unshrunk voxels."""
        places = points / self.strides.astype(np.float32)
        is_near = np.ones(points.shape[:-1], bool)
        # A voxel's width is mirrored beyond each edge, or the outer slices would be pushed inwards.
        for along, size in zip(np.moveaxis(places, -1, 0), self.shape, strict=True):
            is_near &= (along > -1.5) & (along < size + 0.5)
            along[:] = size - 1 - np.abs(size - 1 - np.abs(along))
        layers = linear(self.layers, places, extend=True)
        return descriptors_of(layers[..., 0], layers[..., 1] * is_near, gradient_weight)


def build_pyramid(image: UnitImage, sizes: list[float]) -> list[PyramidLevel]:
    """One level for each voxel size."""
    levels = []
    strides = np.ones(image.values.ndim, int)
    for size in sizes:
        strides = strides * image.strides_for(size)
        image = image.at_voxel_size(size)
        is_seen = image.weights > 0.3
        if not is_seen.all():  # a descriptor that reached into a gap would describe its edge
            is_seen = ndimage.minimum_filter(is_seen, 2 * MARGIN + 1)
        weights = is_seen.astype(np.float32)
        widths = SHADING * image.spacing.min() / image.spacing
        shading = blurred(image.values * weights, widths) / (blurred(weights, widths) + 1e-6)
        layers = np.stack([image.values - shading, weights], axis=-1)
        levels.append(PyramidLevel(layers, strides, image.spacing))
    return levels
