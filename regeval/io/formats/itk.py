"""NRRD, MetaImage and plain DICOM files, by SimpleITK."""

from pathlib import Path
from typing import Any

import numpy as np

from regeval.io.dicom.files import is_dicom
from regeval.io.formats.colour import grey
from regeval.io.formats.header import Header, ReadOptions, check_size
from regeval.io.orientation import itk_affine
from regeval.io.paths import extension_of


def _itk_reader(path: Path) -> Any:
    import SimpleITK as sitk

    reader = sitk.ImageFileReader()
    kind = "MetaImageIO" if extension_of(path) in (".mha", ".mhd") else "NrrdImageIO"
    reader.SetImageIO("GDCMImageIO" if is_dicom(path) else kind)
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
