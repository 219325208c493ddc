"""Any image file, by the reader for its format: first its header, and the voxels on demand."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from regeval.errors import InputError
from regeval.io.dicom.files import is_dicom
from regeval.io.dicom.structures import holds_structures, structures_header, structures_voxels
from regeval.io.dicom.volumes import file_header, file_voxels, series_header, series_voxels
from regeval.io.formats.arrays import npy_header, npy_voxels
from regeval.io.formats.header import AN_IMAGE, Header, ReadOptions
from regeval.io.formats.itk import itk_header, itk_voxels
from regeval.io.formats.nifti import nibabel_header, nibabel_voxels
from regeval.io.formats.objects import ImageObject
from regeval.io.formats.pictures import picture_header, picture_voxels, tiff_header, tiff_voxels
from regeval.io.paths import extension_of
from regeval.io.text import reading

ImageFile = Path | ImageObject


def absolute(file: ImageFile) -> ImageFile:
    """For a task, which may run in another folder."""
    return file.absolute() if isinstance(file, Path) else file


def _readers(path: Path) -> tuple[Callable[..., Header], Callable[..., np.ndarray]]:
    if path.is_dir():
        return series_header, series_voxels
    if extension_of(path) is None and is_dicom(path):
        is_drawn = holds_structures(path)
        return (structures_header, structures_voxels) if is_drawn else (file_header, file_voxels)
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


def read_header(path: ImageFile, wanted: ReadOptions = AN_IMAGE) -> Header:
    if isinstance(path, ImageObject):
        return path.header
    with reading(path):
        if path.stat().st_size == 0 and not path.is_dir():
            raise InputError(f"{path}: the file is empty, or truncated to nothing")
        header_reader, _ = _readers(path)
        header = header_reader(path, wanted)
    if header.dtype.kind not in "biuf":
        raise InputError(f"{path}: holds {header.dtype} values; real numbers are needed")
    return header


def read_voxels(
    path: ImageFile, *, wanted: ReadOptions = AN_IMAGE, volumes: slice | None = None
) -> np.ndarray:
    """The whole array, or some `volumes` of a file that holds a group."""
    if isinstance(path, ImageObject):
        return path.load() if volumes is None else path.load()[:, :, :, volumes]
    with reading(path):
        _, voxel_reader = _readers(path)
        return voxel_reader(path, wanted, volumes)
