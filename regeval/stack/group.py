"""The group: subjects whose images may each lie on a grid of their own.

A public function takes a stack, an array, or a mapping of one image a subject, and makes a `Group`
of it once. The code below it sees only that.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from regeval.errors import InputError
from regeval.stack.grid import Grid
from regeval.stack.labels import as_labels
from regeval.stack.names import matching_order, paired_with
from regeval.stack.stacks import (
    Named,
    StackLike,
    Voxels,
    as_stack,
    each_subject,
    grid_of,
    notes_of,
    on_grid_of,
    sources_of,
    spatial_dims,
    subjects_of,
    with_subject_axis,
)


class Subject(NamedTuple):
    name: str
    source: str  # what a message calls it
    grid: Grid
    data: Voxels
    dtype: np.dtype
    file_grid: Grid  # 3D, along the axes that the file itself has
    notes: Mapping[str, Any]

    @property
    def places(self) -> Mapping[str, np.ndarray]:
        """From its world to the spaces of tools that would not place it as its grid does."""
        return self.notes.get("places", {})

    def as_array(self) -> "Subject":
        """As if its file had the axes that it has here, which an array made for it follows."""
        return self._replace(file_grid=self.grid.as_volume())

    def placed_by(self, tool: str) -> "Subject":
        if tool not in self.places:
            return self
        place = self.places[tool]
        return self._replace(
            grid=self.grid.moved(place), file_grid=self.file_grid.moved(place), notes={}
        )


def file_grids(stack: xr.DataArray) -> list[Grid]:
    if "file_grid" in stack.coords:
        return [Grid.from_text(text) for text in stack["file_grid"].to_numpy()]
    return [grid_of(stack).as_volume()] * len(stack)


@dataclass(frozen=True, eq=False)
class Group:
    """Images, labels or fields. For fuzzy labels, `channels` names those along the last axis."""

    subjects: tuple[Subject, ...]
    channels: np.ndarray | None = None

    @classmethod
    def of(cls, given: "GroupLike", what: str = "images") -> "Group":
        if isinstance(given, Group):
            return given
        if not isinstance(given, Mapping):
            is_fuzzy = isinstance(given, xr.DataArray) and "label" in given.dims
            return cls.of_stack(as_labels(given) if is_fuzzy else as_stack(given, what))
        parts = {str(name): cls.of(with_subject_axis(one), what) for name, one in given.items()}
        if not parts or any(len(part) != 1 for part in parts.values()):
            raise InputError(f"a mapping of {what} must hold one image for each subject")
        subjects = tuple(part[0]._replace(name=name) for name, part in parts.items())
        return cls(subjects, next(iter(parts.values())).channels)

    @classmethod
    def of_stack(cls, stack: xr.DataArray) -> "Group":
        """From a stack that is tidy already."""
        grid = grid_of(stack)
        columns = (subjects_of(stack), sources_of(stack), each_subject(stack.data))
        files = zip(file_grids(stack), notes_of(stack), strict=True)
        subjects = tuple(
            Subject(name, source, grid, data, stack.dtype, *file)
            for name, source, data, file in zip(*columns, files, strict=True)
        )
        return cls(subjects, stack["label"].to_numpy() if "label" in stack.dims else None)

    def __len__(self) -> int:
        return len(self.subjects)

    def __iter__(self) -> Iterator[Subject]:
        return iter(self.subjects)

    def __getitem__(self, index: int) -> Subject:
        return self.subjects[index]

    @property
    def names(self) -> list[str]:
        return [subject.name for subject in self]

    @property
    def sources(self) -> list[str]:
        return [subject.source for subject in self]

    @property
    def named(self) -> Named:
        return Named(self.names, self.sources)

    def select(self, order: Sequence[int]) -> "Group":
        return replace(self, subjects=tuple(self[index] for index in order))

    def renamed(self, names: Sequence[str]) -> "Group":
        pairs = zip(self, names, strict=True)
        return replace(self, subjects=tuple(one._replace(name=name) for one, name in pairs))

    def placed_by(self, tool: str) -> "Group":
        """With each image where the `tool` that made a field took it to be."""
        return replace(self, subjects=tuple(one.placed_by(tool) for one in self))

    def matches_in(self, other: "Group", what: str) -> list[int]:
        """Where each of these subjects is in `other`, which a message calls `what`."""
        return matching_order(*self.named, *other.named, what)

    def paired_with(self, leader: "Group", what: str) -> "Group":
        """These subjects, in the order of their matches in `leader` and under their names."""
        return self.select(leader.matches_in(self, what)).renamed(leader.names)


GroupLike = StackLike | Mapping[str, xr.DataArray] | Group


def for_each_subject(
    given: StackLike,
    stack: xr.DataArray,
    what: str,
    prepare: Callable[[Voxels, str], Any] = lambda data, _: data,
) -> list[Any]:
    """`prepare(voxels, source)` for each subject of `stack`, from one image for all or one each."""
    if isinstance(given, xr.DataArray) or np.ndim(given) == len(spatial_dims(stack)):
        given = with_subject_axis(given)
    other = on_grid_of(as_stack(given, what), stack)
    if len(other) > 1:
        other = paired_with(other, stack, what)
    items = list(map(prepare, each_subject(other.data), sources_of(other)))
    return items if len(other) > 1 else items * len(stack)
