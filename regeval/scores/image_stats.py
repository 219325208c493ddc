"""Simple statistics of registered images: contrast, sharpness, size and the usual similarities."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from regeval.engine.jit import kernel, summing_kernel
from regeval.stack.grid import Grid
from regeval.stack.layout import Layout
from regeval.warps.foreground import FOREGROUND, MOST_SAMPLED, levels_if_any

WINDOW = 5  # voxels, as for a radius of 2 in ANTs and Greedy
N_BINS = 32
FLAT = 1e-6  # of an image's variance


@dataclass(frozen=True, eq=False)
class CountedVoxels:
    """The voxels that are scored, and those `sampled` for percentiles, as volumes for kernels."""

    counted: np.ndarray
    sampled: np.ndarray
    spacing: np.ndarray

    @classmethod
    def of(cls, counted: np.ndarray, grid: Grid, layout: Layout) -> "CountedVoxels":
        sampled = counted
        if np.count_nonzero(counted) > MOST_SAMPLED:  # every other one, whatever the layout
            is_odd = np.logical_xor.accumulate(counted.ravel()).reshape(counted.shape)
            sampled = counted & is_odd
        spacing = layout.by_volume_axes(grid.spacing, fill=1)
        return cls(layout.volume(counted), layout.volume(sampled), spacing)


class ImageStats(NamedTuple):
    sharpness: float  # the root mean square gradient over the deviation
    foreground_share: float


@summing_kernel
def mean_and_deviation(row: np.ndarray, counted: np.ndarray) -> tuple[float, float]:
    total, count = 0.0, 0
    for i in range(len(row)):
        value = np.float64(row[i])
        total += value if counted[i] else 0.0
        count += counted[i]
    mean, squares = total / count, 0.0
    for i in range(len(row)):
        square = (row[i] - mean) ** 2
        squares += square if counted[i] else 0.0
    return mean, np.sqrt(squares / count)


@summing_kernel
def _squared_steps(volume: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Summed along each axis, between neighbours that are both counted."""
    sums = np.zeros(3)
    n_planes, n_lines, length = volume.shape
    for a in range(n_planes):
        for b in range(n_lines):
            # At an edge a line is its own neighbour, which adds nothing.
            next_a, next_b = min(a + 1, n_planes - 1), min(b + 1, n_lines - 1)
            neighbours = ((next_a, b, 0), (a, next_b, 0), (a, b, 1))
            for axis, (other_a, other_b, shift) in enumerate(neighbours):
                line, is_counted = volume[a, b], counted[a, b]
                other = volume[other_a, other_b, shift:]
                is_other_counted = counted[other_a, other_b, shift:]
                total = 0.0
                for c in range(length - shift):
                    square = (np.float64(other[c]) - line[c]) ** 2
                    total += square if is_counted[c] & is_other_counted[c] else 0.0
                sums[axis] += total
    return sums


@kernel
def _chosen(row: np.ndarray, flags: np.ndarray) -> np.ndarray:
    """`row[flags]` as float32, without a branch to mispredict."""
    out, count = np.empty(len(row) + 1, np.float32), np.uint64(0)
    for i in range(len(row)):
        out[count] = row[i]
        count += np.uint64(flags[i])
    return out[:count]


@summing_kernel
def _count_beyond(row: np.ndarray, counted: np.ndarray, low: float, high: float) -> int:
    count = 0
    for i in range(len(row)):
        count += counted[i] & ((row[i] < low) | (row[i] > high))
    return count


def image_stats(row: np.ndarray, deviation: float, voxels: CountedVoxels) -> ImageStats:
    volume = row.reshape(voxels.counted.shape)
    levels = levels_if_any(volume, _chosen(row, voxels.sampled.ravel()))
    if levels is None:
        return ImageStats(np.nan, np.nan)
    n_counted = np.count_nonzero(voxels.counted)
    steps = _squared_steps(volume, voxels.counted)
    gradient = np.sqrt((steps / voxels.spacing**2).sum() / n_counted)
    # Well clear of the background, so that blur does not pass for growth.
    band = levels.background_band(3 * FOREGROUND)
    n_foreground = _count_beyond(row, voxels.counted.ravel(), *band)
    return ImageStats(gradient / deviation, n_foreground / n_counted)


def _standardised(image: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Zero where the image is NaN."""
    values = image[counted]
    mean = values.mean(dtype=float)
    deviation = values.std(dtype=float) or 1
    return np.nan_to_num((image - np.float32(mean)) / np.float32(deviation)).astype(np.float32)


def _bins(values: np.ndarray) -> np.ndarray:
    places = (values - values.min()) * (N_BINS / (np.ptp(values) or 1))
    return np.minimum(places.astype(np.intp), N_BINS - 1)


def _local_correlation(
    fixed: np.ndarray, image: np.ndarray, known: np.ndarray, counted: np.ndarray
) -> float:
    """The mean over the windows in which the fixed image is not flat, each over what is `known`."""
    shares = np.maximum(ndimage.uniform_filter(known.astype(np.float32), WINDOW)[counted], 1e-6)

    def local(values: np.ndarray) -> np.ndarray:
        return ndimage.uniform_filter(known * values, WINDOW)[counted] / shares

    fixed_mean, mean = local(fixed), local(image)
    fixed_variance = local(fixed * fixed) - fixed_mean**2
    variance = local(image * image) - mean**2
    covariance = local(fixed * image) - fixed_mean * mean
    varies = fixed_variance > FLAT
    spreads = np.sqrt(fixed_variance[varies] * np.maximum(variance[varies], FLAT))
    correlations = np.clip(covariance[varies] / spreads, -1, 1)
    return float(correlations.mean(dtype=float)) if varies.any() else np.nan


def _mutual_information(fixed: np.ndarray, values: np.ndarray) -> float:
    """In nats, with even bins over each image's range."""
    counts = np.bincount(N_BINS * _bins(fixed) + _bins(values), minlength=N_BINS**2)
    joint = counts.reshape(N_BINS, N_BINS) / len(values)
    apart = np.outer(joint.sum(axis=1), joint.sum(axis=0))
    seen = joint > 0
    return float((joint[seen] * np.log(joint[seen] / apart[seen])).sum())


def similarities(fixed: np.ndarray, image: np.ndarray, counted: np.ndarray) -> dict[str, float]:
    """Over the `counted` voxels, which are NaN in neither image.

    >>> ramp = np.add.outer(np.arange(8.0), np.arange(8))
    >>> found = similarities(ramp, -2 * ramp, np.ones((8, 8), bool))
    >>> round(found["correlation"], 4), round(found["local_correlation"], 4)
    (-1.0, -1.0)
    """
    (spans,) = ndimage.find_objects(counted.view(np.uint8))
    reach = WINDOW // 2
    box = tuple(slice(max(span.start - reach, 0), span.stop + reach) for span in spans)
    counted = counted[box]
    known = np.isfinite(fixed[box]) & np.isfinite(image[box])
    fixed, image = (_standardised(one[box], counted) for one in (fixed, image))
    return {
        "correlation": float(np.mean(fixed[counted] * image[counted], dtype=float)),
        "local_correlation": _local_correlation(fixed, image, known, counted),
        "mutual_information": _mutual_information(fixed[counted], image[counted]),
    }
