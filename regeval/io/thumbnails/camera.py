"""Each case's pictures, taken at full size while its voxels are in memory."""

import base64
import io
import json
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from PIL import Image
from scipy import ndimage

from regeval.core.grid import Grid
from regeval.io.thumbnails.contours import outlines, path_data, tissue_levels, tissue_lines
from regeval.io.thumbnails.planes import Planes
from regeval.warps.foreground import Levels, levels_if_any

JPEG_QUALITY = 88
PNG_EFFORT = 4  # the default of 6 takes over twice as long, and saves 6%
MOST_GROWTH = 4  # the Jacobian's colours run from its inverse to this
# From blue through white to orange, which stay apart under colour blindness.
JACOBIAN_COLOURS = np.transpose(
    [
        np.interp(np.arange(15), [0, 7, 14], channel)
        for channel in ((5, 247, 200), (95, 247, 85), (175, 247, 0))
    ]
).astype(np.uint8)
FOLD_COLOUR = (0, 0, 0)
ERROR_COLOURS = colormaps["viridis"](np.linspace(0, 1, 7), bytes=True)[:, :3]


class Thumbnails(NamedTuple):
    """A JPEG and two PNG files, in base 64. An image that came without a field has no Jacobian."""

    image: str
    jacobian: str
    error: str = ""


def encoded(picture: Image.Image, **options: object) -> bytes:
    file = io.BytesIO()
    picture.save(file, **options)  # type: ignore[arg-type]
    return file.getvalue()


def jpeg_of(picture: Image.Image, quality: int) -> str:
    file = encoded(picture, format="jpeg", quality=quality, optimize=True)
    return base64.b64encode(file).decode()


def png_of(picture: Image.Image) -> str:
    """Of up to 16 colours."""
    file = encoded(picture, format="png", bits=4, compress_level=PNG_EFFORT)
    return base64.b64encode(file).decode()


def jacobian_picture(steps: np.ndarray, folded: np.ndarray) -> Image.Image:
    """`steps` count along the `JACOBIAN_COLOURS`."""
    colours = np.where(folded, len(JACOBIAN_COLOURS), np.rint(steps)).astype(np.uint8)
    picture = Image.fromarray(colours)
    picture.putpalette([*JACOBIAN_COLOURS.ravel().tolist(), *FOLD_COLOUR])
    return picture


@dataclass(frozen=True, eq=False)
class Camera:
    planes: Planes

    def _greys(self, image: np.ndarray, levels: Levels | None) -> list[np.ndarray]:
        dark, bright = (levels.dark, levels.bright) if levels else (0, 1)
        panels = self.planes.each(image, Image.Resampling.BILINEAR)
        return [
            np.clip(np.nan_to_num((part - dark) / (1.1 * (bright - dark))), 0, 1) for part in panels
        ]

    def _jpeg(self, greys: list[np.ndarray]) -> str:
        whole = Image.fromarray(np.rint(255 * self.planes.joined(greys, 0)).astype(np.uint8))
        return jpeg_of(whole, JPEG_QUALITY)

    def _png(self, jacobian: np.ndarray) -> str:
        planes = self.planes
        ratios = np.nan_to_num(
            planes.joined(planes.each(jacobian, Image.Resampling.NEAREST), 1), nan=1
        )
        folded = planes.joined(planes.each(jacobian <= 0, Image.Resampling.BOX), 0) > 0
        logs = np.log(np.clip(ratios, 1 / MOST_GROWTH, MOST_GROWTH)) / np.log(MOST_GROWTH)
        steps = (logs + 1) / 2 * (len(JACOBIAN_COLOURS) - 1)
        return png_of(jacobian_picture(steps, ndimage.binary_dilation(folded)))

    def error_png(self, errors: np.ndarray, levels: np.ndarray) -> str:
        """A colour between each two `levels`. It is transparent where the error is NaN."""
        unknown = len(ERROR_COLOURS)
        between_panels = unknown + 1
        parts = self.planes.each(errors, Image.Resampling.NEAREST)
        colours = [np.where(np.isnan(part), unknown, np.digitize(part, levels)) for part in parts]
        whole = Image.fromarray(self.planes.joined(colours, between_panels).astype(np.uint8))
        whole.putpalette([*ERROR_COLOURS.ravel().tolist(), *[255] * 3, *[0] * 3])
        whole.info["transparency"] = unknown
        return png_of(whole)

    def thumbnails(
        self, image: np.ndarray, levels: Levels | None, jacobian: np.ndarray | None
    ) -> Thumbnails:
        png = "" if jacobian is None else self._png(jacobian)
        return Thumbnails(self._jpeg(self._greys(image, levels)), png)

    def _outlines(self, labels: np.ndarray) -> list[np.ndarray]:
        parts = zip(
            self.planes.panels, self.planes.each(labels, Image.Resampling.NEAREST), strict=True
        )
        return [line for panel, part in parts for line in outlines(part, panel.box[:2])]

    def scene(
        self, title: str, fixed: np.ndarray, labels: np.ndarray | None, mask: np.ndarray | None
    ) -> str:
        """As JSON: the picture that cases are shown against, its contours, and its panels."""
        greys = self._greys(fixed, levels_if_any(fixed))
        panels = self.planes.panels
        if labels is None:
            between = tissue_levels(np.concatenate([part.ravel() for part in greys]))
            parts = zip(panels, greys, strict=True)
            lines = [
                line for panel, part in parts for line in tissue_lines(part, between, panel.box[:2])
            ]
        else:
            lines = self._outlines(labels)
        scene = {
            "title": title,
            "size": self.planes.size,
            "panels": [
                {"box": panel.box, "name": panel.name, "sides": panel.sides} for panel in panels
            ],
            "image": self._jpeg(greys),
            "contours": path_data(lines),
            "outline_of": "tissues" if labels is None else "labels",
            "mask": "" if mask is None else path_data(self._outlines(mask)),
        }
        return json.dumps(scene)


def camera_for(grid: Grid, fixed: np.ndarray | None, mask: np.ndarray | None) -> Camera:
    levels = None if fixed is None else levels_if_any(fixed)
    foreground = None if fixed is None or levels is None else levels.is_foreground(fixed)
    return Camera(Planes.of(grid, foreground, mask))
