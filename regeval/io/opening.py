"""Opening what a user gives by path, or as another library's image."""

import os
from collections.abc import Mapping
from typing import Any

import xarray as xr

from regeval.errors import InputError, listed
from regeval.io.formats.objects import file_of, image_object
from regeval.io.formats.reading import ImageFile
from regeval.io.header import ReadOptions
from regeval.io.images import named_files, names_for, open_files, readable
from regeval.io.paths import find_files, table_of, with_selector
from regeval.stack.inputs import (
    Content,
    Role,
    is_collection,
    is_image_object,
    is_path,
    is_source,
    items_of,
)
from regeval.stack.labels import as_labels
from regeval.stack.stacks import numbered_names

_ROLES_OF_LABELS: dict[Role, Role] = {
    "originals": "original labels",
    "registered": "registered labels",
}


def names_and_items(given: Any, what: str) -> tuple[list[str], list[Any]]:
    """Items are named by their keys, by the files that nibabel loaded them from, or by order."""
    items = items_of(given) if is_collection(given) else [given]
    if not items:
        raise InputError(f"no {what} were given")
    if isinstance(given, Mapping):
        return list(map(str, given)), items
    files = list(filter(None, map(file_of, items)))
    return names_for(files) if len(set(files)) == len(items) else numbered_names(len(items)), items


def _role_for(role: Role, what: str, content: Content) -> Role:
    """Labels and masks are found among other files than the images that they are drawn on."""
    is_drawn = content != "image" or "mask" in what
    return _ROLES_OF_LABELS[role] if is_drawn else role


def _one_file(given: Any, what: str, label: str, content: Content, colour: bool) -> ImageFile:
    if is_image_object(given):
        return image_object(given, label, ReadOptions(content, colour))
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


def open_given(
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
    if is_source(given):
        files = named_files(given, _role_for(role, what, content))
    else:
        names, items = names_and_items(given, what)
        keys = map(repr, names) if isinstance(given, Mapping) else range(len(names))
        files = {
            name: _one_file(item, what, f"{what}[{key}]", content, colour)
            for name, key, item in zip(names, keys, items, strict=True)
        }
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


def open_image(given: Any, what: str, content: Content, *, colour: bool) -> xr.DataArray:
    """One file, or one of another library's images, as a stack of one."""
    files = {what: _one_file(given, what, f"the {what}", content, colour)}
    selector = _selector_of(given)
    (stack,) = open_files(files, content, colour=colour, may_hold_group=False, selector=selector)
    return stack if content == "image" else as_labels(stack)
