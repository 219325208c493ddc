"""Making pictures small enough for all of them to fit in one page."""

import base64
import io
import json
import math
from collections.abc import Iterator

import numpy as np
from PIL import Image

from regeval.io.thumbnails.camera import (
    JACOBIAN_COLOURS,
    Thumbnails,
    jacobian_picture,
    jpeg_of,
    png_of,
)

PAGE_CHARACTERS = 14.7e6  # for up to 100 cases
# What is tried in turn: the share of the full size, and JPEG's quality.
ECONOMIES = ((1, 72), (1, 55), (0.7, 60), (0.5, 55), (0.35, 50), (0.25, 45), (0.12, 40))
SIZES = [share for share, _ in ECONOMIES if share < 1]
# Of an image's room.
JACOBIAN_SHARE = 0.6
ERROR_SHARE = 0.25
CONTOUR_SHARE = 0.75
MASK_SHARE = 0.25


def room_for_an_image(n_cases: int, n_methods: int) -> float:
    """A case has up to three pictures for each method, and a fixed image with its contours."""
    for_the_page = PAGE_CHARACTERS * max(math.sqrt(n_cases / 100), 1)
    return for_the_page / (n_cases * (n_methods * (1 + JACOBIAN_SHARE + ERROR_SHARE) + 2))


def _decoded(text: str) -> Image.Image:
    return Image.open(io.BytesIO(base64.b64decode(text)))


def _resized(picture: Image.Image, share: float, resampling: Image.Resampling) -> Image.Image:
    width, height = picture.size
    return picture.resize((math.ceil(share * width), math.ceil(share * height)), resampling)


def _smaller_images(text: str) -> Iterator[str]:
    picture = _decoded(text)
    for share, quality in ECONOMIES:
        yield jpeg_of(_resized(picture, share, Image.Resampling.LANCZOS), quality)


def _smaller_jacobians(text: str) -> Iterator[str]:
    """However small the picture, no fold is lost from it."""
    colours = np.asarray(_decoded(text), np.float32)
    layers = colours, np.float32(colours == len(JACOBIAN_COLOURS))
    for share in SIZES:
        steps, folds = (
            np.asarray(_resized(Image.fromarray(layer), share, Image.Resampling.BOX))
            for layer in layers
        )
        yield png_of(jacobian_picture(steps, folds > 0))


def _smaller_errors(text: str) -> Iterator[str]:
    picture = _decoded(text)
    for share in SIZES:
        yield png_of(_resized(picture, share, Image.Resampling.NEAREST))


def _first_to_fit(text: str, smaller: Iterator[str], room: float) -> str:
    """Or else the smallest."""
    while len(text) > room and (following := next(smaller, None)):
        text = following
    return text


def _lines_that_fit(path: str, room: float) -> str:
    kept = ""
    for line in path.split("M")[1:]:
        if len(kept) + len(line) < room:
            kept += f"M{line}"
    return kept


def shrunk_thumbnails(thumbnails: Thumbnails, room: float) -> Thumbnails:
    image, jacobian, error = thumbnails
    return Thumbnails(
        _first_to_fit(image, _smaller_images(image), room),
        _first_to_fit(jacobian, _smaller_jacobians(jacobian), JACOBIAN_SHARE * room),
        _first_to_fit(error, _smaller_errors(error), ERROR_SHARE * room),
    )


def shrunk_scene(text: str, room: float) -> str:
    scene = json.loads(text)
    scene["image"] = _first_to_fit(scene["image"], _smaller_images(scene["image"]), room)
    scene["contours"] = _lines_that_fit(scene["contours"], CONTOUR_SHARE * room)
    scene["mask"] = _lines_that_fit(scene["mask"], MASK_SHARE * room)
    return json.dumps(scene)
