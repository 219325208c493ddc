"""The voxels round a point, at full resolution, for a page's script to draw and click in."""

import base64
import math
from typing import Any

import numpy as np
from PIL import Image

from regeval.core.grid import Grid
from regeval.io.thumbnails.camera import encoded
from regeval.io.thumbnails.planes import Panel, Planes

QUALITIES = (92, 85, 75, 60, 45, 30, 15, 5)  # of JPEG, where PNG is too large
BLOCK = 8  # rows: JPEG's blocks then lie within one slice
CLIPPED = 0.5  # per cent of the voxels, at either end of the grey scale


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
        "name": panel.name if grid.unit == "mm" else "",
        "sides": panel.sides,
    }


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
    panels = [_panel(panel, grid) for panel in Planes.of(grid, None, None).panels]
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
