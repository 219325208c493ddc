"""Three planes through a volume, or a slice's one, side by side, upright and with square pixels."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from nibabel.orientations import io_orientation
from PIL import Image

from regeval.core.grid import Grid, Reorientation
from regeval.io.figures import upright
from regeval.warps.working import box_round

MOST_PIXELS = {2: 420, 3: 260}  # along a panel's longest side
GAP = 4  # pixels
OFF_THE_MIDLINE = 0.1  # of the width, since little lies between the halves of a brain
PLANE_NAMES = ("sagittal", "coronal", "axial")
ENDS = ("LR", "PA", "IS")  # of the world's axes


class Panel(NamedTuple):
    """`sides` has the letters for its left, right and top, if the file says how it lies."""

    cut: tuple[slice | int, ...]
    turn: Reorientation
    box: tuple[int, int, int, int]  # left, top, width and height, in pixels
    name: str
    sides: str


def _sides(grid: Grid, turn: Reorientation) -> str:
    def end_of(axis: int, is_last: bool) -> str:
        direction = grid.affine[:3, turn.order[axis]] * (-1 if axis in turn.flips else 1)
        nearest = int(np.abs(direction).argmax())
        return ENDS[nearest][int((direction[nearest] > 0) == is_last)]

    return end_of(1, False) + end_of(1, True) + end_of(0, False)


def _middle(inside: np.ndarray) -> np.ndarray:
    """The median index along each axis."""
    axes = set(range(inside.ndim))
    totals = [np.cumsum(inside.sum(axis=tuple(axes - {axis}))) for axis in sorted(axes)]
    return np.array([np.searchsorted(total, total[-1] / 2) for total in totals])


def _spans_and_centre(
    shape: tuple[int, ...], foreground: np.ndarray | None, mask: np.ndarray | None
) -> tuple[list[slice], np.ndarray]:
    first = np.zeros(len(shape), int)
    stop = np.array(shape)
    centre = stop // 2
    if foreground is not None and foreground.any():
        first, stop = np.clip(box_round(foreground if mask is None else foreground | mask), 0, stop)
        centre = _middle(foreground)
    if mask is not None:
        centre = _middle(mask)
    return list(map(slice, first.tolist(), stop.tolist())), centre


def _cuts(grid: Grid, spans: list[slice], centre: np.ndarray, is_masked: bool) -> list[tuple]:
    """For each plane: its index into the grid, the grid's axes that it keeps, and its name."""
    is_oriented = grid.unit == "mm"
    along = io_orientation(grid.affine)[:, 0].astype(int) if is_oriented else np.arange(3)
    if grid.ndim == 2:
        return [(tuple(spans), [0, 1, 2], "")]
    cuts = []
    for axis in np.argsort(-along).tolist():
        place = int(centre[axis])
        if is_oriented and along[axis] == 0 and not is_masked:
            width = spans[axis].stop - spans[axis].start
            place = max(place - round(OFF_THE_MIDLINE * width), 0)
        index = (*spans[:axis], place, *spans[axis + 1 :])
        kept = [other for other in range(3) if other != axis]
        name = PLANE_NAMES[along[axis]] if is_oriented else f"{'xyz'[axis]} = {place}"
        cuts.append((index, [*kept, axis], name))
    return cuts


@dataclass(frozen=True, eq=False)
class Planes:
    """`size` is the width and the height of all the panels together."""

    panels: list[Panel]
    size: tuple[int, int]

    @classmethod
    def of(cls, grid: Grid, foreground: np.ndarray | None, mask: np.ndarray | None) -> "Planes":
        """Cropped to the foreground, and through the middle of the mask, or else of that."""
        spans, centre = _spans_and_centre(grid.shape, foreground, mask)
        extents = grid.spacing * [span.stop - span.start for span in spans]
        pixel = max(grid.spacing.min(), extents.max() / MOST_PIXELS[grid.ndim])
        lengths = np.maximum(np.rint(extents / pixel), 2).astype(int).tolist()
        panels = []
        left = 0
        for index, axes, name in _cuts(grid, spans, centre, mask is not None):
            plane = Grid((2, 2), grid.affine[:, [*axes, 3]], grid.placed)
            turn = upright(plane)
            height, width = (lengths[axes[axis]] for axis in turn.order)
            sides = _sides(plane, turn) if grid.unit == "mm" else ""
            panels.append(Panel(index, turn, (left, 0, width, height), name, sides))
            left += width + GAP
        tallest = max(panel.box[3] for panel in panels)
        centred = [
            panel._replace(box=(panel.box[0], (tallest - panel.box[3]) // 2, *panel.box[2:]))
            for panel in panels
        ]
        return cls(centred, (left - GAP, tallest))

    def each(self, image: np.ndarray, resampling: Image.Resampling) -> list[np.ndarray]:
        """The panels' pixels, as floats."""
        slices = (
            np.ascontiguousarray(panel.turn(image[panel.cut]), np.float32) for panel in self.panels
        )
        return [
            np.asarray(Image.fromarray(values).resize(panel.box[2:], resampling))
            for panel, values in zip(self.panels, slices, strict=True)
        ]

    def joined(self, parts: list[np.ndarray], fill: float) -> np.ndarray:
        whole = np.full(self.size[::-1], fill, np.float32)
        for panel, part in zip(self.panels, parts, strict=True):
            left, top, width, height = panel.box
            whole[top : top + height, left : left + width] = part
        return whole
