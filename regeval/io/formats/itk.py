"""NRRD, MetaImage and DICOM, by SimpleITK."""

from pathlib import Path
from typing import Any

import numpy as np

from regeval.io.dicom import is_dicom, series_slices, slice_reader
from regeval.io.formats.colour import grey
from regeval.io.formats.header import Header, ReadOptions, check_size
from regeval.io.orientation import RAS_TO_LPS, itk_affine
from regeval.io.paths import extension_of


def _itk_reader(path: Path) -> Any:
    import SimpleITK as sitk

    if is_dicom(path):
        return slice_reader(path)
    reader = sitk.ImageFileReader()
    is_meta_image = extension_of(path) in (".mha", ".mhd")
    reader.SetImageIO("MetaImageIO" if is_meta_image else "NrrdImageIO")
    reader.SetFileName(str(path))
    return reader


def itk_header(path: Path, wanted: ReadOptions) -> Header:
    import SimpleITK as sitk

    reader = _itk_reader(path)
    reader.ReadImageInformation()
    shape = tuple(reader.GetSize())
    ndim = reader.GetDimension()
    check_size(path, shape)
    dtype = sitk.GetArrayViewFromImage(sitk.Image([1, 1], reader.GetPixelID())).dtype
    channels = reader.GetNumberOfComponents()
    is_picture = (ndim == 2 and dtype == np.uint8) or is_dicom(path)
    if channels > 1 and not is_picture:
        grid_shape = (*shape, 1)[:3]
        shape = (*grid_shape, channels)
    return Header(path, shape, dtype, itk_affine(reader))


def itk_voxels(path: Path, wanted: ReadOptions, volumes: slice | None) -> np.ndarray:
    import SimpleITK as sitk

    image = _itk_reader(path).Execute()
    voxels = sitk.GetArrayFromImage(image)
    ndim = image.GetDimension()
    voxels = voxels.transpose(*reversed(range(ndim)), *range(ndim, voxels.ndim))
    if ndim == 2 and voxels.ndim == 3:
        voxels = grey(path, voxels, wanted) if voxels.dtype == np.uint8 else voxels[:, :, None]
    elif voxels.ndim > ndim and is_dicom(path):
        voxels = grey(path, voxels, wanted)
    return voxels if volumes is None else voxels[:, :, :, volumes]


def series_header(folder: Path, wanted: ReadOptions) -> Header:
    readers, step = series_slices(folder)
    shape = (*readers[0].GetSize()[:2], len(readers))
    check_size(folder, shape)
    affine = itk_affine(readers[0])
    affine[:3, 2] = RAS_TO_LPS[:3, :3] @ step
    return Header(folder, shape, np.dtype(np.float32), affine)


def series_voxels(folder: Path, wanted: ReadOptions, volumes: slice | None) -> np.ndarray:
    """Slice by slice, since each may be scaled in its own way."""
    readers, _ = series_slices(folder)
    slices = [itk_voxels(Path(reader.GetFileName()), wanted, None).T for reader in readers]
    return np.concatenate(slices).T
