"""Images that come through another library: objects in memory, and the files that ITK reads."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from regeval.io.dicom.files import is_dicom
from regeval.io.formats.nifti import header_of_image, without_colour
from regeval.io.header import Header, ReadOptions, check_size, grey, itk_affine, ras_affine
from regeval.io.paths import extension_of
from regeval.io.text import reading
from regeval.stack.inputs import image_library, is_instance


class ImageObject(NamedTuple):
    """An image in memory, in the two parts that a file has: a header, and voxels on demand."""

    header: Header
    load: Callable[[], np.ndarray]


def file_of(given: Any) -> Path | None:
    """The file that a nibabel image was loaded from."""
    name = given.get_filename() if is_instance(given, "nibabel", "SpatialImage") else None
    return Path(name) if name and os.path.isfile(name) else None


def _nibabel_voxels(image: Any, path: Path, options: ReadOptions) -> np.ndarray:
    with reading(path):
        return without_colour(path, np.asarray(image.dataobj), options)


def _from_nibabel(image: Any, path: Path, options: ReadOptions) -> ImageObject:
    if image.affine is None:
        header = Header(path, image.shape, image.dataobj.dtype, np.eye(4), placed=False)
    else:
        header = header_of_image(image, path)
    return ImageObject(header, partial(_nibabel_voxels, image, path, options))


def _itk_object(
    voxels: np.ndarray, ndim: int, affine: np.ndarray, path: Path, options: ReadOptions
) -> ImageObject:
    """Components go on a fifth axis, as in NIfTI, where the fourth would count subjects."""
    if voxels.ndim > ndim and voxels.dtype == np.uint8 and voxels.shape[-1] in (3, 4):
        voxels = grey(path, voxels, options)
    elif voxels.ndim > ndim:
        voxels = np.expand_dims(voxels, tuple(range(ndim, 4)))
    header = Header(path, voxels.shape, voxels.dtype, affine)
    return ImageObject(header, partial(np.asarray, voxels))


def _itk_array(image: Any) -> np.ndarray:
    """A SimpleITK image's voxels along x, y and z, with any components last."""
    import SimpleITK as sitk

    voxels = sitk.GetArrayFromImage(image)
    ndim = image.GetDimension()
    return voxels.transpose(*reversed(range(ndim)), *range(ndim, voxels.ndim))


def _from_simpleitk(image: Any, path: Path, options: ReadOptions) -> ImageObject:
    return _itk_object(_itk_array(image), image.GetDimension(), itk_affine(image), path, options)


def _from_ants(image: Any, path: Path, options: ReadOptions) -> ImageObject:
    affine = ras_affine(image.origin, image.spacing, image.direction)
    return _itk_object(image.numpy(), image.dimension, affine, path, options)


_CONVERTERS = {"nibabel": _from_nibabel, "SimpleITK": _from_simpleitk, "ants": _from_ants}


def image_object(given: Any, label: str, options: ReadOptions) -> ImageObject:
    """Messages call it by its file, if it has one, and else by the `label`."""
    convert = _CONVERTERS[str(image_library(given))]
    return convert(given, file_of(given) or Path(label), options)


def itk_reader(path: Path) -> Any:
    import SimpleITK as sitk

    reader = sitk.ImageFileReader()
    kind = "MetaImageIO" if extension_of(path) in (".mha", ".mhd") else "NrrdImageIO"
    reader.SetImageIO("GDCMImageIO" if is_dicom(path) else kind)
    reader.SetFileName(str(path))
    return reader


def itk_header(path: Path, wanted: ReadOptions) -> Header:
    import SimpleITK as sitk

    reader = itk_reader(path)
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
    image = itk_reader(path).Execute()
    voxels = _itk_array(image)
    ndim = image.GetDimension()
    if ndim == 2 and voxels.ndim == 3:
        voxels = grey(path, voxels, wanted) if voxels.dtype == np.uint8 else voxels[:, :, None]
    elif voxels.ndim > ndim and is_dicom(path):
        voxels = grey(path, voxels, wanted)
    return voxels if volumes is None else voxels[:, :, :, volumes]
