"""TIFF files, with the axes, the channels and the pixel size that ImageJ or OME state."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from regeval.errors import InputError, listed, warn
from regeval.io.header import Header, ReadOptions, check_size, grey, picture_places, through_palette
from regeval.io.text import MILLIMETRES, reading
from regeval.stack.grid import PICTURE_AFFINE
from regeval.stack.names import name_key
from regeval.stack.skipped import leave_out

# tifffile calls the pages of any array channels, unless it is told their axes.
MOST_UNNAMED_CHANNELS = 4
COARSEST_SCAN = 0.05  # mm; a resolution tag with larger pixels is a screen's or a printer's


class _Layout(NamedTuple):
    """The `series` that make up the image, and each axis's size by its letter."""

    series: list[Any]
    sizes: dict[str, int]
    channel_names: list[str]

    @property
    def n_channels(self) -> int:
        return self.sizes.get("C", 1)

    @property
    def may_be_slices(self) -> bool:
        is_all_it_has = math.prod(self.series[0].shape[:-2]) == self.n_channels
        return is_all_it_has and self.n_channels > MOST_UNNAMED_CHANNELS and not self.channel_names


def _ome_pixels(tiff: Any) -> dict[str, Any]:
    import tifffile

    images = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]
    return (images[0] if isinstance(images, list) else images)["Pixels"]


def _layout(tiff: Any) -> _Layout:
    first = tiff.series[0]
    # Pages that were appended one by one each count as a series; thumbnails have another shape.
    series = [item for item in tiff.series if item.shape == first.shape]
    sizes = dict(zip(first.axes, first.shape, strict=True))
    names = (tiff.imagej_metadata or {}).get("Labels", [])
    if tiff.is_ome:
        channels = _ome_pixels(tiff).get("Channel")
        names = [one.get("Name") for one in channels] if isinstance(channels, list) else []
    is_named = len(names) == sizes.get("C") and all(names)
    return _Layout(series, sizes, list(map(str, names)) if is_named else [])


def has_channels(path: Path) -> bool:
    import tifffile

    if path.suffix.lower() not in (".tif", ".tiff"):
        return False
    with reading(path), tifffile.TiffFile(path) as tiff:
        return _layout(tiff).n_channels > 1


def _channel(path: Path, layout: _Layout, wanted: str) -> int | None:
    """None if all the pages count."""
    if layout.n_channels == 1 or (layout.may_be_slices and not wanted):
        return None
    keys = list(map(name_key, layout.channel_names))
    if wanted.isdecimal() and int(wanted) < layout.n_channels:
        return int(wanted)
    if wanted and name_key(wanted) in keys:
        return keys.index(name_key(wanted))
    names = f" ({listed(layout.channel_names, 12)})" if keys else ""
    raise InputError(
        f"{path}: {f'has no channel {wanted!r}. It ' * bool(wanted)}holds {layout.n_channels} "
        f"channels{names}. Choose one by its name or its number from 0, as in {path}:0"
    )


def _stated_sizes(tiff: Any) -> tuple[float, float, float | None] | None:
    """In mm: between rows, between columns, and between slices if that is stated too."""
    if tiff.is_ome:
        pixels = _ome_pixels(tiff)
        units = [MILLIMETRES.get(pixels.get(f"PhysicalSize{axis}Unit", "um"), 0) for axis in "YXZ"]
        sizes = [float(pixels.get(f"PhysicalSize{axis}", 0)) for axis in "YXZ"]
        rows, columns, slices = np.multiply(sizes, units)
        return (rows, columns, slices or None) if rows and columns else None
    page = tiff.series[0].keyframe
    stated = tiff.imagej_metadata or {}
    tag_unit = "cm" if page.resolutionunit == 3 else ""
    name = str(stated.get("unit", tag_unit)).replace("\\u00B5", "u").removesuffix("s")
    if name not in MILLIMETRES or not all(page.resolution):
        return None
    columns, rows = MILLIMETRES[name] / np.array(page.resolution)
    if "unit" not in stated:
        return (rows, columns, None) if columns < COARSEST_SCAN else None
    # ImageJ leaves out a spacing of 1.
    return rows, columns, abs(float(stated.get("spacing", 1))) * MILLIMETRES[name] or None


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
        layout = _layout(tiff)
        series, sizes, _ = layout
        n_pages = len(series) * series[0].size // (sizes["Y"] * sizes["X"] * sizes.get("S", 1))
        if _channel(path, layout, wanted.channel) is not None:
            n_pages //= layout.n_channels
        elif layout.n_channels > 1:
            warn(
                f"{path}: its {n_pages} channels are taken as slices. To choose one, give {path}:0"
            )
        shape = sizes["Y"], sizes["X"], n_pages
        check_size(path, shape)
        _account_for_pages(path, tiff, series)
        stated = _stated_sizes(tiff)
    rows, columns, slices = stated or (1, 1, 1)
    if slices is None and n_pages > sizes.get("T", 1):
        warn(f"{path}: it states no spacing of its slices, so that of its pixels is taken")
    affine = PICTURE_AFFINE @ np.diag([rows, columns, slices or columns, 1])
    about: dict[str, Any] = {"places": picture_places(path, affine), "n_times": sizes.get("T", 0)}
    return Header(path, shape, series[0].dtype, affine, bool(stated), oriented=not stated, **about)


def tiff_voxels(path: Path, wanted: ReadOptions, volumes: slice | None) -> np.ndarray:
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        layout = _layout(tiff)
        pixels = np.stack([item.asarray() for item in layout.series])
        axes = "-" + layout.series[0].axes
        if (channel := _channel(path, layout, wanted.channel)) is not None:
            pixels = pixels.take([channel], axes.index("C"))
        page = layout.series[0].keyframe
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE:
            palette = page.colormap.T
            spare_bits = 8 if palette.max() > 255 else 0
            pixels = through_palette(path, pixels, palette.astype(int) >> spare_bits, wanted)
        elif page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and wanted.kind != "labels":
            pixels = -pixels if pixels.dtype.kind == "f" else ~pixels
    if "S" in axes:
        pixels = grey(path, np.moveaxis(pixels, axes.index("S"), -1), wanted)
        axes = axes.replace("S", "")
    pixels = np.moveaxis(pixels, [axes.index("Y"), axes.index("X")], [-2, -1])
    if "T" in axes:  # each time's slices must follow one another
        pixels = np.moveaxis(pixels, axes.replace("Y", "").replace("X", "").index("T"), 1)
    return np.moveaxis(pixels.reshape(-1, *pixels.shape[-2:]), 0, -1)
