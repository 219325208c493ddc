"""One case's files, each read once however many methods use it, and warped by their fields."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import dask.core
import numpy as np
from dask.delayed import Delayed
from dask.optimization import cull

from regeval.comparison.request import Case, Labels
from regeval.engine.rows import KeptArray, RowStore, narrowed
from regeval.engine.tasks import task
from regeval.errors import InputError
from regeval.models.context import Contrast, local_contrast
from regeval.scores.convention_check import Probe, thoroughly_probed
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

    def add_labels(self, labels: Labels | None) -> FileRef | None:
        return labels and self.add(*labels)


def defer_files(tasks: Sequence[TaskFiles]) -> None:
    """What no two tasks share is left for a `Reader` to read."""
    readers = iter(deferred([data for found in tasks for data in found.files]))
    for found in tasks:
        found.files = [next(readers) for _ in found.files]


def files_of_cases(cases: Sequence[Case], others: Sequence[TaskFiles] = ()) -> list[TaskFiles]:
    """Deferred, along with those of the `others`."""
    thorough = thoroughly_probed([case.name for case in cases])
    tasks = [TaskFiles() for _ in cases]
    for case, found in zip(cases, tasks, strict=True):
        for method, given in case.inputs.items():
            probe = given.probe
            if probe and case.name not in thorough:
                probe = probe.direction_only()
            files = MethodFiles(
                method=method,
                image=found.add(given.image),
                field=given.field and found.add(given.field),
                labels=found.add_labels(given.labels),
                warped=given.warped and found.add(given.warped),
                probe=probe if probe and (probe.alternatives or given.warped) else None,
            )
            found.methods.append(files)
    defer_files([*tasks, *others])
    return tasks


def check_not_blank(row: np.ndarray, source: str, *, may_be_constant: bool = False) -> None:
    sample = row[:: max(len(row) // 1000, 1)]
    if np.fmin.reduce(sample) < np.fmax.reduce(sample):
        return
    least = np.fmin.reduce(row)
    if np.isnan(least):
        raise InputError(f"{source}: every voxel is NaN")
    if not may_be_constant and least == np.fmax.reduce(row):
        raise InputError(f"{source}: the image is constant, so it shows nothing")


class KeptContrast(NamedTuple):
    values: KeptArray
    foreground: KeptArray
    grid: Grid
    to_original: np.ndarray

    @classmethod
    def of(cls, contrast: Contrast, store: RowStore) -> "KeptContrast":
        arrays = store.keep_array(contrast.values), store.keep_array(contrast.foreground)
        return cls(*arrays, contrast.grid, contrast.to_original)

    def load(self) -> Contrast:
        return Contrast(self.values.load(), self.grid, self.to_original, self.foreground.load())


class Reader:
    """Reads a case's files as the methods come to them, and keeps the originals meanwhile."""

    def __init__(self, files: Sequence[Stored]) -> None:
        self._files = files
        self._images: dict[int, np.ndarray] = {}
        self._labels: dict[int, np.ndarray] = {}
        self._levels: dict[int, Levels | None] = {}
        self._fills: dict[int, float] = {}
        self._workings: dict[tuple[int, str], WorkingImage] = {}
        self._contrasts: dict[tuple[int, str], KeptContrast] = {}
        self._details: dict[tuple[int, str], Detail] = {}

    def read(self, file: FileRef) -> np.ndarray:
        return load(self._files[file.place])

    def read_image(self, file: FileRef) -> np.ndarray:
        return without_padding(self.read(file))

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
        if file.place not in self._images:
            image = self.read_image(file)
            row = Layout.of(image).row(image)
            check_not_blank(row, file.source, may_be_constant=may_be_constant)
            self._images[file.place] = image
        return self._images[file.place]

    def original_labels(self, file: FileRef) -> np.ndarray:
        if file.place not in self._labels:
            self._labels[file.place] = self.read_labels(file)
        return self._labels[file.place]

    def levels(self, file: FileRef) -> Levels | None:
        if file.place not in self._levels:
            self._levels[file.place] = levels_if_any(self.original(file))
        return self._levels[file.place]

    def warped_image(self, file: FileRef, field: np.ndarray, grid: Grid) -> np.ndarray:
        image = self.original(file)
        matrix = voxel_map(grid, file.grid)
        if file.place not in self._fills:
            self._fills[file.place] = fill_for(image)
        how: dict[str, Any] = {
            "matrix": matrix,
            "source": file.source,
            "fill": self._fills[file.place],
        }
        return resample(image, field, interpolation="linear", **how)

    def warped_labels(self, file: FileRef, field: np.ndarray, grid: Grid) -> np.ndarray:
        labels = self.original_labels(file)
        matrix = voxel_map(grid, file.grid)
        how: dict[str, Any] = {"matrix": matrix, "source": file.source, "fill": 0}
        return resample(
            labels, field, interpolation="nearest" if file.channels is None else "linear", **how
        )

    def working(self, file: FileRef, scale: float) -> WorkingImage:
        if file.key not in self._workings:
            voxel_size = working_voxel_size(scale, file.grid.ndim)
            self._workings[file.key] = working_image(
                self.original(file), grid=file.grid, source=file.source, voxel_size=voxel_size
            )
        return self._workings[file.key]

    def contrast(self, file: FileRef, scale: float, store: RowStore) -> KeptContrast:
        if file.key not in self._contrasts:
            contrast = local_contrast(self.working(file, scale), scale)
            self._contrasts[file.key] = KeptContrast.of(contrast, store)
        return self._contrasts[file.key]

    def detail(self, file: FileRef, scale: float) -> Detail:
        if file.key not in self._details:
            self._details[file.key] = detail_of(self.working(file, scale), scale)
        return self._details[file.key]
