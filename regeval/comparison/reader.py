"""One case's files, each read once however many methods use it, and pulled through their fields."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from regeval.comparison.attendance import HINT
from regeval.core.grid import Grid
from regeval.core.group import Subject
from regeval.core.labels import integer_labels
from regeval.core.layout import Layout
from regeval.engine.deferred import Deferred, deferred, load
from regeval.engine.rows import KeptArray, RowStore, narrowed
from regeval.errors import InputError
from regeval.models.context import Contrast, local_contrast
from regeval.models.detail import Detail, detail_of, working_voxel_size
from regeval.warps.fields import voxel_map
from regeval.warps.foreground import Levels, fill_for, levels_if_any, without_padding
from regeval.warps.pull import pulled
from regeval.warps.working import WorkingImage, working_image

Stored = np.ndarray | Deferred | KeptArray


class Input(NamedTuple):
    """One of a case's files, by its `place` among them; methods may share one."""

    place: int
    grid: Grid
    source: str
    channels: np.ndarray | None

    @property
    def key(self) -> tuple[int, str]:
        """Two tools may put one file in different places."""
        return self.place, self.grid.to_text()


def enlisted(files: list[Any], subject: Subject, channels: np.ndarray | None = None) -> Input:
    """Add a file to those of one case, unless it is there already."""
    known = [id(data) for data in files]
    place = known.index(id(subject.data)) if id(subject.data) in known else len(known)
    if place == len(known):
        files.append(subject.data)
    return Input(place, subject.grid, subject.source, channels)


def read_in_their_tasks(files: Sequence[list[Any]]) -> list[list[Any]]:
    """Each case's files, with those that no other case shares left for its `Reader` to read."""
    readers = iter(deferred([data for own in files for data in own]))
    return [[next(readers) for _ in own] for own in files]


def check_not_blank(row: np.ndarray, source: str, *, may_be_constant: bool = False) -> None:
    sample = row[:: max(len(row) // 1000, 1)]
    if np.fmin.reduce(sample) < np.fmax.reduce(sample):
        return
    least = np.fmin.reduce(row)
    if np.isnan(least):
        raise InputError(f"{source}: every voxel is NaN")
    if not may_be_constant and least == np.fmax.reduce(row):
        raise InputError(f"{source}: the image is constant, so it shows nothing")


def as_a_failure(error: InputError, method: str, skips_failures: bool) -> InputError:
    """A fault in a method's own result, to be counted; or else raised, with the way round it."""
    if skips_failures:
        return error.with_traceback(None)
    if not method:
        raise error
    raise InputError(f"{error}. It is a result of {method}. {HINT}") from None


class KeptContrast(NamedTuple):
    values: KeptArray
    head: KeptArray
    grid: Grid
    to_original: np.ndarray

    @classmethod
    def of(cls, contrast: Contrast, store: RowStore) -> "KeptContrast":
        arrays = store.keep_array(contrast.values), store.keep_array(contrast.head)
        return cls(*arrays, contrast.grid, contrast.to_original)

    def load(self) -> Contrast:
        return Contrast(self.values.load(), self.grid, self.to_original, self.head.load())


class Reader:
    """Reads a case's files as the methods come to them, and keeps the originals meanwhile."""

    def __init__(self, files: Sequence[Stored]) -> None:
        self._files = files
        self._images: dict[int, np.ndarray] = {}
        self._labels: dict[int, np.ndarray] = {}
        self._levels: dict[int, Levels | None] = {}
        self._fills: dict[int, float] = {}
        self._workings: dict[tuple[int, str], WorkingImage] = {}
        self._contrasts: dict[tuple[int, str], tuple[Contrast, KeptContrast]] = {}
        self._details: dict[tuple[int, str], Detail] = {}

    def read(self, file: Input) -> np.ndarray:
        stored = self._files[file.place]
        return stored.load() if isinstance(stored, KeptArray) else load(stored)

    def read_image(self, file: Input) -> np.ndarray:
        return without_padding(self.read(file))

    def read_labels(self, file: Input) -> np.ndarray:
        if file.channels is not None:
            return self.read(file)
        labels = integer_labels(self.read(file), file.source)
        layout = Layout.of(labels)
        return layout.image(narrowed(layout.row(labels)), labels.shape)

    def original(self, file: Input, *, may_be_constant: bool = False) -> np.ndarray:
        if file.place not in self._images:
            image = self.read_image(file)
            row = Layout.of(image).row(image)
            check_not_blank(row, file.source, may_be_constant=may_be_constant)
            self._images[file.place] = image
        return self._images[file.place]

    def original_labels(self, file: Input) -> np.ndarray:
        if file.place not in self._labels:
            self._labels[file.place] = self.read_labels(file)
        return self._labels[file.place]

    def levels(self, file: Input) -> Levels | None:
        if file.place not in self._levels:
            self._levels[file.place] = levels_if_any(self.original(file))
        return self._levels[file.place]

    def pulled_image(self, file: Input, field: np.ndarray, grid: Grid) -> np.ndarray:
        image = self.original(file)
        matrix = voxel_map(grid, file.grid)
        if file.place not in self._fills:
            self._fills[file.place] = fill_for(image)
        fill = self._fills[file.place]
        return pulled(image, field, matrix=matrix, source=file.source, smooth=True, fill=fill)

    def pulled_labels(self, file: Input, field: np.ndarray, grid: Grid) -> np.ndarray:
        labels = self.original_labels(file)
        matrix = voxel_map(grid, file.grid)
        is_fuzzy = file.channels is not None
        return pulled(labels, field, matrix=matrix, source=file.source, smooth=is_fuzzy, fill=0)

    def working(self, file: Input, scale: float) -> WorkingImage:
        if file.key not in self._workings:
            voxel_size = working_voxel_size(scale, file.grid.ndim)
            self._workings[file.key] = working_image(
                self.original(file), grid=file.grid, source=file.source, voxel_size=voxel_size
            )
        return self._workings[file.key]

    def contrast(self, file: Input, scale: float, store: RowStore) -> tuple[Contrast, KeptContrast]:
        if file.key not in self._contrasts:
            contrast = local_contrast(self.working(file, scale), scale)
            self._contrasts[file.key] = contrast, KeptContrast.of(contrast, store)
        return self._contrasts[file.key]

    def detail(self, file: Input, scale: float) -> Detail:
        if file.key not in self._details:
            self._details[file.key] = detail_of(self.working(file, scale), scale)
        return self._details[file.key]
