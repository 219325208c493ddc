"""What one registered image shows by itself: its contrast, sharpness and size."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from regeval.core.grid import Grid
from regeval.core.layout import Layout
from regeval.engine.jit import kernel, summing_kernel
from regeval.warps.foreground import FOREGROUND, MOST_SAMPLED, levels_if_any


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
