"""PNG, JPEG and TIFF files."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from regeval.errors import InputError, listed
from regeval.io.header import Header, ReadOptions, check_size, grey, picture_places, through_palette
from regeval.stack.grid import PICTURE_AFFINE
from regeval.stack.skipped import leave_out

DEEP_PNG_MODES = ("RGB;16B", "RGBA;16B", "LA;16B")  # several channels of 16 bits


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
    check_size(path, shape)
    return Header(
        path, shape, np.dtype(np.uint16), PICTURE_AFFINE, False, places=picture_places(path)
    )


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


def _tiff_layout(path: Path, tiff: Any) -> tuple[list[Any], str, tuple[int, ...]]:
    """The series that make up the image, their axes, and the shape (rows, columns[, pages])."""
    first = tiff.series[0]
    # Pages that were appended one by one each count as a series; thumbnails have another shape.
    series = [item for item in tiff.series if item.shape == first.shape]
    sizes = dict(zip(first.axes, first.shape, strict=True))
    has_channels = sizes.get("C", 1) > 1 and "S" not in sizes
    if has_channels and math.prod(first.shape[:-2]) > sizes["C"]:
        raise InputError(f"{path}: holds {sizes['C']} channels of a volume; save one channel")
    pixels = sizes["Y"] * sizes["X"] * sizes.get("S", 1)
    n_pages = len(series) * first.size // pixels
    return series, first.axes, (sizes["Y"], sizes["X"], n_pages)


def _account_for_pages(path: Path, tiff: Any, series: list[Any]) -> None:
    others = [index for index, item in enumerate(tiff.series) if item not in series]
    names = [f"{path}, series {index + 1}" for index in others]
    # A lone smaller picture is a thumbnail.
    is_doubtful = len(series) > 1 or any(tiff.series[i].size >= series[0].size for i in others)
    warning = f"pages of another shape than the first are left out: {listed(names, 3)}"
    leave_out(names, "has another shape than the first", warning if is_doubtful else "")


def tiff_header(path: Path, wanted: ReadOptions) -> Header:
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        series, axes, shape = _tiff_layout(path, tiff)
        check_size(path, shape)
        _account_for_pages(path, tiff, series)
        n_times = series[0].shape[axes.index("T")] if "T" in axes else 0
        places = picture_places(path)
        return Header(path, shape, series[0].dtype, PICTURE_AFFINE, False, None, places, n_times)


def tiff_voxels(path: Path, wanted: ReadOptions, volumes: slice | None) -> np.ndarray:
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        series, axes, (rows, columns, _) = _tiff_layout(path, tiff)
        pixels = np.stack([item.asarray() for item in series])
        page = series[0].keyframe
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE:
            palette = page.colormap.T
            spare_bits = 8 if palette.max() > 255 else 0
            pixels = through_palette(path, pixels, palette.astype(int) >> spare_bits, wanted)
        elif page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and wanted.kind != "labels":
            pixels = -pixels if pixels.dtype.kind == "f" else ~pixels
    if "S" in axes:
        pixels = grey(path, np.moveaxis(pixels, 1 + axes.index("S"), -1), wanted)
    return np.moveaxis(pixels.reshape(-1, rows, columns), 0, -1)
