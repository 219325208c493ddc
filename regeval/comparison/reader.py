"""One case's files, each read once however many methods use it, and warped by their fields."""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import dask.core
import numpy as np
from dask.delayed import Delayed
from dask.optimization import cull

from regeval.comparison.request import BASELINE, Case
from regeval.engine.rows import KeptArray, Parked, RowStore, narrowed
from regeval.engine.tasks import task
from regeval.errors import InputError
from regeval.models.context import Contrast, local_contrast
from regeval.scores.convention_check import Probe, probed_places
from regeval.scores.detail import Detail, detail_of, working_voxel_size
from regeval.stack.grid import Grid
from regeval.stack.group import Subject
from regeval.stack.labels import integer_labels
from regeval.stack.layout import Layout
from regeval.stack.origins import Origin, inherit_origin, origin_of
from regeval.stack.stacks import Voxels
from regeval.warps.fields import voxel_map
from regeval.warps.foreground import Levels, fill_for, levels_if_any, without_padding
from regeval.warps.pull import resample
from regeval.warps.working import WorkingImage, working_image

T = TypeVar("T")


class Deferred:
    """The steps that give one array, hidden from dask until `load` runs them."""

    def __init__(self, graph: Mapping[Any, Any], key: Any) -> None:
        self.graph = graph
        self.key = key


Stored = np.ndarray | Deferred | KeptArray


def load(voxels: Stored) -> np.ndarray:
    if isinstance(voxels, Deferred):
        return dask.core.get(voxels.graph, voxels.key)
    return voxels.load() if isinstance(voxels, KeptArray) else voxels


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
    return [
        inherit_origin(task(Remembered(steps)), item) if isinstance(steps, Deferred) else item
        for item, steps in zip(items, deferred(items), strict=True)
    ]


class FileRef(NamedTuple):
    """One of a case's files, by its `place` among them; methods may share one."""

    place: int
    grid: Grid
    source: str
    channels: np.ndarray | None

    @property
    def key(self) -> tuple[int, str]:
        """Two tools may put one file in different places."""
        return self.place, self.grid.to_text()


class MethodFiles(NamedTuple):
    """A `MethodInput` without its voxels."""

    method: str
    image: FileRef
    field: FileRef | None
    labels: FileRef | None
    warped: FileRef | None
    probe: Probe | None
    is_own: bool

    def as_baseline(self) -> "MethodFiles":
        """Its originals, without its field."""
        return MethodFiles(BASELINE, self.image, None, self.labels, None, None, False)


def has_rivals(methods: Sequence[MethodFiles]) -> bool:
    return sum(files.method != BASELINE for files in methods) > 1


class TaskFiles:
    """The distinct files that one task reads, and which of them each method uses."""

    def __init__(self) -> None:
        self.files: list[Any] = []
        self.origins: list[Origin | None] = []
        self.methods: list[MethodFiles] = []

    def add(self, subject: Subject, channels: np.ndarray | None = None) -> FileRef:
        known = [id(data) for data in self.files]
        if id(subject.data) not in known:
            self.files.append(subject.data)
            self.origins.append(origin_of(subject.data))
            known.append(id(subject.data))
        return FileRef(known.index(id(subject.data)), subject.grid, subject.source, channels)


def defer_files(tasks: Sequence[TaskFiles]) -> None:
    """What no two tasks share is left for a `Reader` to read."""
    readers = iter(deferred([data for found in tasks for data in found.files]))
    for found in tasks:
        found.files = [next(readers) for _ in found.files]


def files_of_cases(cases: Sequence[Case], others: Sequence[TaskFiles] = ()) -> list[TaskFiles]:
    """Deferred, along with those of the `others`."""
    places = probed_places([case.name for case in cases])
    tasks = [TaskFiles() for _ in cases]
    for case, found in zip(cases, tasks, strict=True):
        for method, given in case.inputs.items():
            files = MethodFiles(
                method=method,
                image=found.add(given.image),
                field=given.field and found.add(given.field),
                labels=given.labels and found.add(*given.labels),
                warped=given.warped and found.add(given.warped),
                probe=given.probe and given.probe.at_place(places[case.name]),
                is_own=given.is_own,
            )
            found.methods.append(files)
    defer_files([*tasks, *others])
    return tasks


class Reader:
    """Reads a case's files as the methods come to them, and keeps the originals meanwhile."""

    def __init__(self, files: Sequence[Stored]) -> None:
        self._files = files
        self._kept: dict[Hashable, Any] = {}

    def _once(self, what: str, key: Hashable, make: Callable[[], T]) -> T:
        if (what, key) not in self._kept:
            self._kept[what, key] = make()
        return self._kept[what, key]

    def read(self, file: FileRef) -> np.ndarray:
        return load(self._files[file.place])

    def read_image(self, file: FileRef, *, may_be_constant: bool) -> np.ndarray:
        """Without its padding. A blank image is refused."""
        image = without_padding(self.read(file))
        sample = image.flat[:: max(image.size // 1000, 1)]
        if np.fmin.reduce(sample) < np.fmax.reduce(sample):
            return image
        least = np.fmin.reduce(image, axis=None)
        if np.isnan(least):
            raise InputError(f"{file.source}: every voxel is NaN")
        if not may_be_constant and least == np.fmax.reduce(image, axis=None):
            raise InputError(f"{file.source}: the image is constant, so it shows nothing")
        return image

    def read_mask(self, file: FileRef) -> np.ndarray:
        values = self.read(file)
        inside = (values != 0) & ~np.isnan(values)
        if not inside.any():
            raise InputError(f"{file.source} is empty: no voxel of the mask is above zero")
        return inside

    def read_labels(self, file: FileRef) -> np.ndarray:
        labels = self.read(file)
        if labels.ndim > file.grid.ndim:  # fuzzy, or in layers
            return labels
        labels = integer_labels(labels, file.source)
        layout = Layout.of(labels)
        return layout.image(narrowed(layout.row(labels)), labels.shape)

    def original(self, file: FileRef, *, may_be_constant: bool = False) -> np.ndarray:
        read = partial(self.read_image, file, may_be_constant=may_be_constant)
        return self._once("image", file.place, read)

    def original_labels(self, file: FileRef) -> np.ndarray:
        return self._once("labels", file.place, lambda: self.read_labels(file))

    def levels(self, file: FileRef) -> Levels | None:
        return self._once("levels", file.place, lambda: levels_if_any(self.original(file)))

    def warped_image(self, file: FileRef, field: np.ndarray, grid: Grid) -> np.ndarray:
        image = self.original(file)
        fill = self._once("fill", file.place, lambda: fill_for(image))
        warp = partial(resample, matrix=voxel_map(grid, file.grid), source=file.source)
        return warp(image, field, interpolation="linear", fill=fill)

    def warped_labels(self, file: FileRef, field: np.ndarray, grid: Grid) -> np.ndarray:
        labels = self.original_labels(file)
        warp = partial(resample, matrix=voxel_map(grid, file.grid), source=file.source, fill=0)
        return warp(labels, field, interpolation="nearest" if file.channels is None else "linear")

    def working(self, file: FileRef, scale: float) -> WorkingImage:
        size = working_voxel_size(scale, file.grid.ndim)
        make = partial(working_image, grid=file.grid, source=file.source, voxel_size=size)
        return self._once("working", file.key, lambda: make(self.original(file)))

    def contrast(self, file: FileRef, scale: float, store: RowStore) -> Contrast | Parked:
        working = self.working(file, scale)
        return self._once("contrast", file.key, lambda: store.park(local_contrast(working, scale)))

    def detail(self, file: FileRef, scale: float) -> Detail:
        return self._once("detail", file.key, lambda: detail_of(self.working(file, scale), scale))
