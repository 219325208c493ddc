"""Gaussian smoothing, as `scipy.ndimage` does it, but only at the voxels that are kept."""

import math
from functools import lru_cache
from typing import Any, Literal

import numpy as np

from regeval.engine.jit import kernel
from regeval.stack.layout import Layout


@kernel
def _across_lines(
    volume: np.ndarray, sources: np.ndarray, weights: np.ndarray, step: int, out: np.ndarray
) -> None:
    """Along the middle axis. `sources` is the index that stands for each of the padded axis."""
    radius = len(weights) - 1
    totals = np.empty(min(volume.shape[2], 1024))
    for a in range(out.shape[0]):
        for start in range(0, volume.shape[2], len(totals)):
            stop = min(start + len(totals), volume.shape[2])
            for b in range(out.shape[1]):
                middle = b * step + radius
                centre = volume[a, sources[middle], start:stop]
                for c in range(len(centre)):
                    totals[c] = centre[c] * weights[0]
                for offset in range(radius, 0, -1):
                    before = volume[a, sources[middle - offset], start:stop]
                    after = volume[a, sources[middle + offset], start:stop]
                    weight = weights[offset]
                    for c in range(len(centre)):
                        totals[c] += (np.float64(before[c]) + after[c]) * weight
                line = out[a, b, start:stop]
                for c in range(len(line)):
                    line[c] = totals[c]


@kernel
def _along_lines(
    lines: np.ndarray, sources: np.ndarray, weights: np.ndarray, step: int, out: np.ndarray
) -> None:
    radius, length = len(weights) - 1, lines.shape[1]
    padded, totals = np.empty(len(sources)), np.empty(length)
    for a in range(len(lines)):
        line, centre = lines[a], padded[radius : radius + length]
        for c in range(radius):
            padded[c] = line[sources[c]]
            padded[radius + length + c] = line[sources[radius + length + c]]
        for c in range(length):
            centre[c] = line[c]
        for c in range(length):
            totals[c] = centre[c] * weights[0]
        for offset in range(radius, 0, -1):
            before, after = padded[radius - offset :], padded[radius + offset :]
            weight = weights[offset]
            for c in range(length):
                totals[c] += (before[c] + after[c]) * weight
        for c in range(out.shape[1]):
            out[a, c] = totals[np.uint64(c * step)]


@lru_cache(maxsize=1024, typed=True)
def _weights_and_sources(
    length: int, width: float, reach: float, edge: Any
) -> tuple[np.ndarray, np.ndarray]:
    """On a small image, making these takes longer than the smoothing."""
    radius = int(reach * width + 0.5)
    weights = np.exp(-0.5 / width**2 * np.arange(-radius, radius + 1) ** 2)
    return (weights / weights.sum())[radius:], np.pad(np.arange(length), radius, edge)


def smoothed_along(
    image: np.ndarray, axis: int, width: float, *, step: int = 1, reach: float = 4, edge: str
) -> np.ndarray:
    """Every `step`-th voxel of an image of floats that is smoothed along one axis.

    The Gaussian is cut off at `reach` widths, and `edge` is a mode of `numpy.pad`.
    """
    return _filtered(
        image, axis, *_weights_and_sources(image.shape[axis], width, reach, edge), step
    )


def box_means(image: np.ndarray, radius: int) -> np.ndarray:
    """Over a cube round each voxel, with the image mirrored at its edges."""
    weights = np.full(radius + 1, 1 / (2 * radius + 1))
    for axis, length in enumerate(image.shape):
        image = _filtered(image, axis, weights, np.pad(np.arange(length), radius, "symmetric"), 1)
    return image


def _filtered(
    image: np.ndarray, axis: int, weights: np.ndarray, sources: np.ndarray, step: int
) -> np.ndarray:
    """`weights` run from the middle outwards."""
    length = image.shape[axis]
    layout = Layout.of(image)
    before = math.prod(image.shape[slower] for slower in layout.axes[: layout.axes.index(axis)])
    volume = layout.row(image).reshape(before, length, -1)
    out = np.empty((before, math.ceil(length / step), volume.shape[2]), image.dtype)
    if volume.shape[2] == 1:
        _along_lines(volume.reshape(before, -1), sources, weights, step, out.reshape(before, -1))
    else:
        _across_lines(volume, sources, weights, step, out)
    return layout.image(out, (*image.shape[:axis], out.shape[1], *image.shape[axis + 1 :]))


def blurred(image: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Smoothed by a Gaussian of these `widths` in voxels, with the image mirrored at its edges."""
    for axis, width in enumerate(widths):
        image = smoothed_along(image, axis, width, edge="symmetric")
    return image


def shrunk(image: np.ndarray, steps: np.ndarray, order: Literal["C", "K"] = "C") -> np.ndarray:
    """Every `steps`-th voxel, after smoothing away what would alias, in this `order` in memory."""
    for axis, step in enumerate(steps):
        if step > 1:
            image = smoothed_along(image, axis, 0.4 * step, step=step, reach=3, edge="edge")
    return np.asarray(image, order=order)


def cell_sums(image: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Over cells of these `sizes` in voxels, of which the last on an axis may be cut short.

    >>> cell_sums(np.ones((2, 3), int), np.array([2, 2])).tolist()
    [[4, 2]]
    """
    for axis, size in enumerate(sizes):
        image = np.add.reduceat(image, np.arange(0, image.shape[axis], size), axis)
    return image


def grown(region: np.ndarray, *, to_corners: bool = False) -> np.ndarray:
    """By one voxel along each axis, or also diagonally. ndimage's dilation takes far longer.

    >>> grown(np.arange(5) == 1).tolist()
    [True, True, True, False, False]
    """
    larger = region.copy()
    for axis in range(region.ndim):
        region = larger.copy() if to_corners else region
        target, source = np.moveaxis(larger, axis, 0), np.moveaxis(region, axis, 0)
        target[1:] |= source[:-1]
        target[:-1] |= source[1:]
    return larger
