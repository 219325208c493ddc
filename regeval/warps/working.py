"""Working copies of images: on one intensity scale, cropped, and no finer than needed.

Results are mapped back to the original images, which are resampled only once.
"""

import math
from dataclasses import dataclass

import numpy as np

from regeval.core.grid import Grid
from regeval.core.layout import Layout
from regeval.engine.jit import kernel
from regeval.errors import InputError
from regeval.warps.smoothing import shrunk

FOREGROUND = 0.08  # of the bright level
MARGIN = 0.07  # of the foreground's size, on each side
MOST_SAMPLED = 10**6  # voxels; the percentiles of more come from a regular sample
BRIGHTEST = 1.5  # markers and remnants are clipped to this many times the bright level


@dataclass(frozen=True, eq=False)
class WorkingImage:
    """`values` runs from 0, the background, to about 1. `to_original` maps voxels to `grid`."""

    values: np.ndarray
    grid: Grid
    to_original: np.ndarray

    @property
    def spacing(self) -> np.ndarray:
        return self.grid.spacing * np.diag(self.to_original)[:-1]


def scale_and_shift(scale: np.ndarray | float, shift: np.ndarray) -> np.ndarray:
    matrix = np.diag([*np.broadcast_to(scale, len(shift)), 1.0])
    matrix[:-1, -1] = shift
    return matrix


def _percentile(values: np.ndarray, percent: float) -> float:
    """As NumPy's, but with one selection in place of its several, which are far slower."""
    place = (len(values) - 1) * percent / 100
    lower = math.floor(place)
    parted = np.partition(values, lower)
    below = float(parted[lower])
    above = float(parted[lower + 1 :].min()) if place > lower else below
    return below + (above - below) * (place - lower)


def intensity_levels(sample: np.ndarray) -> tuple[float, float]:
    """The background level, and the bright level: the 98th percentile of the foreground."""
    least = sample.min()
    is_mostly_least = np.count_nonzero(sample == least) > 0.01 * len(sample) + 2
    low = float(least) if is_mostly_least else _percentile(sample, 1)
    if low == sample.max():
        low = float(least)
    threshold = np.float64(max(sample.mean(dtype=float), low))
    return low, _percentile(sample[sample > threshold], 98)


def intensity_range(image: np.ndarray, source: str) -> tuple[float, float]:
    stride = 2 if image.size > MOST_SAMPLED else 1
    sample = image[(slice(None, None, stride),) * image.ndim].ravel("K")
    sample = sample[np.isfinite(sample)]
    if not sample.size or sample.min() == sample.max():
        raise InputError(f"{source}: the image is constant or all NaN, so it cannot be registered")
    return intensity_levels(sample)


@kernel
def _scale_row(row: np.ndarray, low: float, span: float, out: np.ndarray) -> None:
    for i in range(len(row)):
        value = np.float32((row[i] - low) / span)
        is_usable = (value > 0) & (value < np.inf)
        out[i] = min(value, np.float32(BRIGHTEST)) if is_usable else np.float32(0)


def _on_unit_scale(image: np.ndarray, source: str) -> np.ndarray:
    """From 0 at the background level to 1 at the bright one. NaN becomes background."""
    low, bright = intensity_range(image, source)
    layout = Layout.of(image)
    out = np.empty(image.size, np.float32)
    _scale_row(layout.row(image), np.float32(low), np.float32(bright - low), out)
    return layout.image(out, image.shape)


def foreground_box(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first index and the stop of the foreground, with a margin, along each axis."""
    foreground = values > FOREGROUND
    axes = range(values.ndim)
    occupied = [np.flatnonzero(foreground.any(axis=tuple(set(axes) - {a}))) for a in axes]
    first, last = np.array([(along[0], along[-1]) for along in occupied]).T
    margin = np.maximum(np.ceil(MARGIN * (last - first)), 4).astype(int)
    return first - margin, last + 1 + margin


def level_steps(shape: tuple[int, ...], spacing: np.ndarray, factor: float) -> np.ndarray:
    """Strides that make voxels `factor` times the finest spacing, and leave a few on each axis."""
    steps = np.rint(factor * spacing.min() / spacing)
    return np.maximum(np.minimum(steps, np.array(shape) // 6), 1).astype(int)


def working_image(
    image: np.ndarray, *, grid: Grid, source: str, voxel_size: float | None
) -> WorkingImage:
    values = _on_unit_scale(image, source)
    first, stop = foreground_box(values)
    first = np.maximum(first, 0)
    steps = np.maximum((voxel_size or 0) / grid.spacing + 0.01, 1).astype(int)
    cropped = values[tuple(map(slice, first, stop))]
    return WorkingImage(shrunk(cropped, steps), grid, scale_and_shift(steps, first))
