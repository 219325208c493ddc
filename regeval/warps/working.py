"""Working copies of images: on one intensity scale, cropped, and no finer than needed.

Results are mapped back to the original images, which are resampled only once.
"""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from regeval.engine.jit import kernel
from regeval.errors import InputError
from regeval.stack.grid import Grid
from regeval.stack.layout import Layout
from regeval.warps.fields import endpoints, transformed, voxel_map
from regeval.warps.foreground import FOREGROUND, levels_of, without_padding
from regeval.warps.resample import linear
from regeval.warps.smoothing import blurred, shrunk

MARGIN = 0.07  # of the foreground's size, on each side
BRIGHTEST = 1.5  # markers and remnants are clipped to this many times the bright level
FAINT = 0.05  # of the bright level: fainter contrast is not amplified
LEAST_IN_MASK = 16  # voxels


class Aligned(NamedTuple):
    """One subject's image in a frame. Where there is a `mask`, only that part counts."""

    image: np.ndarray
    mask: np.ndarray | None = None

    def shrunk(self, steps: np.ndarray) -> "Aligned":
        """A coarse voxel counts less the more that it has taken in from outside the mask."""
        mask = None if self.mask is None else shrunk(self.mask, steps) ** 4
        return Aligned(shrunk(self.image, steps), mask)

    def at(self, points: np.ndarray) -> "Aligned":
        mask = None if self.mask is None else linear(self.mask, points, extend=True)
        return Aligned(linear(self.image, points, extend=True), mask)

    def pulled(self, field: np.ndarray) -> "Aligned":
        return self.at(endpoints(field))


@dataclass(frozen=True, eq=False)
class WorkingImage:
    """`values` runs from 0, the dark level, to about 1. `to_original` maps voxels to `grid`.

    `mask`, if there is one, says from 0 to 1 how far each voxel counts.
    """

    values: np.ndarray
    grid: Grid
    to_original: np.ndarray
    background: float = 0.0
    mask: np.ndarray | None = None

    @property
    def spacing(self) -> np.ndarray:
        return self.grid.spacing * np.diag(self.to_original)[:-1]

    def foreground(self) -> np.ndarray:
        contrast = np.abs(self.values - self.background) if self.background else self.values
        return contrast > FOREGROUND

    def at(self, points: np.ndarray) -> Aligned:
        return Aligned(self.values, self.mask).at(points)


def scale_and_shift(scale: np.ndarray | float, shift: np.ndarray) -> np.ndarray:
    matrix = np.diag([*np.broadcast_to(scale, len(shift)), 1.0])
    matrix[:-1, -1] = shift
    return matrix


@kernel
def _scale_row(row: np.ndarray, dark: float, span: float, unknown: float, out: np.ndarray) -> None:
    for i in range(len(row)):
        value = np.float32((row[i] - dark) / span)
        clipped = min(value, np.float32(BRIGHTEST)) if value > 0 else np.float32(0)
        out[i] = clipped if abs(value) < np.inf else unknown


def box_round(foreground: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first index and the stop of the foreground, with a margin, along each axis."""
    axes = range(foreground.ndim)
    occupied = [np.flatnonzero(foreground.any(axis=tuple(set(axes) - {a}))) for a in axes]
    first, last = np.array([(along[0], along[-1]) for along in occupied]).T
    margin = np.maximum(np.ceil(MARGIN * (last - first)), 4).astype(int)
    return first - margin, last + 1 + margin


def level_steps(shape: tuple[int, ...], spacing: np.ndarray, factor: float) -> np.ndarray:
    """Strides that make voxels `factor` times the finest spacing, and leave a few on each axis."""
    steps = np.rint(factor * spacing.min() / spacing)
    return np.maximum(np.minimum(steps, np.array(shape) // 6), 1).astype(int)


def rescaled(field: np.ndarray, ratio: np.ndarray | float, shape: tuple[int, ...]) -> np.ndarray:
    """A field brought onto a grid of `shape`, whose voxels are `ratio` times as long as its own."""
    return linear(field, Grid.unplaced(shape).indices() * ratio, extend=True) / ratio


def working_image(
    image: np.ndarray,
    *,
    grid: Grid,
    source: str,
    voxel_size: float | None,
    order: Literal["C", "K"] = "C",
) -> WorkingImage:
    """From 0 at the dark level to 1 at the bright one, with NaN as the background, and cropped."""
    image = without_padding(image)
    levels = levels_of(image, source)
    span = levels.bright - levels.dark
    background = min((levels.background - levels.dark) / span, BRIGHTEST)
    layout = Layout.of(image)
    scaled = np.empty(image.size, np.float32)
    _scale_row(layout.row(image), *map(np.float32, (levels.dark, span, background)), scaled)
    whole = WorkingImage(layout.image(scaled, image.shape), grid, np.eye(grid.ndim + 1), background)
    first, stop = box_round(whole.foreground())
    first = np.maximum(first, 0)
    steps = np.maximum((voxel_size or 0) / grid.spacing + 0.01, 1).astype(int)
    values = shrunk(whole.values[tuple(map(slice, first, stop))], steps, order)
    return replace(whole, values=values, to_original=scale_and_shift(steps, first))


def local_detail(
    values: np.ndarray, widths: np.ndarray, mask: np.ndarray | None = None
) -> np.ndarray:
    """Detail over its local strength, which evens out bias, gain and strong edges."""
    shares = 1 if mask is None else np.maximum(blurred(mask, widths), np.float32(1e-3))

    def local_mean(image: np.ndarray) -> np.ndarray:
        return blurred(image, widths) if mask is None else blurred(mask * image, widths) / shares

    detail = values - local_mean(values)
    detail /= np.sqrt(local_mean(detail**2) + np.float32(FAINT**2))
    return detail if mask is None else mask * detail


def with_mask(image: WorkingImage, mask: np.ndarray, *, grid: Grid, source: str) -> WorkingImage:
    """The mask may lie on any grid in the image's world; an array must have the image's shape."""
    name = f"the mask of {source}" if source.startswith("subject ") else source
    to_mask = np.eye(grid.ndim + 1)
    if grid.placed and image.grid.placed:
        to_mask = voxel_map(image.grid, grid, name)
    elif grid.shape != image.grid.shape:
        raise InputError(f"{name} has {grid.describe()}, but its image {image.grid.describe()}")
    inside = ((mask != 0) & ~np.isnan(mask)).astype(np.float32)
    indices = Grid.unplaced(image.values.shape).indices()
    weights = linear(inside, transformed(indices, to_mask @ image.to_original))
    if weights.sum() < LEAST_IN_MASK:
        raise InputError(
            f"{name} covers next to nothing of its image. Is it empty, or is it for another image?"
        )
    return replace(image, mask=weights)


def shared_weights(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    """A voxel counts as far as it lies in both masks."""
    if first is None or second is None:
        return second if first is None else first
    return first * second
