"""Whatever a user gives for pairs, as named images, fields and points."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from regeval.comparison.pairs.matching import Named
from regeval.core.group import Group, GroupLike, Subject
from regeval.core.stacks import StackLike, numbered_names
from regeval.errors import InputError, listed
from regeval.io.fields import fields_of, read_transforms
from regeval.io.images import is_source, open_subjects
from regeval.io.landmarks import landmarks_by_subject
from regeval.io.paths import Source
from regeval.io.transforms.steps import Transform
from regeval.measures.points import Points
from regeval.warps.fields import as_fields
from regeval.warps.spaces import INDEX_SPACES, WORLDS

Images: TypeAlias = GroupLike | Sequence[StackLike] | Mapping[str, StackLike] | Source
Fields: TypeAlias = StackLike | Sequence[StackLike] | Mapping[str, StackLike | Transform] | Source
Landmarks: TypeAlias = Points | Sequence[Points] | Mapping[str, Points] | Source


class Field(NamedTuple):
    """With the attributes of the stack that it came in."""

    subject: Subject
    attrs: Mapping[str, Any]


def _as_a_mapping(given: Any) -> Any:
    """Arrays in a list may differ in shape."""
    is_a_list = isinstance(given, list | tuple) and all(hasattr(one, "shape") for one in given)
    return dict(zip(numbered_names(len(given)), given, strict=True)) if is_a_list else given


def _with_pair_axis(given: Any, n_axes: int | None) -> Any:
    """`n_axes` is that of a single image or field, if it is known."""
    if isinstance(given, xr.DataArray):
        given = given.rename(pair="subject") if "pair" in given.dims else given
        return given if "subject" in (*given.dims, *given.coords) else given.expand_dims("subject")
    if not hasattr(given, "shape"):
        given = np.asarray(given)
    return given[None] if given.ndim in (2, n_axes) else given


def _fields_in(given: Any) -> list[Field]:
    is_plain = not isinstance(given, xr.DataArray)
    stack = as_fields(_with_pair_axis(given, np.shape(given)[-1] + 1 if is_plain else None))
    return [Field(subject, stack.attrs) for subject in Group.of_stack(stack)]


def _only_field(given: Any, name: str) -> Field:
    first, *others = _fields_in(given)
    if others:
        raise InputError(f"a mapping of fields must hold one for each pair, but {name} has several")
    subject = first.subject._replace(name=name)
    is_a_file = os.path.exists(subject.source)
    return first._replace(subject=subject if is_a_file else subject._replace(source=name))


class MethodFields:
    """One method's fields. A transform becomes a field only once its fixed image is known."""

    def __init__(self, given: Fields, convention: str, skip_failed: bool) -> None:
        found: Any = given
        if is_source(found):
            found = read_transforms(found, convention, "auto", passes_over_damage=skip_failed)
        found = _as_a_mapping(found)
        self._items: list[Field | Transform] = []
        if isinstance(found, Mapping):
            names = [str(name) for name in found]
            for name, one in zip(names, found.values(), strict=True):
                self._items.append(one if isinstance(one, Transform) else _only_field(one, name))
        else:
            self._items += _fields_in(found)
            names = [one.subject.name for one in self._items if isinstance(one, Field)]
        if not names:
            raise InputError("a method has no fields")
        sources = [
            str(one.files[0]) if isinstance(one, Transform) else one.subject.source
            for one in self._items
        ]
        self.named = Named(names, sources)

    @property
    def ndim(self) -> int | None:
        first = self._items[0]
        if isinstance(first, Field):
            return first.subject.grid.ndim
        return sum(size > 1 for size in first.reference.shape) if first.reference else None

    def description(self, place: int) -> str:
        item = self._items[place]
        return item.description if isinstance(item, Transform) else "displacements in voxels"

    def field(self, place: int, fixed: Subject) -> Field:
        item = self._items[place]
        if isinstance(item, Field):
            return item
        has_own_grid = item.space in (*WORLDS, *INDEX_SPACES) and item.reference is not None
        is_a_file = os.path.exists(fixed.source)
        reference = fixed.source if is_a_file and not has_own_grid else None
        transforms = {self.named.names[place]: item}
        (field,) = _fields_in(fields_of(transforms, reference, None if is_a_file else fixed.grid))
        return field


class Opener:
    """What is given twice, as both fixed and moving, is opened once, and so read once."""

    def __init__(self, ndim: int | None) -> None:
        self._ndim = ndim
        self._groups: dict[object, Group] = {}

    def _opened(self, given: Any, what: str, are_labels: bool) -> Group:
        given = (
            open_subjects(given, labels=are_labels) if is_source(given) else _as_a_mapping(given)
        )
        if not isinstance(given, Mapping | Group):
            given = _with_pair_axis(given, self._ndim)
        group = Group.of(given, what)
        if group.channels is not None:
            raise InputError(f"the {what} are fuzzy, but pairs take one label a voxel")
        for one in group:
            if self._ndim not in (None, one.grid.ndim):
                raise InputError(
                    f"the {what} are {one.grid.ndim}D ({one.source}), but the fields {self._ndim}D"
                )
        return group

    def group(self, given: Images, what: str, *, are_labels: bool = False) -> Group:
        key = (str(given) if is_source(given) else id(given), are_labels)
        if key not in self._groups:
            self._groups[key] = self._opened(given, what, are_labels)
        return self._groups[key]


def named(group: Group) -> Named:
    return Named(group.names, group.sources)


def points_of(given: Landmarks, space: str = "ras") -> tuple[Named, list[Points]]:
    found: Any = given
    if not isinstance(found, pd.DataFrame) and is_source(found):
        found = landmarks_by_subject(found, space)
    if isinstance(found, Mapping):
        names = [str(name) for name in found]
        tables = list(found.values())
        sources = [
            getattr(table, "attrs", {}).get("source", name)
            for name, table in zip(names, tables, strict=True)
        ]
        return Named(names, sources), tables
    is_one_table = isinstance(found, pd.DataFrame) or np.ndim(found[0]) == 1
    tables = [found] if is_one_table else list(found)
    names = numbered_names(len(tables))
    return Named(names, [f"subject {name}" for name in names]), tables


def method_fields(
    fields: Mapping[str, Fields], convention: str | Mapping[str, str], skip_failed: bool
) -> dict[str, MethodFields]:
    if not isinstance(fields, Mapping) or not fields or any(own is None for own in fields.values()):
        raise InputError('give the fields by method, as in {"ants": fields, "elastix": fields}')
    conventions = (
        convention if isinstance(convention, Mapping) else dict.fromkeys(fields, convention)
    )
    if unknown := set(conventions) - set(fields):
        raise InputError(
            f"a convention is given for {listed(unknown)}, but the methods are {listed(fields)}"
        )
    return {
        str(name): MethodFields(own, conventions.get(name, "ants"), skip_failed)
        for name, own in fields.items()
    }
