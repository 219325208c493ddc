"""A comparison's images and fields, read again: where each method expects a point's match."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from regeval.comparison.reader import FileRef, Reader, Stored, TaskFiles, defer_files
from regeval.comparison.record import InputRecord, Signature, check_unchanged
from regeval.engine.tasks import compute, task
from regeval.metrics.landmarks import fill_gaps, reference_points
from regeval.stack.grid import Grid, Reorientation
from regeval.stack.group import Subject
from regeval.warps.fields import transformed, voxel_map
from regeval.warps.resample import linear

Job = tuple[TaskFiles, partial]  # a function that takes these files before its other arguments


def compute_jobs(jobs: Sequence[Job], description: str | None = None) -> list[Any]:
    """One task a job, which reads the files that it shares with no other."""
    defer_files([files for files, _ in jobs])
    tasks = [task(work.func, files.files, *work.args, **work.keywords) for files, work in jobs]
    return compute(tasks, description)


class CasePoints(NamedTuple):
    """Each lies at `voxels` in the fixed image of its case, and is sought in the moving image of
    its `moving_case`. For pairs the two cases are one; in a group they are two subjects."""

    case: np.ndarray
    moving_case: np.ndarray
    voxels: np.ndarray

    def select(self, which: np.ndarray) -> "CasePoints":
        return CasePoints(*(column[which] for column in self))


class ShownImage:
    """An image as users index it: along the axes of its file, as `grid` has them."""

    def __init__(self, subject: Subject, metric: Grid) -> None:
        """Lengths are measured as on the `metric` grid, which has the subject's voxels."""
        self.subject = subject
        ndim = subject.grid.ndim
        file = subject.file_grid.thin_last() if ndim == 2 else subject.file_grid
        file = Grid(file.shape[:ndim], file.affine, subject.grid.placed)
        turn = subject.grid.reorientation_onto(file)
        self.grid = file if turn else subject.grid  # as for a part that was cut from its file
        self.turn = turn or Reorientation(tuple(range(ndim)))
        self.to_file = np.eye(ndim + 1)
        self.to_file[:-1] = self.turn.index_map(subject.grid.shape)
        self.to_millimetres = metric.affine[:3, :ndim] @ self.to_file[:-1, :-1].T
        self.spacing = np.linalg.norm(self.to_millimetres, axis=0)

    def holds(self, points: np.ndarray) -> np.ndarray:
        return ((points >= -0.5) & (points <= np.array(self.grid.shape) - 0.5)).all(axis=-1)


class MethodField(NamedTuple):
    """One method's field of one case, and the matrix from where it points to the shown image."""

    file: FileRef
    to_image: np.ndarray
    signature: Signature

    def field(self, reader: Reader) -> np.ndarray:
        field = reader.read(self.file)
        check_unchanged(self.file.source, self.signature.field, field)
        return field

    def to_reference(self, reader: Reader, voxels: np.ndarray) -> np.ndarray:
        targets = transformed(voxels, np.linalg.inv(self.to_image))
        return reference_points(fill_gaps(self.field(reader)), targets)

    def to_moving(self, reader: Reader, starts: np.ndarray, *, fills: bool) -> np.ndarray:
        field = self.field(reader)
        vectors = linear(fill_gaps(field) if fills else field, starts, extend=True)
        return transformed(starts + vectors, self.to_image)


def _carry_points(
    files: Sequence[Stored], *, carry: Callable, fields: list[MethodField], places: np.ndarray
) -> np.ndarray:
    reader = Reader(files)
    return np.array([carry(one, reader, at) for one, at in zip(fields, places, strict=True)])


def by_case(cases: np.ndarray) -> dict[int, np.ndarray]:
    """The rows of each case that has any.

    >>> by_case(np.array([4, 1, 4]))
    {1: array([1]), 4: array([0, 2])}
    """
    order = np.argsort(cases, kind="stable")
    present, starts = np.unique(cases[order], return_index=True)
    return dict(zip(present.tolist(), np.split(order, starts[1:]), strict=False))


class Inputs:
    """The opened inputs of a comparison. A case is known by its index in the request."""

    def __init__(self, record: InputRecord) -> None:
        self.record = record
        self.request = record.opened()
        self.cases = self.request.cases
        self.index_of = {case.name: index for index, case in enumerate(self.cases)}
        self.is_group = self.request.space is not None
        # The columns of the table of points.
        self.case_columns = ["case", "moving_case"] if self.is_group else ["case"]
        self.axes = list("ijk"[: self.request.reference.grid.ndim])
        self.click_columns = [f"moving_{axis}" for axis in self.axes]
        self.no_click = dict.fromkeys(self.click_columns, "")

    @cached_property
    def moving(self) -> list[ShownImage]:
        """A group's are the first method's originals."""
        firsts = [given.image for given in self.request.inputs_of(self.request.methods[0])]
        pairs = zip(self.cases, firsts, strict=True)
        return [ShownImage(case.moving or first, first.grid) for case, first in pairs]

    @cached_property
    def fixed(self) -> list[ShownImage]:
        images = [ShownImage(one.fixed.image, one.fixed.grid) for one in self.cases if one.fixed]
        return images or self.moving

    def signature(self, case: int, method: str) -> Signature:
        return self.record.signatures[method][self.cases[case].name]

    def transform(self, case: int, method: str, files: TaskFiles) -> MethodField:
        given = self.cases[case].inputs[method]
        assert given.field
        fixed = self.cases[case].fixed
        shown = self.moving[case]
        frame = fixed.grid.as_placed() if fixed else self.request.reference.grid
        # Tools may place one file differently. Other originals are matched through the world.
        is_same_file = fixed or given.image.data is shown.subject.data
        to_voxels = voxel_map(frame, given.image.grid if is_same_file else shown.subject.grid)
        to_image = shown.to_file @ to_voxels
        return MethodField(files.add(given.field), to_image, self.signature(case, method))

    def _carry(
        self, carry: Callable, places: np.ndarray, cases: np.ndarray, methods: Sequence[str]
    ) -> None:
        """Move the `places` (methods, K, ndim) by the fields of their `cases`, one task a case."""
        rows_of = by_case(cases)
        jobs = []
        for case, rows in rows_of.items():
            files = TaskFiles()
            fields = [self.transform(case, method, files) for method in methods]
            work = partial(_carry_points, carry=carry, fields=fields, places=places[:, rows])
            jobs.append((files, work))
        for rows, found in zip(rows_of.values(), compute_jobs(jobs), strict=True):
            places[:, rows] = found

    def predictions(self, points: CasePoints, methods: Sequence[str], *, fills: bool) -> np.ndarray:
        """(methods, K, ndim), in the moving images. A field's NaN stays, unless this `fills` it."""
        places = np.array([points.voxels] * len(methods), float)
        if self.is_group:
            self._carry(MethodField.to_reference, places, points.case, methods)
        else:
            for case, rows in by_case(points.case).items():
                from_file = np.linalg.inv(self.fixed[case].to_file)
                places[:, rows] = transformed(places[0, rows], from_file)
        to_moving = partial(MethodField.to_moving, fills=fills)
        self._carry(to_moving, places, points.moving_case, methods)
        return places

    def lengths(self, points: CasePoints, vectors: np.ndarray) -> np.ndarray:
        """In millimetres, of vectors (..., K, ndim) in the points' moving images."""
        matrices = np.array([image.to_millimetres for image in self.moving])[points.moving_case]
        return np.linalg.norm(np.einsum("kij,...kj->...ki", matrices, vectors), axis=-1)
