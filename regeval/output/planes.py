"""Upright planes through an image: side by side in one picture, or cropped for the viewer."""

import base64
import io
import math
from typing import Any, NamedTuple

import numpy as np
from nibabel.orientations import io_orientation
from PIL import Image

from regeval.output.figures import upright
from regeval.stack.grid import Grid, Reorientation
from regeval.warps.working import box_round

MOST_PIXELS = {2: 420, 3: 260}  # along a panel's longest side
GAP = 4  # pixels
OFF_THE_MIDLINE = 0.1  # of the width, since little lies between the halves of a brain
PLANE_NAMES = ("sagittal", "coronal", "axial")
ENDS = ("LR", "PA", "IS")  # of the world's axes

QUALITIES = (92, 85, 75, 60, 45, 30, 15, 5)  # of JPEG, where PNG is too large
BLOCK = 8  # rows: JPEG's blocks then lie within one slice
CLIPPED = 0.5  # per cent of the voxels, at either end of the grey scale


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


def _cuts(grid: Grid, spans: list[slice], centre: np.ndarray, is_masked: bool) -> list[tuple]:
    """For each plane: its index into the grid, the grid's axes that it keeps, and its name."""
    if grid.ndim == 2:
        return [(tuple(spans), [0, 1, 2], "")]
    is_oriented = grid.is_in_ras
    along = io_orientation(grid.affine)[:, 0].astype(int) if is_oriented else np.arange(3)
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


class Planes:
    """`size` is the width and the height of all the panels together."""

    def __init__(self, grid: Grid, foreground: np.ndarray | None, mask: np.ndarray | None) -> None:
        """Cropped to the foreground, and through the middle of the mask, or else of that."""
        first = np.zeros(grid.ndim, int)
        stop = np.array(grid.shape)
        centre = stop // 2
        if foreground is not None and foreground.any():
            shown = foreground if mask is None else foreground | mask
            first, stop = np.clip(box_round(shown), 0, stop)
            centre = _middle(foreground)
        if mask is not None:
            centre = _middle(mask)
        spans = list(map(slice, first.tolist(), stop.tolist()))
        extents = grid.spacing * (stop - first)
        pixel = max(grid.spacing.min(), extents.max() / MOST_PIXELS[grid.ndim])
        lengths = np.maximum(np.rint(extents / pixel), 2).astype(int).tolist()
        panels = []
        left = 0
        for index, axes, name in _cuts(grid, spans, centre, mask is not None):
            plane = Grid((2, 2), grid.affine[:, [*axes, 3]], grid.placed)
            turn = upright(plane)
            height, width = (lengths[axes[axis]] for axis in turn.order)
            sides = _sides(plane, turn) if grid.is_in_ras else ""
            panels.append(Panel(index, turn, (left, 0, width, height), name, sides))
            left += width + GAP
        tallest = max(panel.box[3] for panel in panels)
        self.panels = [
            panel._replace(box=(panel.box[0], (tallest - panel.box[3]) // 2, *panel.box[2:]))
            for panel in panels
        ]
        self.size = left - GAP, tallest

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


def _greys(values: np.ndarray) -> np.ndarray:
    known = values[np.isfinite(values)]
    dark, bright = np.percentile(known, [CLIPPED, 100 - CLIPPED]) if known.size else (0, 0)
    scaled = np.nan_to_num((values - dark) / (bright - dark or 1))
    return np.rint(255 * np.clip(scaled, 0, 1)).astype(np.uint8)


def _data_address(greys: np.ndarray, most_bytes: float) -> str:
    picture = Image.fromarray(greys)
    kind, file = "png", encoded(picture, format="png")
    for quality in QUALITIES:
        if len(file) > most_bytes:
            kind, file = "jpeg", encoded(picture, format="jpeg", quality=quality, optimize=True)
    return f"data:image/{kind};base64,{base64.b64encode(file).decode()}"


def _block(greys: np.ndarray, origin: np.ndarray, most_bytes: float) -> dict[str, Any]:
    """A picture of slices, one below the other. A voxel's pixel is its index times `strides`."""
    volume = greys.reshape((*greys.shape, 1)[:3])
    order = np.argsort(volume.shape, kind="stable")
    slices = volume.transpose(order)
    slices = np.pad(slices, [(0, 0), (0, -slices.shape[1] % BLOCK), (0, 0)], mode="edge")
    strides = np.array([slices[0].size, slices.shape[2], 1])[np.argsort(order)]
    return {
        "origin": origin.tolist(),
        "shape": greys.shape,
        "strides": strides[: greys.ndim].tolist(),
        "picture": _data_address(slices.reshape(-1, slices.shape[2]), most_bytes),
    }


def _panel(panel: Panel, grid: Grid) -> dict[str, Any]:
    kept = [axis for axis, cut in enumerate(panel.cut) if isinstance(cut, slice)]
    return {
        "axes": [kept[axis] for axis in panel.turn.order],  # down, and across
        "signs": [-1 if axis in panel.turn.flips else 1 for axis in range(2)],
        "name": panel.name if grid.is_in_ras else "",
        "sides": panel.sides,
    }


def panels_of(grid: Grid) -> list[dict[str, Any]]:
    """How a script is to draw each plane."""
    return [_panel(panel, grid) for panel in Planes(grid, None, None).panels]


def crop_view(
    image: np.ndarray,
    grid: Grid,
    *,
    centre: np.ndarray,
    spacing: np.ndarray,
    reach: float,
    is_whole: bool,
    most_bytes: float,
) -> dict[str, Any]:
    """All within `reach` mm of the `centre` if it `is_whole`, and else the planes through that.

    There is one block of voxels for all panels, or one for each.
    """
    middle = np.rint(centre).astype(int)
    margins = np.array([math.ceil(reach / step) + 1 for step in spacing])
    first = np.maximum(middle - margins, 0)
    greys = _greys(image[tuple(map(slice, first, middle + margins + 1))].astype(np.float32))
    panels = panels_of(grid)
    blocks = []
    for panel in () if is_whole else panels:
        is_kept = np.isin(np.arange(grid.ndim), panel["axes"])
        start = np.where(is_kept, 0, middle - first)
        plane = greys[tuple(map(slice, start, np.where(is_kept, greys.shape, start + 1)))]
        blocks.append(_block(plane, first + start, most_bytes / len(panels)))
    return {
        "shape": grid.shape,
        "centre": np.round(centre, 2).tolist(),
        "spacing": spacing.tolist(),
        "reach": float(reach),
        "panels": panels,
        "blocks": blocks or [_block(greys, first, most_bytes)],
    }


def encoded(picture: Image.Image, **options: object) -> bytes:
    file = io.BytesIO()
    picture.save(file, **options)  # type: ignore[arg-type]
    return file.getvalue()
