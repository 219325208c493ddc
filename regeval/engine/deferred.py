"""Reading a task's inputs inside the task, so that it need hold only one of them at a time."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import dask.core
import numpy as np
from dask.delayed import Delayed
from dask.optimization import cull

from regeval.core.lazy import Voxels
from regeval.engine.tasks import task


class Deferred:
    """The steps that give one array, hidden from dask until `load` runs them."""

    def __init__(self, graph: Mapping[Any, Any], key: Any) -> None:
        self.graph = graph
        self.key = key


def load(voxels: np.ndarray | Deferred) -> np.ndarray:
    return dask.core.get(voxels.graph, voxels.key) if isinstance(voxels, Deferred) else voxels


def _is_on_a_cluster(graph: Mapping[Any, Any]) -> bool:
    """Persisted data is a future, which only the scheduler can resolve."""
    return any(type(step).__module__.startswith("distributed") for step in graph.values())


def deferred(items: Sequence[Voxels]) -> list[Voxels | Deferred]:
    """Defer each task that shares no step with another. Shared steps are left to dask to do once,
    such as reading a file that holds many subjects."""
    graphs: list[dict] = [
        cull(item.dask, [item.key])[0] if isinstance(item, Delayed) else {} for item in items
    ]
    uses = Counter(key for graph in graphs for key in graph)
    found: list[Voxels | Deferred] = []
    for item, graph in zip(items, graphs, strict=True):
        is_alone = all(uses[key] == 1 for key in graph) and not _is_on_a_cluster(graph)
        found.append(Deferred(graph, item.key) if isinstance(item, Delayed) and is_alone else item)
    return found


class Remembered:
    """Gives the voxels of its `steps`, which it runs only once."""

    def __init__(self, steps: Deferred) -> None:
        self.steps = steps
        self._voxels: np.ndarray | None = None

    def __call__(self) -> np.ndarray:
        if self._voxels is None:
            self._voxels = load(self.steps)
        return self._voxels


def remembered(items: Sequence[Voxels]) -> list[Voxels]:
    """As lazy as they were, but each that can be deferred stays in memory once it is read."""
    return [task(Remembered(one)) if isinstance(one, Deferred) else one for one in deferred(items)]
