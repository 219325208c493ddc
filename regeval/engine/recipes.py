"""Telling that a task would give the same voxels as before, without running it."""

import dataclasses
import operator
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from types import EllipsisType, FunctionType, NoneType
from typing import Any

import numpy as np
from dask.array.chunk import getitem
from dask.delayed import Delayed
from dask.task_spec import Alias, DataNode, List, Task, TaskRef

from regeval.engine.cache import digest
from regeval.engine.deferred import Deferred, Remembered
from regeval.engine.tasks import work_of

_PLAIN = (NoneType, EllipsisType, bool, int, float, str, bytes, slice, np.generic, np.dtype)
_INDEXING = (getitem, operator.getitem)


class _UnknownStepError(Exception):
    """It is not regeval's own, and might read anything."""


def _is_ours(value: Any) -> bool:
    return value.__module__.startswith("regeval.")


@dataclasses.dataclass(frozen=True)
class _Describer:
    """Leaves out the tasks' keys, which differ from run to run."""

    graph: Mapping[Any, Any]
    state_of: Callable[[Path], object]

    def _step(self, node: Task) -> object:
        work = work_of(node.func)
        if work is None and node.func not in _INDEXING:
            raise _UnknownStepError
        if work and isinstance(work.func, Remembered):
            return self(work.func.steps)
        return self(work), self(node.args), self(node.kwargs)

    def _file(self, path: Path) -> object:
        state = self.state_of(path)
        if state is None:
            raise _UnknownStepError
        return str(path), state

    def __call__(self, value: Any) -> object:
        match value:
            case TaskRef():
                return self(self.graph[value.key])
            case Alias():
                return self(self.graph[value.target])
            case DataNode():
                return self(value.value)
            case List():
                return self(value.args)
            case Task():
                return self._step(value)
            case Deferred():
                return _Describer(value.graph, self.state_of)(TaskRef(value.key))
            case Path():
                return self._file(value)
            case np.ndarray() if value.dtype.kind != "O":
                return digest(value)
            case tuple() if value and callable(value[0]):  # a task, as dask used to write them
                return self._step(Task(None, value[0], *map(self._referred_to, value[1:])))
            case list() | tuple():
                return list(map(self, value))
            case dict():
                return self(list(value.items()))
            case partial():
                return self([value.args, value.keywords, value.func])
            case FunctionType() if _is_ours(value):
                held = [cell.cell_contents for cell in value.__closure__ or ()]
                return value.__module__, value.__qualname__, self(held)
            case _ if dataclasses.is_dataclass(value) and _is_ours(type(value)):
                members = [getattr(value, one.name) for one in dataclasses.fields(value)]
                return type(value).__name__, self(members)
            case _ if isinstance(value, _PLAIN):
                return value
        raise _UnknownStepError

    def _referred_to(self, argument: Any) -> Any:
        name = argument[0] if isinstance(argument, tuple) and argument else argument
        return TaskRef(argument) if isinstance(name, str) and argument in self.graph else argument


def recipe_of(voxels: Any, state_of: Callable[[Path], object]) -> str | None:
    """A hash of the steps that give the voxels, and of the state of each file that those name.

    None if that does not settle what they give, or if `state_of` gives None for a file.
    """
    if not isinstance(voxels, Delayed | Deferred):
        return None
    steps = Deferred(voxels.dask, voxels.key) if isinstance(voxels, Delayed) else voxels
    try:
        return digest(_Describer({}, state_of)(steps))
    except (_UnknownStepError, KeyError, RecursionError):
        return None
