"""PNG and JPEG files."""

from pathlib import Path

import numpy as np

from regeval.errors import InputError
from regeval.io.header import (
    Header,
    Places,
    ReadOptions,
    check_size,
    grey,
    picture_places,
    through_palette,
)
from regeval.stack.grid import PICTURE_AFFINE, Reorientation

DEEP_PNG_MODES = ("RGB;16B", "RGBA;16B", "LA;16B")  # several channels of 16 bits
ORIENTATION_TAG = 0x0112
# By EXIF's orientation: whether the upright picture's x and y run along the stored columns or
# rows, and whether they do so backwards.
_UPRIGHT = {2: (1, 0, -1, 1), 3: (1, 0, -1, -1), 4: (1, 0, 1, -1), 5: (0, 1, 1, 1)}
_UPRIGHT |= {6: (0, 1, -1, 1), 7: (0, 1, -1, -1), 8: (0, 1, 1, -1)}


def _upright_pixels(orientation: int, shape: tuple[int, int]) -> Places:
    """OpenCV turns a photograph upright as it reads it, and regeval keeps it as it is stored."""
    if orientation not in _UPRIGHT:
        return {}
    *axes, x_sign, y_sign = _UPRIGHT[orientation]
    flips = tuple(axis for axis, sign in enumerate((x_sign, y_sign)) if sign < 0)
    pixels = np.eye(4)
    pixels[:2, [0, 1, 3]] = Reorientation(tuple(axes), flips).index_map(shape)
    return {"pixels": pixels}


def picture_header(path: Path, wanted: ReadOptions) -> Header:
    from PIL import JpegImagePlugin, PngImagePlugin

    # The plugins skip Image.open's own size limit, so that ours is the only one.
    with path.open("rb") as stream:
        is_png = stream.read(4) == b"\x89PNG"
        stream.seek(0)
        plugin = PngImagePlugin.PngImageFile if is_png else JpegImagePlugin.JpegImageFile
        picture = plugin(stream)
        if is_png and getattr(picture, "n_frames", 1) > 1:
            raise InputError(f"{path}: an animated PNG is not read; save its frames as a TIFF")
        shape = (picture.height, picture.width)
        orientation = picture.getexif().get(ORIENTATION_TAG, 1) if "exif" in picture.info else 1
    check_size(path, shape)
    places = picture_places(path) | _upright_pixels(orientation, shape)
    return Header(path, shape, np.dtype(np.uint16), PICTURE_AFFINE, False, places=places)


def picture_voxels(path: Path, wanted: ReadOptions, volumes: slice | None) -> np.ndarray:
    from PIL import Image

    with Image.open(path) as picture:
        if picture.mode == "P":
            palette = np.reshape(picture.getpalette() or [], (-1, 3))
            return through_palette(path, np.asarray(picture), palette, wanted)
        if picture.format == "PNG" and str(picture.tile[0].args) in DEEP_PNG_MODES:
            import imagecodecs  # Pillow would keep only the high byte

            return grey(path, imagecodecs.png_decode(path.read_bytes()), wanted)
        pixels = np.asarray(picture.convert("RGB") if picture.mode == "CMYK" else picture)
    return grey(path, pixels, wanted) if pixels.ndim == 3 else pixels
