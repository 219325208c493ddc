"""Working copies of images: on one intensity scale, cropped, and no finer than needed.

Results are mapped back to the original images, which are resampled only once.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from regeval.core.grid import Grid
from regeval.errors import InputError

FOREGROUND = 0.08  # of the bright level
MARGIN = 0.07  # of the foreground's size, on each side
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


def intensity_range(image: np.ndarray, source: str) -> tuple[float, float]:
    """The background level, and the bright level: the 98th percentile of the foreground."""
    sample = image[(slice(None, None, 1 + (image.size > 10**6)),) * image.ndim]
    sample = sample[np.isfinite(sample)].astype(float)
    if not sample.size or sample.min() == sample.max():
        raise InputError(f"{source}: the image is constant or all NaN, so it cannot be registered")
    low = np.percentile(sample, 1)
    if low == sample.max():
        low = sample.min()
    return low, np.percentile(sample[sample > max(sample.mean(), low)], 98)


def foreground_box(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first index and the stop of the foreground, with a margin, along each axis."""
    foreground, axes = values > FOREGROUND, range(values.ndim)
    occupied = [np.flatnonzero(foreground.any(axis=tuple(set(axes) - {a}))) for a in axes]
    first, last = np.array([(along[0], along[-1]) for along in occupied]).T
    margin = np.maximum(np.ceil(MARGIN * (last - first)), 4).astype(int)
    return first - margin, last + 1 + margin


def shrunk(values: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Every `steps`-th voxel, after smoothing away what would alias."""
    for axis, step in enumerate(steps):
        if step > 1:
            smooth = ndimage.gaussian_filter1d(values, 0.4 * step, axis, mode="nearest", truncate=3)
            values = smooth[(slice(None),) * axis + (slice(None, None, step),)]
    return np.ascontiguousarray(values)


def level_steps(shape: tuple[int, ...], spacing: np.ndarray, factor: float) -> np.ndarray:
    """Strides that make voxels `factor` times the finest spacing, and leave a few on each axis."""
    steps = np.rint(factor * spacing.min() / spacing)
    return np.maximum(np.minimum(steps, np.array(shape) // 6), 1).astype(int)


def working_image(
    image: np.ndarray, *, grid: Grid, source: str, voxel_size: float | None
) -> WorkingImage:
    low, bright = intensity_range(image, source)
    values = np.nan_to_num(
        ((image - np.float32(low)) / np.float32(bright - low)).astype(np.float32), posinf=0
    )
    values = np.clip(values, 0, BRIGHTEST, out=values)
    first, stop = foreground_box(values)
    first = np.maximum(first, 0)
    steps = np.maximum((voxel_size or 0) / grid.spacing + 0.01, 1).astype(int)
    cropped = values[tuple(map(slice, first, stop))]
    return WorkingImage(shrunk(cropped, steps), grid, scale_and_shift(steps, first))
