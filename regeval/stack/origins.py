"""Which files a lazy array is read from, and how. A cache can then know it without reading it.

An origin is noted under dask's name for the array. Whatever a user computes from that array has
another name, and so has no origin.

Fields that come from regeval's own search say so in their attributes, since it also judges them.
Those that its score has fused say so in their notes.
"""

import weakref
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import xarray as xr
from dask.delayed import Delayed

BY_OWN_SEARCH = ("fluid", "block-matching")  # methods of `register`
OWN_SEARCH_MARK = "from regeval's own search"  # the description in such a field's NIfTI header
FUSED_MARK = "fused by regeval's label-free score"  # likewise, and in its notes
RUN_TIME = "run_time"  # seconds an image, in the encoding of the fields that `register` returns


class Origin(NamedTuple):
    """The `files` were opened at the time `opened_at`. The `steps` hold every option of reading."""

    files: tuple[Path, ...]
    opened_at: float
    steps: tuple = ()

    @classmethod
    def of(cls, files: Iterable[Path], opened_at: float) -> "Origin":
        return cls(tuple(file.absolute() for file in files), opened_at)

    def then(self, *step: object) -> "Origin":
        return self._replace(steps=(*self.steps, step))

    def joined(self, other: "Origin") -> "Origin":
        opened_at = min(self.opened_at, other.opened_at)
        return Origin(self.files + other.files, opened_at, self.steps + other.steps)


_by_name: dict[object, Sequence[Origin | None]] = {}


def _name_of(lazy: da.Array | Delayed) -> object:
    return lazy.key if isinstance(lazy, Delayed) else lazy.name


def note_origins(lazy: Any, origins: Sequence[Origin | None]) -> None:
    """Of each subject of a dask array, or of the one subject of a task, while its graph lives."""
    if any(origins):
        name = _name_of(lazy)
        _by_name[name] = origins
        weakref.finalize(lazy.__dask_graph__(), _by_name.pop, name, None)


def origins_of(data: Any) -> Sequence[Origin | None]:
    """Those that were noted, or else none."""
    return _by_name.get(_name_of(data), ()) if isinstance(data, da.Array | Delayed) else ()


def origin_of(voxels: Any) -> Origin | None:
    """Of one subject's voxels."""
    return next(iter(origins_of(voxels)), None)


def inherit_origin(task: Delayed, voxels: Any, *step: object) -> Delayed:
    """Returns the `task`, whose result is settled by these `voxels` and any further `step`."""
    origin = origin_of(voxels)
    note_origins(task, [origin.then(*step) if origin and step else origin])
    return task


def is_own(attrs: Mapping[Any, Any]) -> bool:
    return bool(attrs.get("from_own_search"))


def is_fused(notes: Mapping[str, Any]) -> bool:
    return FUSED_MARK in notes.get("description", "")


def marked_as_own(fields: xr.DataArray, are_own: bool) -> xr.DataArray:
    return fields.assign_attrs(from_own_search=1) if are_own else fields
