"""What a user may give as images, fields or points, told apart without importing any library."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Number
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
import xarray as xr

from regeval.errors import InputError
from regeval.stack.group import Group
from regeval.stack.stacks import StackLike, one_array, with_subject_axis

PathLike = str | os.PathLike[str]

Content = Literal["image", "hard", "fuzzy"]
Role = Literal["registered", "originals", "registered labels", "original labels", "transforms"]

ACCEPTED = (
    "a path or a pattern, a NumPy array, a stack, a nibabel, SimpleITK or ANTsPy image, a PyTorch "
    "tensor, or a list or mapping of these"
)

# The library and the class of each kind of image that has a header.
IMAGE_CLASSES = {"nibabel": "SpatialImage", "SimpleITK": "Image", "ants": "ANTsImage"}


class Shaped(Protocol):
    """An array, a PyTorch tensor, or a nibabel or ANTsPy image."""

    @property
    def shape(self) -> tuple[int, ...]: ...


class SimpleItkObject(Protocol):
    def GetDimension(self) -> int: ...


ImageInput: TypeAlias = Shaped | SimpleItkObject | PathLike
Images: TypeAlias = ImageInput | Iterable[ImageInput] | Mapping[str, ImageInput] | Group
Fields: TypeAlias = Images | Iterable[Iterable[ImageInput]] | Mapping[str, Iterable[ImageInput]]
FunctionLike = Callable[..., Any] | str  # a function, or its name as "module:function"
Spacing: TypeAlias = float | Sequence[float] | np.ndarray
Points: TypeAlias = Shaped | Iterable[Iterable[float]] | PathLike
Landmarks: TypeAlias = Points | Iterable[Points] | Mapping[str, Points]


class _Default(str):
    """A convention that the user has not named."""


# Files are then read as ANTs writes them, and arrays as displacements in voxels.
DEFAULT_CONVENTION: str = _Default("ants")


def refusal(given: object, what: str, accepted: str = ACCEPTED) -> InputError:
    kind = type(given)
    name = f"{kind.__module__}.{kind.__qualname__}".removeprefix("builtins.")
    return InputError(f"the {what} cannot be of type {name}. Give {accepted}")


def is_path(given: object) -> bool:
    return isinstance(given, str | os.PathLike)


def is_source(given: object) -> bool:
    """Whether this names files, as opposed to holding voxels."""
    return is_path(given) or (isinstance(given, list | tuple) and all(map(is_path, given)))


def is_array_like(given: object) -> bool:
    """Whether this is an array, a tensor, or numbers in nested lists."""
    if not isinstance(given, list | tuple):
        return is_array(given)
    while isinstance(given, list | tuple) and given:
        given = given[0]
    return isinstance(given, Number)


def is_collection(given: object) -> bool:
    return isinstance(given, Mapping | list | tuple) and not is_array_like(given)


def items_of(given: Any) -> list[Any]:
    """The entries of a list or a mapping. Anything else is one item."""
    if not is_collection(given):
        return [given]
    return list(given.values() if isinstance(given, Mapping) else given)


def has_headers(given: object) -> bool:
    """Whether these are all files or other libraries' images, which are opened alike."""
    return all(is_path(item) or is_image_object(item) for item in items_of(given))


def materialised(given: Any) -> Any:
    """A generator, such as `Path.glob` gives, can be gone through only once."""
    is_single = is_path(given) or is_array(given) or is_image_object(given)
    is_collection = isinstance(given, Mapping | Group | list | tuple | bytes)
    return given if is_single or is_collection or not isinstance(given, Iterable) else list(given)


def are_alike_arrays(given: object) -> bool:
    """Whether a list of NumPy arrays can be one array."""
    if not isinstance(given, list | tuple) or not given:
        return False
    return all(isinstance(item, np.ndarray) and item.shape == given[0].shape for item in given)


def is_instance(given: object, library: str, name: str) -> bool:
    return any(
        kind.__name__ == name and kind.__module__.partition(".")[0] == library
        for kind in type(given).__mro__
    )


def is_tensor(given: object) -> bool:
    return all(hasattr(given, name) for name in ("detach", "cpu", "numpy"))


def is_array(given: object) -> bool:
    """ITK's own images turn into arrays too, but would lose their geometry on the way."""
    if type(given).__module__.partition(".")[0] == "itk" or is_image_object(given):
        return False
    has_numpy_dtype = isinstance(getattr(given, "dtype", None), np.dtype)
    converts = hasattr(given, "__array__") or hasattr(given, "__array_interface__")
    return is_tensor(given) or converts or (has_numpy_dtype and hasattr(given, "shape"))


def array_of(given: Any, what: str = "values") -> Any:
    """A tensor may be on a GPU, in a graph of gradients, or of a type that NumPy lacks."""
    if is_tensor(given):
        tensor = given.detach().cpu()
        return tensor.float().numpy() if "bfloat" in str(tensor.dtype) else tensor.numpy()
    return given if isinstance(getattr(given, "dtype", None), np.dtype) else one_array(given, what)


def image_library(given: object) -> str | None:
    """The library whose image this is, if it is one."""
    libraries = (name for name, kind in IMAGE_CLASSES.items() if is_instance(given, name, kind))
    return next(libraries, None)


def is_image_object(given: object) -> bool:
    return image_library(given) is not None


def _vectors_last(array: Any, *, may_be_single: bool) -> Any:
    """As (N, *grid, ndim). Networks put the components first. `as_fields` refuses other shapes.

    >>> _vectors_last(np.zeros((5, 2, 8, 9)), may_be_single=False).shape
    (5, 8, 9, 2)
    """
    shape = array.shape
    if len(shape) < 3 or shape[-1] == len(shape) - 2:
        return array
    if may_be_single and shape[-1] == len(shape) - 1:
        return array[None]
    if len(shape) > 3 and shape[1] == len(shape) - 2:
        return np.moveaxis(array, 1, -1)
    if may_be_single and shape[0] == len(shape) - 1:
        return np.moveaxis(array, 0, -1)[None]
    return array


def field_array(given: Any, *, may_be_single: bool) -> StackLike:
    """An array, a tensor or a stack of fields, with the subjects first and the components last."""
    if isinstance(given, xr.DataArray):
        stack = given.rename(pair="subject") if "pair" in given.dims else given
        return with_subject_axis(stack) if may_be_single else stack
    return _vectors_last(array_of(given, "fields"), may_be_single=may_be_single)
