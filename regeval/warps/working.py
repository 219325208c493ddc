"""Working copies of images: on one intensity scale, cropped, and no finer than needed.

Results are mapped back to the original images, which are resampled only once.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from regeval.core.grid import Grid
from regeval.core.layout import Layout
from regeval.engine.jit import kernel
from regeval.warps.foreground import FOREGROUND, Levels, levels_of, without_padding
from regeval.warps.smoothing import blurred, shrunk

MARGIN = 0.07  # of the foreground's size, on each side
BRIGHTEST = 1.5  # markers and remnants are clipped to this many times the bright level
FAINT = 0.05  # of the bright level: fainter contrast is not amplified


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
        return _is_foreground(self.values, self.background)


def _is_foreground(values: np.ndarray, background: float) -> np.ndarray:
    return (np.abs(values - background) if background else values) > FOREGROUND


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


def _on_unit_scale(image: np.ndarray, levels: Levels) -> tuple[np.ndarray, float]:
    """From 0 at the dark level to 1 at the bright one; and the background, which NaN becomes."""
    span = levels.bright - levels.dark
    background = min((levels.background - levels.dark) / span, BRIGHTEST)
    layout = Layout.of(image)
    out = np.empty(image.size, np.float32)
    _scale_row(layout.row(image), *map(np.float32, (levels.dark, span, background)), out)
    return layout.image(out, image.shape), background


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


def shrunk_mask(mask: np.ndarray | None, steps: np.ndarray) -> np.ndarray | None:
    """A coarse voxel counts less the more that it has taken in from outside the mask."""
    return None if mask is None else shrunk(mask, steps) ** 4


def working_image(
    image: np.ndarray,
    *,
    grid: Grid,
    source: str,
    voxel_size: float | None,
    order: Literal["C", "K"] = "C",
) -> WorkingImage:
    image = without_padding(image)
    values, background = _on_unit_scale(image, levels_of(image, source))
    first, stop = box_round(_is_foreground(values, background))
    first = np.maximum(first, 0)
    steps = np.maximum((voxel_size or 0) / grid.spacing + 0.01, 1).astype(int)
    cropped = values[tuple(map(slice, first, stop))]
    return WorkingImage(
        shrunk(cropped, steps, order), grid, scale_and_shift(steps, first), background
    )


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
