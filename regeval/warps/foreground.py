"""What in an image is the object, what is background, and what is padding.

Background is what the scanner or the camera saw where the object is not: air, or a slide's glass.
Padding is what a file holds where nothing was seen, and it counts as background everywhere.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from regeval.errors import InputError
from regeval.warps.smoothing import blurred

FOREGROUND = 0.08  # the least distance from the background, in the range from dark to bright
MOST_SAMPLED = 10**6  # voxels; the percentiles of more come from a regular sample
EVEN_BORDER = 0.7  # the share of an image's border that must be of one level, to be background
LEAST_PLATEAU = 0.05  # the share of the border that padding must take up
NOISE_WIDTH = 2  # voxels: the smoothing that tells noisy air from tissue
NOISE_LIKE = 2  # how many times that smoothing must narrow a border's values, if they are noise

# In Hounsfield units.
AIR = -1000.0
AIR_SPREAD = 100.0  # nothing that was measured lies further below air than this
BODY = -500.0  # all above this is tissue
SOFT_TISSUE = (-300.0, 500.0)  # where the body's median lies, fat or enhanced


class Levels(NamedTuple):
    """`background` is `dark`, unless an even border shows that the object lies on a lighter one.

    `fill` is what lies beyond the image: the background if the image has one, and else zero.
    """

    dark: float
    bright: float
    background: float
    fill: float

    def is_foreground(self, image: np.ndarray) -> np.ndarray:
        low, high = self.background_band(FOREGROUND)
        return (image < low) | (image > high)

    def background_band(self, margin: float) -> tuple[float, float]:
        reach = margin * (self.bright - self.dark)
        is_dark = self.background == self.dark
        return -np.inf if is_dark else self.background - reach, self.background + reach


def _finite_sample(image: np.ndarray) -> np.ndarray:
    stride = 2 if image.size > MOST_SAMPLED else 1
    sample = image[(slice(None, None, stride),) * image.ndim].ravel("K")
    return sample[np.isfinite(sample)]


def _border(image: np.ndarray) -> np.ndarray:
    """The finite voxels on the image's faces. A thin slab's two large faces cut the object."""
    axes = [axis for axis, size in enumerate(image.shape) if 4 * size > max(image.shape)]
    faces = [np.moveaxis(image, axis, 0)[end].ravel() for axis in axes for end in (0, -1)]
    border = np.concatenate(faces)
    return border[np.isfinite(border)]


def _percentile(values: np.ndarray, percent: float) -> float:
    """As NumPy's, but with one selection in place of its several, which are far slower."""
    place = (len(values) - 1) * percent / 100
    lower = math.floor(place)
    parted = np.partition(values, lower)
    below = float(parted[lower])
    above = float(parted[lower + 1 :].min()) if place > lower else below
    return below + (above - below) * (place - lower)


def _is_in_hounsfield_units(sample: np.ndarray) -> bool:
    """There is a peak at air, with next to nothing just below it, and a body near water."""
    if sample.min() > AIR + 2 * AIR_SPREAD:
        return False
    n_air = np.count_nonzero((sample >= AIR - AIR_SPREAD) & (sample < AIR + 2 * AIR_SPREAD))
    n_below = np.count_nonzero((sample >= AIR - 4 * AIR_SPREAD) & (sample < AIR - AIR_SPREAD))
    body = sample[sample > BODY]
    if min(int(n_air), len(body)) < 0.005 * len(sample) or n_below > 0.2 * n_air:
        return False
    return SOFT_TISSUE[0] < _percentile(body, 50) < SOFT_TISSUE[1]


def _plateau(image: np.ndarray) -> float | None:
    """The one exact value, if any, that takes up a good part of the border."""
    values, counts = np.unique(_border(image), return_counts=True)
    is_large = len(values) and counts.max() >= LEAST_PLATEAU * counts.sum()
    return float(values[counts.argmax()]) if is_large else None


def _zeros_round_the_air(image: np.ndarray) -> np.ndarray:
    """Resampling tools pad CT with 0, which is water. It is told by reaching in to meet air."""
    is_zero = image == 0
    inner = np.pad(np.ones(np.maximum(np.array(image.shape) - 2, 0), bool), 1)
    outside = ndimage.binary_propagation(
        is_zero & ~inner[tuple(map(slice, image.shape))], mask=is_zero
    )
    rim = ndimage.binary_dilation(outside) & ~outside
    return outside & (rim.any() and np.mean(image[rim] < BODY) > 0.5)


def _padding_of_ct(image: np.ndarray) -> np.ndarray:
    padding = image < AIR - AIR_SPREAD
    plateau = _plateau(image)
    if plateau == 0:
        padding |= _zeros_round_the_air(image)
    elif plateau is not None and plateau < AIR:
        padding |= image == plateau
    return padding


def without_padding(image: np.ndarray) -> np.ndarray:
    """With background in the place of any padding; the very same array if there is none.

    In CT, padding is all that lies well below air, and a plateau at the border. In other images it
    is a marker such as -9999 that lies far below all else.

    >>> without_padding(np.array([[-9999.0, -9999, 5], [-9999, 5, 80]])).tolist()
    [[5.0, 5.0, 5.0], [5.0, 5.0, 80.0]]
    """
    if image.dtype.kind in "bu" or not np.fmin.reduce(image, axis=None) < AIR + 2 * AIR_SPREAD:
        return image
    sample = _finite_sample(image)
    if sample.size and _is_in_hounsfield_units(sample):
        padding = _padding_of_ct(image)
        return np.where(padding, image.dtype.type(AIR), image) if padding.any() else image
    marker = _plateau(image)
    rest = sample[sample != marker]
    if marker is None or marker > AIR - AIR_SPREAD or not rest.size:
        return image
    dark = _percentile(rest, 5)
    if dark - marker < 0.25 * (_percentile(rest, 98) - dark) or dark < marker / 2:
        return image
    # Resampling leaves a ramp from the marker up to the image.
    return np.where(image < dark - 0.05 * (dark - marker), image.dtype.type(dark), image)


def _dark_and_bright(sample: np.ndarray, least: float, most: float) -> tuple[float, float]:
    """The 1st percentile, and the 98th of what is brighter than the mean."""
    is_mostly_least = np.count_nonzero(sample == least) > 0.01 * len(sample) + 2
    dark = float(least) if is_mostly_least else _percentile(sample, 1)
    if dark == most:
        dark = float(least)
    threshold = np.float64(max(sample.mean(dtype=float), dark))
    return dark, _percentile(sample[sample > threshold], 98)


def levels_if_any(image: np.ndarray, sample: np.ndarray | None = None) -> Levels | None:
    """Of an image without padding, from a `sample` of its voxels; None if they are all alike."""
    if sample is None:
        sample = _finite_sample(image)
    if not sample.size:
        return None
    least, most = sample.min(), sample.max()
    if least == most:
        return None
    if _is_in_hounsfield_units(sample):
        return Levels(AIR, _percentile(sample[sample > BODY], 98), AIR, AIR)
    dark, bright = _dark_and_bright(sample, least, most)
    border = _border(image).astype(float)
    level = float(np.median(border)) if border.size else dark
    tolerance = FOREGROUND * (bright - dark)
    if not border.size or np.mean(np.abs(border - level) < tolerance) < EVEN_BORDER:
        return Levels(dark, bright, dark, 0.0)
    # The noise of a magnitude image lifts its air a little above a true zero.
    fill = 0.0 if abs(level) < tolerance and dark >= 0 else level
    is_lighter = level > dark + 3 * tolerance
    return Levels(dark, bright, level if is_lighter else dark, fill)


def levels_of(image: np.ndarray, source: str) -> Levels:
    levels = levels_if_any(image)
    if levels is None:
        raise InputError(f"{source}: the image is constant or all NaN, so it cannot be registered")
    return levels


def fill_for(image: np.ndarray) -> float:
    """What lies beyond an image's edges.

    >>> fill_for(np.pad(np.full((6, 6), 40.0), 3, constant_values=-1000))
    -1000.0
    """
    if not _border(image).any() and not np.fmin.reduce(image, axis=None) < BODY:
        return 0.0  # as for most images, and told at once
    levels = levels_if_any(without_padding(image))
    return 0.0 if levels is None else levels.fill


def noisy_air(image: np.ndarray) -> np.ndarray:
    """Where the noise of the image's border goes on inwards, if it has nothing but noise there.

    Such air may be bright enough to pass for foreground.
    """
    smooth = blurred(image, np.full(image.ndim, NOISE_WIDTH))
    border = _border(smooth)
    level = np.median(border)
    spread = 1.48 * np.median(np.abs(border - level))
    noise = 1.48 * np.median(np.abs(_border(image) - level))
    if not noise > NOISE_LIKE * spread:
        return np.zeros(image.shape, bool)
    is_level = np.pad(np.abs(smooth - level) < 3 * spread, 1, constant_values=True)
    regions, _ = ndimage.label(is_level)
    air = regions[(slice(1, -1),) * image.ndim] == 1
    # Specks of it stray from the level by chance.
    return air | ndimage.binary_closing(air, iterations=NOISE_WIDTH, border_value=1)
