"""Other libraries' images, transforms and tensors, recognised without importing the libraries."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from regeval.errors import InputError
from regeval.io.formats.colour import grey
from regeval.io.formats.header import Header, ReadOptions
from regeval.io.formats.nifti import header_of_image, without_colour
from regeval.io.orientation import itk_affine, ras_affine
from regeval.io.text import reading


class ImageObject(NamedTuple):
    """An image in memory, in the two parts that a file has: a header, and voxels on demand."""

    header: Header
    load: Callable[[], np.ndarray]


def _is_instance(given: object, library: str, name: str) -> bool:
    return any(
        kind.__name__ == name and kind.__module__.partition(".")[0] == library
        for kind in type(given).__mro__
    )


def is_tensor(given: object) -> bool:
    return all(hasattr(given, name) for name in ("detach", "cpu", "numpy"))


def is_transform_object(given: object) -> bool:
    return _is_instance(given, "SimpleITK", "Transform")


def is_array(given: object) -> bool:
    """ITK's own images turn into arrays too, but would lose their geometry on the way."""
    if type(given).__module__.partition(".")[0] == "itk" or is_image_object(given):
        return False
    has_numpy_dtype = isinstance(getattr(given, "dtype", None), np.dtype)
    converts = hasattr(given, "__array__") or hasattr(given, "__array_interface__")
    return is_tensor(given) or converts or (has_numpy_dtype and hasattr(given, "shape"))


def array_of(given: Any) -> Any:
    """A tensor may be on a GPU, in a graph of gradients, or of a type that NumPy lacks."""
    if is_tensor(given):
        tensor = given.detach().cpu()
        return tensor.float().numpy() if "bfloat" in str(tensor.dtype) else tensor.numpy()
    return given if isinstance(getattr(given, "dtype", None), np.dtype) else np.asarray(given)


def file_of(given: Any) -> Path | None:
    """The file that a nibabel image was loaded from."""
    name = given.get_filename() if _is_instance(given, "nibabel", "SpatialImage") else None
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


def _from_simpleitk(image: Any, path: Path, options: ReadOptions) -> ImageObject:
    import SimpleITK as sitk

    voxels = sitk.GetArrayFromImage(image)
    ndim = image.GetDimension()
    voxels = voxels.transpose(*reversed(range(ndim)), *range(ndim, voxels.ndim))
    return _itk_object(voxels, ndim, itk_affine(image), path, options)


def _from_ants(image: Any, path: Path, options: ReadOptions) -> ImageObject:
    affine = ras_affine(image.origin, image.spacing, image.direction)
    return _itk_object(image.numpy(), image.dimension, affine, path, options)


_CONVERTERS = {
    ("nibabel", "SpatialImage"): _from_nibabel,
    ("SimpleITK", "Image"): _from_simpleitk,
    ("ants", "ANTsImage"): _from_ants,
}


def is_image_object(given: object) -> bool:
    return any(_is_instance(given, *kind) for kind in _CONVERTERS)


def image_object(given: Any, label: str, options: ReadOptions) -> ImageObject:
    """Messages call it by its file, if it has one, and else by the `label`."""
    convert = next(convert for kind, convert in _CONVERTERS.items() if _is_instance(given, *kind))
    image = convert(given, file_of(given) or Path(label), options)
    header = image.header
    if header.dtype.kind not in "biuf":
        raise InputError(f"{header.path}: holds {header.dtype} values; real numbers are needed")
    return image
