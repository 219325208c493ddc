"""Slicer's `.seg.nrrd`: named segments, in layers where they overlap, and perhaps cropped."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from regeval.io.formats.objects import itk_header, itk_reader, itk_voxels
from regeval.io.header import ReadOptions
from regeval.io.text import first_bytes, reading
from regeval.stack.grid import Grid, crop_onto

_GEOMETRY = re.compile(r"Reference image geometry\|([^|]+)\|")


class Segment(NamedTuple):
    name: str
    layer: int
    value: int


def holds_segments(path: Path) -> bool:
    is_nrrd = path.suffix.lower() in (".nrrd", ".nhdr") and path.is_file()
    return is_nrrd and b"\nSegment0_" in first_bytes(path)


def _entries(path: Path) -> dict[str, str]:
    with reading(path):
        reader = itk_reader(path)
        reader.ReadImageInformation()
    return {key: reader.GetMetaData(key) for key in reader.GetMetaDataKeys()}


def segments_of(path: Path) -> dict[int, Segment]:
    """By their values, where those are free. Older files have a layer for each, and no values."""
    entries = _entries(path)
    found: list[Segment] = []
    while (start := f"Segment{len(found)}_") + "ID" in entries or f"{start}Name" in entries:
        name = entries.get(f"{start}Name") or entries[f"{start}ID"]
        layer = int(entries.get(f"{start}Layer", len(found)))
        found.append(Segment(name, layer, int(entries.get(f"{start}LabelValue", 1))))
    numbered: dict[int, Segment] = {}
    for segment in sorted(found, key=lambda one: one.layer):
        numbered[max(numbered) + 1 if segment.value in numbered else segment.value] = segment
    return numbered


def _own_grid(path: Path) -> Grid:
    header = itk_header(path, ReadOptions())
    return Grid((*header.shape, 1)[:3], header.affine)


def segments_grid(path: Path) -> Grid:
    """That of the image which they were drawn on, if the file is a crop of it and says so."""
    own = _own_grid(path)
    stated = _GEOMETRY.search(_entries(path).get("Segmentation_ConversionParameters", ""))
    numbers = np.array(stated[1].strip(";").split(";") if stated else [], float)
    if len(numbers) != 22:
        return own
    spans = tuple(slice(int(first), int(last) + 1) for first, last in numbers[16:].reshape(3, 2))
    whole = Grid(own.shape, numbers[:16].reshape(4, 4)).cropped(spans)
    return whole if crop_onto(whole, own) else own


def segment_masks(path: Path, numbers: Sequence[int]) -> Iterator[tuple[np.ndarray, Grid]]:
    grid = _own_grid(path)
    segments = segments_of(path)
    layers = itk_voxels(path, ReadOptions("hard"), None).reshape(*grid.shape, -1)
    for number in numbers:
        yield layers[..., segments[number].layer] == segments[number].value, grid
