"""Whatever a user gives as images, labels or landmarks, in the forms that the library works on.

Every public function calls one of these first. Arrays and stacks pass through as they are.
"""

import os
from collections.abc import Iterable, Mapping
from numbers import Number
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from regeval.core.group import Group, Subject
from regeval.core.labels import as_labels
from regeval.core.ledger import hand_on
from regeval.core.names import Named
from regeval.core.stacks import (
    StackLike,
    as_handed_out,
    as_stack,
    joined,
    numbered_names,
    on_grid_of,
    subjects_of,
    with_subject_axis,
)
from regeval.errors import InputError, listed, warn
from regeval.io.formats.objects import (
    array_of,
    file_of,
    image_object,
    is_array,
    is_image_object,
    is_tensor,
)
from regeval.io.formats.reading import ImageFile
from regeval.io.images import Content, named_files, names_for, open_files, read_options, readable
from regeval.io.landmarks import landmarks_by_subject, read_landmarks
from regeval.io.paths import PathLike, find_files, table_of, with_selector
from regeval.io.tool_folders import Role


class Shaped(Protocol):
    """An array, a PyTorch tensor, or a nibabel or ANTsPy image."""

    @property
    def shape(self) -> tuple[int, ...]: ...


class SimpleItkObject(Protocol):
    def GetDimension(self) -> int: ...


Image: TypeAlias = Shaped | SimpleItkObject | PathLike
Images: TypeAlias = Image | Iterable[Image] | Mapping[str, Image] | Group
Points: TypeAlias = Shaped | Iterable[Iterable[float]] | PathLike
Landmarks: TypeAlias = Points | Iterable[Points] | Mapping[str, Points]

ACCEPTED = (
    "a path or a pattern, a NumPy array, a stack, a nibabel, SimpleITK or ANTsPy image, a PyTorch "
    "tensor, or a list or mapping of these"
)
_ROLES_OF_LABELS: dict[Role, Role] = {
    "originals": "original labels",
    "registered": "registered labels",
}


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


def items_of(collection: Any) -> list[Any]:
    return list(collection.values() if isinstance(collection, Mapping) else collection)


def has_headers(given: object) -> bool:
    """Whether these are all files or other libraries' images, which are opened alike."""
    items = items_of(given) if is_collection(given) else [given]
    return all(is_path(item) or is_image_object(item) for item in items)


def materialised(given: Any) -> Any:
    """A generator, such as `Path.glob` gives, can be gone through only once."""
    is_single = is_path(given) or is_array(given) or is_image_object(given)
    is_collection = isinstance(given, Mapping | Group | list | tuple | bytes)
    return given if is_single or is_collection or not isinstance(given, Iterable) else list(given)


def names_of_objects(objects: list[Any]) -> list[str]:
    """Images that nibabel has loaded are named as their files are, and others by their order."""
    files = list(filter(None, map(file_of, objects)))
    return names_for(files) if len(set(files)) == len(objects) else numbered_names(len(objects))


def _role_for(role: Role, what: str, content: Content) -> Role:
    """Labels and masks are found among other files than the images that they are drawn on."""
    is_drawn = content != "image" or "mask" in what
    return _ROLES_OF_LABELS[role] if is_drawn else role


def _one_file(given: Any, what: str, label: str, content: Content, colour: bool) -> ImageFile:
    if is_image_object(given):
        return image_object(given, label, read_options(content, colour))
    first, *others = find_files(given, role=_role_for("registered", what, content))
    if others:
        raise InputError(f"{given}: one file is needed as the {what}, but {1 + len(others)} match")
    return first


def _selector_of(given: Any) -> str:
    """What follows the paths, as in RS.dcm:Liver. It must be the same for all."""
    items = items_of(given) if is_collection(given) else [given]
    paths = [os.fspath(item) for item in items if is_path(item) and not table_of(item, None)]
    selectors = {with_selector(path)[1] for path in paths}
    if len(selectors) > 1:
        raise InputError(f"choose the same part of every file, and not {listed(sorted(selectors))}")
    return selectors.pop() if selectors else ""


def _files(given: Any, what: str, content: Content, colour: bool) -> dict[str, ImageFile]:
    items = items_of(given) if is_collection(given) else [given]
    if not items:
        raise InputError(f"no {what} were given")
    names = list(map(str, given)) if isinstance(given, Mapping) else names_of_objects(items)
    keys = map(repr, names) if isinstance(given, Mapping) else range(len(names))
    return {
        name: _one_file(item, what, f"{what}[{key}]", content, colour)
        for name, key, item in zip(names, keys, items, strict=True)
    }


def _open(
    given: Any,
    what: str,
    content: Content,
    *,
    colour: bool,
    role: Role,
    separately: bool = False,
    skip_damaged: bool = False,
    frames: bool = False,
) -> list[xr.DataArray]:
    files: Mapping[str, ImageFile]
    if not is_source(given):
        files = _files(given, what, content, colour)
    else:
        files = named_files(given, _role_for(role, what, content))
    stacks = open_files(
        readable(files) if skip_damaged else files,
        content,
        separately=separately,
        colour=colour,
        may_hold_group=not isinstance(given, Mapping),
        frames=frames,
        selector=_selector_of(given),
    )
    return stacks if content == "image" else list(map(as_labels, stacks))


def _array(given: Any, what: str) -> Any:
    if not is_array_like(given):
        raise refusal(given, what)
    try:
        return array_of(given)
    except ValueError as error:
        raise InputError(f"the {what} do not all have one shape") from error


def _batch(given: Any, what: str, ndim: int | None = None) -> Any:
    """An array without the channel axis that networks have after the batch axis."""
    array = _array(given, what)
    if isinstance(array, xr.DataArray) or array.ndim < 4:
        return array
    # Of four axes, only a tensor's second is taken for channels unless the images must be 2D.
    may_have_channels = array.ndim == 5 or is_tensor(given) or ndim == 2
    if may_have_channels and array.shape[1] == 1:
        return array[:, 0]
    if is_tensor(given) and array.ndim == (ndim or 3) + 2 and array.shape[-1] != 1:
        raise InputError(
            f"the {what} have {array.shape[1]} channels (shape {array.shape}), and must have one. "
            "Choose a channel; of one-hot labels, take argmax(1)"
        )
    return array


def to_image(given: Any, what: str, content: Content = "image", *, colour: bool = False) -> Any:
    """One image, such as a mask or a template: an array without a subject axis, or a stack."""
    if given is None:
        return None
    given = materialised(given)
    if is_source(given) or is_image_object(given):
        files = {what: _one_file(given, what, f"the {what}", content, colour)}
        how: dict[str, Any] = {"colour": colour, "selector": _selector_of(given)}
        (stack,) = open_files(files, content, may_hold_group=False, **how)
        return stack if content == "image" else as_labels(stack)
    if is_collection(given) and len(given) == 1:
        return to_image(items_of(given)[0], what, content, colour=colour)
    array = _array(list(map(array_of, given)) if _are_arrays(given) else given, what)
    while is_tensor(given) and array.ndim > 2 and len(array) == 1:
        array = array[0]
    return array


def to_subject(given: Any, what: str) -> Subject:
    """One image, as a template or a pair has it."""
    if given is None:
        raise refusal(given, what)
    first, *others = Group.of(with_subject_axis(to_image(given, what)), f"{what}'s values")
    if others:
        raise InputError(f"a {what} is one image, but {len(others) + 1} were given")
    return first._replace(source=f"the {what}") if first.source.startswith("subject ") else first


def _are_arrays(given: object) -> bool:
    return isinstance(given, list | tuple) and all(map(is_array, given))


def _each_image(given: Any, what: str, content: Content, colour: bool) -> dict[str, xr.DataArray]:
    """A stack of one for each entry of a list or a mapping."""
    entries = given.items() if isinstance(given, Mapping) else enumerate(given)
    names = list(map(str, given)) if isinstance(given, Mapping) else numbered_names(len(given))
    stacks = {}
    for name, (key, entry) in zip(names, entries, strict=True):
        image = to_image(entry, f"{what}[{key!r}]", content, colour=colour)
        if image is None:
            raise refusal(entry, what)
        image = with_subject_axis(image)
        stack = as_labels(image) if "label" in getattr(image, "dims", ()) else as_stack(image, what)
        if len(stack) != 1:
            raise InputError(
                f"the {what} must be one image for each subject, but {key!r} holds {len(stack)}"
            )
        stacks[name] = as_handed_out(stack)
        if subjects_of(stack) != [name]:
            stacks[name] = stacks[name].assign_coords(subject=np.array([name], object))
    return stacks


def are_alike_arrays(given: object) -> bool:
    """Whether a list of NumPy arrays can be one array."""
    if not isinstance(given, list | tuple) or not given:
        return False
    return all(isinstance(item, np.ndarray) and item.shape == given[0].shape for item in given)


def to_stack(
    given: Any,
    what: str = "images",
    content: Content = "image",
    *,
    colour: bool = False,
    skip_damaged: bool = False,
    frames: bool = False,
) -> StackLike:
    """Images or labels that share a grid."""
    given = materialised(given)
    if has_headers(given):
        how = {"colour": colour, "skip_damaged": skip_damaged, "frames": frames}
        return _open(given, what, content, role="registered", **how)[0]
    if not is_collection(given):
        return _batch(given, what)
    if are_alike_arrays(given):
        return _batch(np.asarray(given), what)
    stacks = list(_each_image(given, what, content, colour).values())
    if len({stack.shape for stack in stacks}) > 1 and not any(s.attrs["placed"] for s in stacks):
        raise InputError(f"the {what} do not all have one shape")
    return joined([on_grid_of(stack, stacks[0]) for stack in stacks])


def to_subjects(
    given: Any,
    what: str = "images",
    content: Content = "image",
    *,
    colour: bool = False,
    role: Role = "originals",
    frames: bool = False,
) -> StackLike | dict[str, xr.DataArray]:
    """Images or labels that need not share a grid: a stack, or else a stack of one for each.

    The `role` chooses among the files of a folder that holds both originals and registered ones.
    """
    given = materialised(given)
    if has_headers(given):
        opened = _open(
            given, what, content, colour=colour, role=role, separately=True, frames=frames
        )
        singles = [stack[index : index + 1] for stack in opened for index in range(len(stack))]
        return {str(single.subject.item()): single for single in singles}
    if is_collection(given) and not are_alike_arrays(given):
        return _each_image(given, what, content, colour)
    return to_stack(given, what)


def to_group(
    given: Any, what: str = "images", content: Content = "image", role: Role = "originals"
) -> Group:
    is_opened = isinstance(given, Group)
    group = given if is_opened else Group.of(to_subjects(given, what, content, role=role), what)
    hand_on(source for source in group.sources if not source.startswith("subject "))
    return group


def to_group_or_image(
    given: Any, what: str, content: Content, ndim: int | None, role: Role = "originals"
) -> Group:
    """As `to_group`, but it may be one image. `ndim` tells a volume from a stack of slices."""
    given = materialised(given)
    if are_alike_arrays(given):
        return Group.of(_each_image(given, what, content, colour=False), what)
    if isinstance(given, xr.DataArray):
        given = with_subject_axis(given.rename(pair="subject") if "pair" in given.dims else given)
    elif is_array_like(given):
        array = _batch(given, what, ndim)
        has_lost_channels = array.ndim < np.ndim(given)
        is_single = array.ndim in (2, ndim) and not has_lost_channels
        given = array[None] if is_single else array
    return to_group(given, what, content, role)


def spatial_ndim(fixed: Any, warped: Any) -> int | None:
    """Of bare arrays, where no field tells. Three axes in both may be a volume or a stack of
    slices: in a volume, slices differ more the further apart they are."""
    arrays = [one for one in (fixed, warped) if is_array(one) and not isinstance(one, xr.DataArray)]
    counts = sorted(np.ndim(one) for one in arrays)
    if 3 not in counts:
        return 2 if counts[:1] == [2] else None
    if len(arrays) == 1:
        other = to_group_or_image(warped if arrays[0] is fixed else fixed, "images", "image", None)
        return other[0].grid.ndim
    if counts != [3, 3]:
        return counts[0]
    voxels = np.asarray(array_of(fixed), np.float32)
    lags = (1, len(voxels) // 4) if len(voxels) >= 8 else ()
    steps = [np.nanmean((voxels[lag:] - voxels[:-lag]) ** 2) for lag in lags]
    is_volume = bool(steps) and steps[1] > 1.25 * steps[0]
    if is_volume != (3 * len(voxels) > min(voxels.shape[1:])):
        warn(
            f"the array of shape {voxels.shape} is taken for "
            f"{'one volume' if is_volume else 'a stack of slices'}. A list of images is unambiguous"
        )
    return 3 if is_volume else 2


def to_points(given: Any) -> Any:
    """One image's landmarks, as a table or an array."""
    if is_path(given):
        return read_landmarks(given)
    if isinstance(given, pd.DataFrame):
        return given
    if _are_arrays(given):
        return list(map(array_of, given))
    if not is_array_like(given):
        raise refusal(given, "landmarks", "a path, a table, or an array with a row for each point")
    return array_of(given) if is_array(given) else given


def to_landmarks(given: Any) -> tuple[Named, list[Any]]:
    """The landmarks of one image or of several, and whose they are."""
    given = materialised(given)
    if is_source(given):
        given = landmarks_by_subject(given, "ras")
    if isinstance(given, Mapping):
        names = [str(name) for name in given]
        tables = list(map(to_points, given.values()))
        attrs = [getattr(table, "attrs", {}) for table in tables]
        sources = [found.get("source", name) for found, name in zip(attrs, names, strict=True)]
        hand_on(found["source"] for found in attrs if "source" in found)
        return Named(names, sources), tables
    if isinstance(given, list | tuple):
        is_one_table = np.ndim(given[0]) == 1
    else:
        given = to_points(given)
        is_one_table = np.ndim(given) == 2
    tables = list(map(to_points, [given] if is_one_table else given))
    return Named.numbered(len(tables)), tables
