"""Any image file, by the reader for its format: first its header, and the voxels on demand."""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import IO

import numpy as np

from regeval.engine.memory import is_large, read_into
from regeval.errors import InputError
from regeval.io.dicom.files import is_dicom, stands_for_a_series
from regeval.io.dicom.volumes import file_header, file_voxels, series_header, series_voxels
from regeval.io.formats.nifti import nibabel_header, nibabel_voxels
from regeval.io.formats.objects import ImageObject, itk_header, itk_voxels
from regeval.io.formats.pictures import picture_header, picture_voxels
from regeval.io.formats.tiff import tiff_header, tiff_voxels
from regeval.io.header import AN_IMAGE, Header, ReadOptions, check_size
from regeval.io.paths import extension_of
from regeval.io.structures import holds_structures, structures_header, structures_voxels
from regeval.io.text import reading

# The arrays that are taken from an .npz file of several, by what is wanted of it.
ARRAY_NAMES = {
    "image": ("vol", "vol_data", "volume", "image", "img"),
    "labels": ("seg", "label", "labels", "mask"),
    "field": ("flow", "warp", "field", "disp", "grid"),
}

ImageFile = Path | ImageObject

_headers: ContextVar[dict[tuple[Path, ReadOptions], Header]] = ContextVar("headers")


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


def _array_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the type."""
    if np.lib.format.read_magic(stream) == (1, 0):
        return np.lib.format.read_array_header_1_0(stream)
    return np.lib.format.read_array_header_2_0(stream)


def _large_field(stream: IO[bytes]) -> np.ndarray:
    """In single precision, and with each component whole in memory, as the kernels take it."""
    shape, is_fortran, dtype = _array_header(stream)
    is_interleaved = not is_fortran and shape[-1] <= 3
    n_planes = shape[-1] if is_interleaved else 1
    planes = np.empty((n_planes, math.prod(shape) // n_planes), np.float32)
    read_into(planes.T, stream, dtype)
    return planes.T.reshape(shape, order="F" if is_fortran else "C")


def npy_header(path: Path, wanted: ReadOptions) -> Header:
    with _array_stream(path, wanted) as (stream, size):
        shape, _, dtype = _array_header(stream)
    check_size(path, shape[-3:])
    if not dtype.hasobject and math.prod(shape) * dtype.itemsize > size:
        raise InputError(f"{path}: the file is truncated: it is too small for shape {shape}")
    return Header(path, shape, dtype, np.eye(4), placed=False)


def npy_voxels(path: Path, wanted: ReadOptions, volumes: slice | None) -> np.ndarray:
    if volumes is not None and path.suffix.lower() == ".npy":
        return np.array(np.load(path, mmap_mode="r")[volumes])
    with _array_stream(path, wanted) as (stream, size):
        is_large_field = is_large(size) and wanted.kind == "field"
        voxels = _large_field(stream) if is_large_field else np.lib.format.read_array(stream)
    return voxels if volumes is None else voxels[volumes]


def absolute(file: ImageFile) -> ImageFile:
    """For a task, which may run in another folder."""
    return file.absolute() if isinstance(file, Path) else file


def _readers(path: Path) -> tuple[Callable[..., Header], Callable[..., np.ndarray]]:
    if stands_for_a_series(path):
        return series_header, series_voxels
    if holds_structures(path):
        return structures_header, structures_voxels
    if extension_of(path) is None and is_dicom(path):
        return file_header, file_voxels
    match path.suffix.lower():
        case ".nrrd" | ".nhdr" | ".mha" | ".mhd":
            return itk_header, itk_voxels
        case ".png" | ".jpg" | ".jpeg":
            return picture_header, picture_voxels
        case ".tif" | ".tiff":
            return tiff_header, tiff_voxels
        case ".npy" | ".npz":
            return npy_header, npy_voxels
        case _:
            return nibabel_header, nibabel_voxels


@contextmanager
def remembering_headers() -> Iterator[None]:
    """Telling a transform's format asks for its header many times."""
    token = _headers.set({})
    try:
        yield
    finally:
        _headers.reset(token)


def read_header(path: ImageFile, wanted: ReadOptions = AN_IMAGE) -> Header:
    if isinstance(path, ImageObject):
        return path.header
    known = _headers.get(None)
    if known is None:
        return _header_of_file(path, wanted)
    if (path, wanted) not in known:
        known[path, wanted] = _header_of_file(path, wanted)
    return known[path, wanted]


def _header_of_file(path: Path, wanted: ReadOptions) -> Header:
    with reading(path):
        if path.stat().st_size == 0 and not path.is_dir():
            raise InputError(f"{path}: the file is empty, or truncated to nothing")
        header_reader, _ = _readers(path)
        return header_reader(path, wanted)


def read_voxels(
    path: ImageFile, *, wanted: ReadOptions = AN_IMAGE, volumes: slice | None = None
) -> np.ndarray:
    """The whole array, or some `volumes` of a file that holds a group."""
    if isinstance(path, ImageObject):
        return path.load() if volumes is None else path.load()[:, :, :, volumes]
    with reading(path):
        _, voxel_reader = _readers(path)
        return voxel_reader(path, wanted, volumes)
