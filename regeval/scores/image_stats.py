"""Simple statistics of registered images: contrast, sharpness, size and the usual similarities."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from regeval.engine.jit import kernel, summing_kernel
from regeval.engine.memory import slabs_of
from regeval.stack.grid import Grid
from regeval.stack.layout import Layout
from regeval.warps.foreground import FOREGROUND, MOST_SAMPLED, levels_if_any
from regeval.warps.smoothing import box_means

RADIUS = 2  # voxels, of the window of local correlation, as in ANTs and Greedy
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


class _Scaling(NamedTuple):
    """Of an image's counted voxels."""

    mean: float
    deviation: float
    least: float
    most: float

    @classmethod
    def of(cls, parts: Iterable[np.ndarray]) -> "_Scaling":
        rows = [
            (len(part), part.mean(dtype=float), part.var(dtype=float), part.min(), part.max())
            for part in parts
            if len(part)
        ]
        sizes, means, variances, least, most = np.transpose(rows)
        mean = np.average(means, weights=sizes)
        variance = np.average(variances + (means - mean) ** 2, weights=sizes)
        return cls(mean, np.sqrt(variance) or 1, least.min(), most.max())

    def standardised(self, image: np.ndarray) -> np.ndarray:
        return np.asarray((image - np.float32(self.mean)) / np.float32(self.deviation), "f4")

    def bins(self, standardised: np.ndarray) -> np.ndarray:
        least, most = self.standardised(np.array([self.least, self.most], "f4"))
        places = (standardised - least) * (N_BINS / (most - least or 1))
        return np.clip(places.astype(np.intp), 0, N_BINS - 1)


def _local_correlations(
    fixed: np.ndarray, image: np.ndarray, known: np.ndarray, counted: np.ndarray
) -> np.ndarray:
    """Of the windows in which the fixed image is not flat. Both are zero unless `known`."""

    def local(values: np.ndarray) -> np.ndarray:
        return box_means(values, RADIUS)[counted]

    shares = 1 if known.all() else np.maximum(local(known.astype(np.float32)), 1e-6)
    fixed_mean, mean = local(fixed) / shares, local(image) / shares
    fixed_variance = local(fixed * fixed) / shares - fixed_mean**2
    variance = local(image * image) / shares - mean**2
    covariance = local(fixed * image) / shares - fixed_mean * mean
    varies = fixed_variance > FLAT
    spreads = np.sqrt(fixed_variance[varies] * np.maximum(variance[varies], FLAT))
    return np.clip(covariance[varies] / spreads, -1, 1)


def _mutual_information(counts: np.ndarray) -> float:
    """In nats."""
    joint = counts.reshape(N_BINS, N_BINS) / counts.sum()
    apart = np.outer(joint.sum(axis=1), joint.sum(axis=0))
    seen = joint > 0
    return float((joint[seen] * np.log(joint[seen] / apart[seen])).sum())


def similarities(
    fixed: np.ndarray, image: np.ndarray, counted: np.ndarray, covered: np.ndarray
) -> dict[str, float]:
    """Over the `counted` voxels, which are `covered` by the image, and NaN in neither.

    The histograms have even bins over each image's range.

    >>> ramp = np.add.outer(np.arange(8.0), np.arange(8))
    >>> found = similarities(ramp, -2 * ramp, ramp >= 0, ramp >= 0)
    >>> round(found["correlation"], 4), round(found["local_correlation"], 4)
    (-1.0, -1.0)
    """
    axes = Layout.of(fixed).axes
    (spans,) = ndimage.find_objects(counted.transpose(axes).view(np.uint8))
    box = tuple(slice(max(span.start - RADIUS, 0), span.stop + RADIUS) for span in spans)
    *images, counted, covered = (
        one.transpose(axes)[box] for one in (fixed, image, counted, covered)
    )
    slabs = slabs_of(counted.shape)
    scalings = [_Scaling.of(one[slab][counted[slab]] for slab in slabs) for one in images]
    products = local_sum = n_windows = 0.0
    counts = np.zeros(N_BINS**2)
    for slab in slabs:
        wider = slice(max(slab.start - RADIUS, 0), slab.stop + RADIUS)
        inside = np.zeros(counted[wider].shape, bool)
        inside[slab.start - wider.start : slab.stop - wider.start] = counted[slab]
        known = covered[wider] & np.isfinite(images[0][wider]) & np.isfinite(images[1][wider])
        first, second = (
            np.where(known, scaling.standardised(one[wider]), np.float32(0))
            for scaling, one in zip(scalings, images, strict=True)
        )
        correlations = _local_correlations(first, second, known, inside)
        local_sum += correlations.sum(dtype=float)
        n_windows += len(correlations)
        first, second = first[inside], second[inside]
        products += np.sum(first * second, dtype=float)
        cells = N_BINS * scalings[0].bins(first) + scalings[1].bins(second)
        counts += np.bincount(cells, minlength=N_BINS**2)
    return {
        "correlation": float(products / counts.sum()),
        "local_correlation": float(local_sum / n_windows) if n_windows else np.nan,
        "mutual_information": _mutual_information(counts),
    }
