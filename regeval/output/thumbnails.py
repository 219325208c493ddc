"""Each case's pictures: taken while its voxels are in memory, then shrunk to fit in one page."""

import base64
import io
import json
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from contourpy import contour_generator
from matplotlib import colormaps
from PIL import Image
from scipy import ndimage

from regeval.output.planes import Planes, encoded
from regeval.stack.grid import Grid
from regeval.warps.foreground import Levels, levels_if_any

UNITS_A_PIXEL = 4  # so that whole numbers will do
SHORTEST = 12  # points
SMOOTHINGS = (0.7, 1.2, 2, 3.5, 6)  # pixels
MOST_LENGTH = 25  # of all the lines, in widths of their panel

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

PAGE_CHARACTERS = 14.7e6  # for up to 100 cases
# What is tried in turn: the share of the full size, and JPEG's quality.
ECONOMIES = ((1, 72), (1, 55), (0.7, 60), (0.5, 55), (0.35, 50), (0.25, 45), (0.12, 40))
SIZES = [share for share, _ in ECONOMIES if share < 1]
# Of an image's room.
JACOBIAN_SHARE = 0.6
ERROR_SHARE = 0.25
CONTOUR_SHARE = 0.75
MASK_SHARE = 0.25


def tissue_levels(values: np.ndarray) -> np.ndarray:
    """The two levels that part values from 0 to 1 into three classes, by k-means.

    >>> tissue_levels(np.array([0, 0, 0.4, 0.4, 1])).tolist()
    [0.2, 0.7]
    """
    levels = np.array([0.25, 0.7])
    for _ in range(12):
        classes = np.digitize(values, levels).ravel()
        sizes = np.bincount(classes, minlength=3)
        if not sizes.all():
            break
        means = np.bincount(classes, values.ravel()) / sizes
        levels = (means[:-1] + means[1:]) / 2
    return levels


def _lines_at(
    values: np.ndarray, levels: Iterable[float], corner: tuple, smoothing: float = SMOOTHINGS[0]
) -> Iterator[np.ndarray]:
    """Points (across, down), for a panel whose top left `corner` lies there."""
    smooth = ndimage.gaussian_filter(np.asarray(values, np.float32), smoothing)
    contours = contour_generator(z=smooth)
    for level in levels:
        yield from (np.asarray(line) + corner + 0.5 for line in contours.lines(level))


def tissue_lines(values: np.ndarray, levels: np.ndarray, corner: tuple) -> list[np.ndarray]:
    """A fine texture is smoothed until its lines no longer hide the picture."""
    for smoothing in SMOOTHINGS:
        lines = list(_lines_at(values, levels, corner, smoothing))
        if sum(map(len, lines)) <= MOST_LENGTH * np.sqrt(values.size):
            break
    return lines


def path_data(lines: Iterable[np.ndarray]) -> str:
    """The longest line first.

    >>> path_data([np.transpose([np.arange(13), np.ones(13)])])
    'M0 4l8 0 8 0 8 0 8 0 8 0 8 0'
    """
    pieces = []
    for line in sorted(lines, key=len, reverse=True):
        if len(line) < SHORTEST:
            break
        points = np.rint(UNITS_A_PIXEL * np.vstack([line[:-1:2], line[-1]])).astype(int)
        steps = " ".join(map(str, np.diff(points, axis=0).ravel().tolist())).replace(" -", "-")
        pieces.append(f"M{points[0, 0]} {points[0, 1]}l{steps}")
    return "".join(pieces)


class Thumbnails(NamedTuple):
    """A JPEG and two PNG files, in base 64. An image that came without a field has no Jacobian."""

    image: str
    jacobian: str
    error: str = ""


def _base64_jpeg(picture: Image.Image, quality: int) -> str:
    file = encoded(picture, format="jpeg", quality=quality, optimize=True)
    return base64.b64encode(file).decode()


def _base64_png(picture: Image.Image) -> str:
    """Of up to 16 colours."""
    file = encoded(picture, format="png", bits=4, compress_level=PNG_EFFORT)
    return base64.b64encode(file).decode()


def jacobian_picture(steps: np.ndarray, folded: np.ndarray) -> Image.Image:
    """`steps` count along the `JACOBIAN_COLOURS`."""
    colours = np.where(folded, len(JACOBIAN_COLOURS), np.rint(steps)).astype(np.uint8)
    picture = Image.fromarray(colours)
    picture.putpalette([*JACOBIAN_COLOURS.ravel().tolist(), *FOLD_COLOUR])
    return picture


class Camera(Planes):
    """Takes the pictures of these planes."""

    def _greys(self, image: np.ndarray, levels: Levels | None) -> list[np.ndarray]:
        dark, bright = (levels.dark, levels.bright) if levels else (0, 1)
        panels = self.each(image, Image.Resampling.BILINEAR)
        return [
            np.clip(np.nan_to_num((part - dark) / (1.1 * (bright - dark))), 0, 1) for part in panels
        ]

    def _jpeg(self, greys: list[np.ndarray]) -> str:
        whole = Image.fromarray(np.rint(255 * self.joined(greys, 0)).astype(np.uint8))
        return _base64_jpeg(whole, JPEG_QUALITY)

    def jacobian_png(self, jacobian: np.ndarray) -> str:
        parts = self.each(jacobian, Image.Resampling.NEAREST)
        ratios = np.nan_to_num(self.joined(parts, 1), nan=1)
        folded = self.joined(self.each(jacobian <= 0, Image.Resampling.BOX), 0) > 0
        logs = np.log(np.clip(ratios, 1 / MOST_GROWTH, MOST_GROWTH)) / np.log(MOST_GROWTH)
        steps = (logs + 1) / 2 * (len(JACOBIAN_COLOURS) - 1)
        return _base64_png(jacobian_picture(steps, ndimage.binary_dilation(folded)))

    def error_png(self, errors: np.ndarray, levels: np.ndarray) -> str:
        """A colour between each two `levels`. It is transparent where the error is NaN."""
        unknown = len(ERROR_COLOURS)
        between_panels = unknown + 1
        parts = self.each(errors, Image.Resampling.NEAREST)
        colours = [np.where(np.isnan(part), unknown, np.digitize(part, levels)) for part in parts]
        whole = Image.fromarray(self.joined(colours, between_panels).astype(np.uint8))
        whole.putpalette([*ERROR_COLOURS.ravel().tolist(), *[255] * 3, *[0] * 3])
        whole.info["transparency"] = unknown
        return _base64_png(whole)

    def jpeg(self, image: np.ndarray, levels: Levels | None) -> str:
        return self._jpeg(self._greys(image, levels))

    def _outlines(self, labels: np.ndarray) -> Iterator[np.ndarray]:
        parts = self.each(labels, Image.Resampling.NEAREST)
        for panel, part in zip(self.panels, parts, strict=True):
            for label in np.setdiff1d(part, [0]):
                yield from _lines_at(part == label, [0.5], panel.box[:2])

    def scene(
        self, title: str, fixed: np.ndarray, labels: np.ndarray | None, mask: np.ndarray | None
    ) -> str:
        """As JSON: the picture that cases are shown against, its contours, and its panels."""
        greys = self._greys(fixed, levels_if_any(fixed))
        if labels is None:
            between = tissue_levels(np.concatenate([part.ravel() for part in greys]))
            parts = zip(self.panels, greys, strict=True)
            lines = [
                line for panel, part in parts for line in tissue_lines(part, between, panel.box[:2])
            ]
        else:
            lines = list(self._outlines(labels))
        scene = {
            "title": title,
            "size": self.size,
            "panels": [
                {"box": one.box, "name": one.name, "sides": one.sides} for one in self.panels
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
    return Camera(grid, foreground, mask)


def room_for_an_image(n_cases: int, n_methods: int) -> float:
    """A case has up to three pictures for each method, and a fixed image with its contours."""
    for_the_page = PAGE_CHARACTERS * max(math.sqrt(n_cases / 100), 1)
    return for_the_page / (n_cases * (n_methods * (1 + JACOBIAN_SHARE + ERROR_SHARE) + 2))


def _resized(picture: Image.Image, share: float, resampling: Image.Resampling) -> Image.Image:
    width, height = picture.size
    return picture.resize((math.ceil(share * width), math.ceil(share * height)), resampling)


def _smaller_images(picture: Image.Image) -> Iterator[str]:
    for share, quality in ECONOMIES:
        yield _base64_jpeg(_resized(picture, share, Image.Resampling.LANCZOS), quality)


def _smaller_jacobians(picture: Image.Image) -> Iterator[str]:
    """However small the picture, no fold is lost from it."""
    colours = np.asarray(picture, np.float32)
    layers = colours, np.float32(colours == len(JACOBIAN_COLOURS))
    for share in SIZES:
        steps, folds = (
            np.asarray(_resized(Image.fromarray(layer), share, Image.Resampling.BOX))
            for layer in layers
        )
        yield _base64_png(jacobian_picture(steps, folds > 0))


def _smaller_errors(picture: Image.Image) -> Iterator[str]:
    for share in SIZES:
        yield _base64_png(_resized(picture, share, Image.Resampling.NEAREST))


def _first_to_fit(text: str, smaller: Callable[[Image.Image], Iterator[str]], room: float) -> str:
    """The picture or the first of its `smaller` versions that fits, or else the smallest."""
    if len(text) > room:
        versions = smaller(Image.open(io.BytesIO(base64.b64decode(text))))
        while len(text) > room and (following := next(versions, None)):
            text = following
    return text


def _lines_that_fit(path: str, room: float) -> str:
    kept = ""
    for line in path.split("M")[1:]:
        if len(kept) + len(line) < room:
            kept += f"M{line}"
    return kept


def shrunk_thumbnails(thumbnails: Thumbnails, room: float) -> Thumbnails:
    return Thumbnails(
        _first_to_fit(thumbnails.image, _smaller_images, room),
        _first_to_fit(thumbnails.jacobian, _smaller_jacobians, JACOBIAN_SHARE * room),
        _first_to_fit(thumbnails.error, _smaller_errors, ERROR_SHARE * room),
    )


def shrunk_scene(text: str, room: float) -> str:
    scene = json.loads(text)
    scene["image"] = _first_to_fit(scene["image"], _smaller_images, room)
    scene["contours"] = _lines_that_fit(scene["contours"], CONTOUR_SHARE * room)
    scene["mask"] = _lines_that_fit(scene["mask"], MASK_SHARE * room)
    return json.dumps(scene)
