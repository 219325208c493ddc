"""Each case's pictures, taken while its voxels are in memory, and small enough for one page."""

import base64
import io
import json
import math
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

PAGE_BYTES = 11e6  # for up to 100 cases; as text they take a third more
# What is tried in turn: the share of the full size, and JPEG's quality.
ECONOMIES = ((1, 88), (1, 72), (1, 55), (0.7, 60), (0.5, 55), (0.35, 50), (0.25, 45), (0.12, 40))
JACOBIAN_SHARE = 0.6  # of an image's bytes
MOST_GROWTH = 4  # the Jacobian's colours run from its inverse to this
# From blue through white to orange, which stay apart under colour blindness.
JACOBIAN_COLOURS = np.transpose(
    [
        np.interp(np.arange(15), [0, 7, 14], channel)
        for channel in ((5, 247, 200), (95, 247, 85), (175, 247, 0))
    ]
).astype(np.uint8)
FOLD_COLOUR = (0, 0, 0)
ERROR_SHARE = 0.25  # of an image's bytes
ERROR_COLOURS = colormaps["viridis"](np.linspace(0, 1, 7), bytes=True)[:, :3]


class Thumbnails(NamedTuple):
    """A JPEG and a PNG file, in base 64. An image that came without a field has no Jacobian."""

    image: str
    jacobian: str


def _bytes_a_picture(n_cases: int, n_methods: int) -> float:
    """A case has up to three pictures for each method, and a fixed image with its contours."""
    for_the_page = PAGE_BYTES * max(math.sqrt(n_cases / 100), 1)
    return for_the_page / (n_cases * (n_methods * (1 + JACOBIAN_SHARE + ERROR_SHARE) + 2))


def encoded(picture: Image.Image, **options: object) -> bytes:
    file = io.BytesIO()
    picture.save(file, **options)  # type: ignore[arg-type]
    return file.getvalue()


def _scaled(size: tuple[int, int], share: float) -> tuple[int, int]:
    return math.ceil(share * size[0]), math.ceil(share * size[1])


def _jacobian_png(ratios: np.ndarray, folded: np.ndarray, share: float) -> bytes:
    size = _scaled(ratios.shape[::-1], share)
    logs = np.log(np.maximum(ratios, 1 / MOST_GROWTH)) / np.float32(np.log(MOST_GROWTH))
    logs = np.asarray(Image.fromarray(np.minimum(logs, 1)).resize(size, Image.Resampling.BOX))
    n_colours = len(JACOBIAN_COLOURS)
    colours = np.rint((logs + 1) / 2 * (n_colours - 1)).astype(np.uint8)
    # However small the picture, no fold is lost from it.
    folds = Image.fromarray(np.float32(ndimage.binary_dilation(folded)))
    colours[np.asarray(folds.resize(size, Image.Resampling.BOX)) > 0] = n_colours
    picture = Image.fromarray(colours)
    picture.putpalette([*JACOBIAN_COLOURS.ravel().tolist(), *FOLD_COLOUR])
    return encoded(picture, format="png", bits=4)


@dataclass(frozen=True, eq=False)
class Camera:
    planes: Planes
    most_bytes: float  # of one image

    def _greys(self, image: np.ndarray, levels: Levels | None) -> list[np.ndarray]:
        dark, bright = (levels.dark, levels.bright) if levels else (0, 1)
        panels = self.planes.each(image, Image.Resampling.BILINEAR)
        return [
            np.clip(np.nan_to_num((part - dark) / (1.1 * (bright - dark))), 0, 1) for part in panels
        ]

    def _jpeg(self, greys: list[np.ndarray]) -> str:
        whole = Image.fromarray(np.rint(255 * self.planes.joined(greys, 0)).astype(np.uint8))
        for share, quality in ECONOMIES:
            picture = whole.resize(_scaled(whole.size, share), Image.Resampling.LANCZOS)
            file = encoded(picture, format="jpeg", quality=quality, optimize=True)
            if len(file) <= self.most_bytes:
                break
        return base64.b64encode(file).decode()

    def _png(self, jacobian: np.ndarray) -> str:
        planes = self.planes
        ratios = np.nan_to_num(
            planes.joined(planes.each(jacobian, Image.Resampling.NEAREST), 1), nan=1
        )
        folded = planes.joined(planes.each(jacobian <= 0, Image.Resampling.BOX), 0) > 0
        for share in dict.fromkeys(share for share, _ in ECONOMIES):
            file = _jacobian_png(ratios, folded, share)
            if len(file) <= JACOBIAN_SHARE * self.most_bytes:
                break
        return base64.b64encode(file).decode()

    def error_png(self, errors: np.ndarray, levels: np.ndarray) -> str:
        """A colour between each two `levels`. It is transparent where the error is NaN."""
        unknown = len(ERROR_COLOURS)
        between_panels = unknown + 1
        parts = self.planes.each(errors, Image.Resampling.NEAREST)
        colours = [np.where(np.isnan(part), unknown, np.digitize(part, levels)) for part in parts]
        whole = Image.fromarray(self.planes.joined(colours, between_panels).astype(np.uint8))
        whole.putpalette([*ERROR_COLOURS.ravel().tolist(), *[255] * 3, *[0] * 3])
        for share in dict.fromkeys(share for share, _ in ECONOMIES):
            picture = whole.resize(_scaled(whole.size, share), Image.Resampling.NEAREST)
            file = encoded(picture, format="png", bits=4, transparency=unknown)
            if len(file) <= ERROR_SHARE * self.most_bytes:
                break
        return base64.b64encode(file).decode()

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
            "contours": path_data(lines, self.most_bytes),
            "outline_of": "tissues" if labels is None else "labels",
            "mask": "" if mask is None else path_data(self._outlines(mask), self.most_bytes / 3),
        }
        return json.dumps(scene)


def camera_for(
    grid: Grid, fixed: np.ndarray | None, mask: np.ndarray | None, n_cases: int, n_methods: int
) -> Camera:
    levels = None if fixed is None else levels_if_any(fixed)
    foreground = None if fixed is None or levels is None else levels.is_foreground(fixed)
    return Camera(Planes.of(grid, foreground, mask), _bytes_a_picture(n_cases, n_methods))
