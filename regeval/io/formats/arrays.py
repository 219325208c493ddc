"""NumPy's .npy and .npz files."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from regeval.errors import InputError
from regeval.io.formats.header import Header, ReadOptions, check_size

# The arrays that are taken from an .npz file of several, by what is wanted of it.
ARRAY_NAMES = {
    "image": ("vol", "vol_data", "volume", "image", "img"),
    "labels": ("seg", "label", "labels", "mask"),
    "field": ("flow", "warp", "field", "disp", "grid"),
}


@contextmanager
def _array_stream(path: Path, wanted: ReadOptions) -> Iterator[tuple[IO[bytes], int]]:
    """An .npy file, or the wanted array in an .npz file, and its size in bytes."""
    if path.suffix.lower() == ".npy":
        with path.open("rb") as stream:
            yield stream, path.stat().st_size
        return
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        names = ARRAY_NAMES[wanted.kind]
        if len(members) != 1:
            members = [one for one in members if Path(one.filename).stem.lower() in names]
        if len(members) != 1:
            raise InputError(
                f"{path}: holds {len(archive.infolist())} arrays. Save the {wanted.kind} alone, "
                f"or under the name {names[0]!r}"
            )
        with archive.open(members[0]) as stream:
            yield stream, members[0].file_size


def npy_header(path: Path, wanted: ReadOptions) -> Header:
    with _array_stream(path, wanted) as (stream, size):
        formats = np.lib.format
        if formats.read_magic(stream) == (1, 0):
            shape, _, dtype = formats.read_array_header_1_0(stream)
        else:
            shape, _, dtype = formats.read_array_header_2_0(stream)
    check_size(path, shape[-3:])
    if not dtype.hasobject and math.prod(shape) * dtype.itemsize > size:
        raise InputError(f"{path}: the file is truncated: it is too small for shape {shape}")
    return Header(path, shape, dtype, np.eye(4), placed=False)


def npy_voxels(path: Path, wanted: ReadOptions, volumes: slice | None) -> np.ndarray:
    if volumes is not None and path.suffix.lower() == ".npy":
        return np.array(np.load(path, mmap_mode="r")[volumes])
    with _array_stream(path, wanted) as (stream, _):
        voxels = np.lib.format.read_array(stream)
    return voxels if volumes is None else voxels[volumes]
