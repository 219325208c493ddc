"""The one task for each subject: read its files, and leave all that the statistics will need."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from regeval.comparison.attendance import HINT
from regeval.comparison.signs import Look, Voxels, look_of, mean_and_deviation
from regeval.core.grid import Grid
from regeval.core.labels import integer_labels
from regeval.core.layout import Layout
from regeval.engine.deferred import Deferred, load
from regeval.engine.rows import KeptArray, Row, RowStore, narrowed, whole_row
from regeval.errors import InputError
from regeval.measures.label_sums import GradientSums, gradient_sums, sparse_fuzzy, sparse_hard
from regeval.measures.misreading import Probe, Samples
from regeval.measures.transfer import on_the_grid, without_gaps
from regeval.models.context import (
    Contrast,
    Lattice,
    Matches,
    Surroundings,
    local_contrast,
    surroundings_of,
)
from regeval.models.detail import (
    Detail,
    FineLattice,
    Match,
    detail_of,
    match_of,
    working_voxel_size,
)
from regeval.models.gram import missing_bits
from regeval.warps.fields import voxel_map
from regeval.warps.foreground import fill_for, without_padding
from regeval.warps.jacobian import central_determinant
from regeval.warps.pull import pulled
from regeval.warps.resample import SparseLabels
from regeval.warps.working import WorkingImage, working_image

Stored = np.ndarray | Deferred | KeptArray


@dataclass(frozen=True, eq=False)
class Plan:
    """What every visit is to leave, and over which voxels. A `lattice` asks for the robust score,
    and a `fine_lattice` for misfit.

    `missing` and `unmapped` flag what is NaN for some subject and method, once that is known.
    """

    grid: Grid
    layout: Layout
    store: RowStore
    voxels: Voxels
    lattice: Lattice | None
    fine_lattice: FineLattice | None
    keeps_images: bool
    diagnoses: bool
    weighs_by_complexity: bool
    refuses_blanks: bool
    skips_failures: bool
    missing: np.ndarray | None = None
    unmapped: Matches | None = None

    def counted(self) -> np.ndarray:
        return self.layout.image(self.voxels.counted, self.grid.shape)


class Input(NamedTuple):
    """One of a subject's files, by its `place` among them; methods may share one."""

    place: int
    grid: Grid
    source: str
    channels: np.ndarray | None

    @property
    def key(self) -> tuple[int, str]:
        """Two tools may put one file in different places."""
        return self.place, self.grid.to_text()


class Inputs(NamedTuple):
    """Of one method, for one subject. The `method` is named only if there are others."""

    method: str
    image: Input
    labels: Input | None
    field: Input | None
    landmarks: np.ndarray | None
    probe: Probe | None
    warped: Input | None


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


class Summary(NamedTuple):
    """What depends on which voxels are counted."""

    mean: float
    deviation: float
    look: Look | None
    n_folded: int
    gradients: GradientSums | None
    surroundings: Surroundings | None


class Carrier(NamedTuple):
    """A subject's landmarks on the grid, and its field, which is to carry the others' to it."""

    places: np.ndarray
    field: KeptArray


@dataclass(frozen=True, eq=False)
class Trace:
    """What one method leaves of one subject. `folds` and `missing` are packed bits."""

    image: Row | None
    labels: Row | SparseLabels | None
    folds: Row | None
    missing: np.ndarray | None
    contrast: KeptContrast | None
    on_lattice: KeptArray | None
    sparse_vectors: np.ndarray | None
    unmapped: Matches | None
    summary: Summary | None  # None until the voxels that are NaN anywhere are known
    match: Match | None = None
    carrier: Carrier | None = None
    samples: Samples | None = None


class _Held(NamedTuple):
    """One method's view of one subject, in memory."""

    image: np.ndarray | None
    labels: np.ndarray | SparseLabels | None
    folds: np.ndarray | None
    contrast: Contrast | None
    matches: Matches | None


def _gradients(held: _Held, plan: Plan) -> GradientSums | None:
    if not plan.weighs_by_complexity or held.labels is None or held.image is None:
        return None
    row = held.image if plan.missing is None else np.where(plan.missing, np.nan, held.image)
    labels = held.labels
    if not isinstance(labels, SparseLabels):
        labels = sparse_hard(plan.layout.image(labels, plan.grid.shape))
    image = plan.layout.image(row, plan.grid.shape)
    return gradient_sums(labels.within(plan.counted()), image, plan.grid.spacing)


def _count_folds(folds: np.ndarray | None, plan: Plan) -> int:
    if folds is None:
        return 0
    if plan.missing is not None:
        folds = folds & ~np.packbits(plan.missing)
    return int(np.bitwise_count(folds).sum())


def _summary(held: _Held, plan: Plan) -> Summary:
    mean = deviation = np.nan
    look = surroundings = None
    if held.image is not None:
        mean, deviation = mean_and_deviation(held.image, plan.voxels.counted.ravel())
        look = look_of(held.image, deviation, plan.voxels) if plan.diagnoses else None
    if plan.lattice and held.contrast and held.matches:
        counted = plan.counted()[plan.lattice.spans]
        found = surroundings_of(held.contrast, held.matches, plan.lattice, counted, plan.unmapped)
        surroundings = found._replace(readings=plan.store.keep(whole_row(found.readings)))
    n_folded = _count_folds(held.folds, plan)
    return Summary(mean, deviation, look, n_folded, _gradients(held, plan), surroundings)


def _trace(held: _Held, kept_contrast: KeptContrast | None, plan: Plan) -> Trace:
    assert held.image is not None
    missing = missing_bits(held.image)
    if not plan.keeps_images:
        held = held._replace(image=None)
    image = None if held.image is None else plan.store.keep(held.image)
    labels = plan.store.keep(held.labels) if isinstance(held.labels, np.ndarray) else held.labels
    folds = None if held.folds is None else plan.store.keep(held.folds)
    on_lattice = sparse_vectors = unmapped = None
    if held.matches:
        on_lattice = plan.store.keep_array(held.matches.on_lattice)
        sparse_vectors = held.matches.sparse
        if missing is not None:
            unmapped = Matches(*(~np.isfinite(vectors).all(axis=-1) for vectors in held.matches))
    summary = _summary(held, plan) if missing is None else None
    return Trace(
        image, labels, folds, missing, kept_contrast, on_lattice, sparse_vectors, unmapped, summary
    )


class _Reader:
    """Reads a subject's files as the methods come to them, and keeps the originals meanwhile."""

    def __init__(self, files: Sequence[Stored], plan: Plan) -> None:
        self._files = files
        self._plan = plan
        self._images: dict[int, np.ndarray] = {}
        self._labels: dict[int, np.ndarray] = {}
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

    def original(self, file: Input) -> np.ndarray:
        if file.place not in self._images:
            self._images[file.place] = self.read_image(file)
        return self._images[file.place]

    def original_labels(self, file: Input) -> np.ndarray:
        if file.place not in self._labels:
            self._labels[file.place] = self.read_labels(file)
        return self._labels[file.place]

    def working(self, file: Input, scale: float) -> WorkingImage:
        if file.key not in self._workings:
            voxel_size = working_voxel_size(scale, file.grid.ndim)
            self._workings[file.key] = working_image(
                self.original(file), grid=file.grid, source=file.source, voxel_size=voxel_size
            )
        return self._workings[file.key]

    def contrast(self, file: Input, scale: float) -> tuple[Contrast, KeptContrast]:
        if file.key not in self._contrasts:
            contrast = local_contrast(self.working(file, scale), scale)
            self._contrasts[file.key] = contrast, KeptContrast.of(contrast, self._plan.store)
        return self._contrasts[file.key]

    def detail(self, file: Input, scale: float) -> Detail:
        if file.key not in self._details:
            self._details[file.key] = detail_of(self.working(file, scale), scale)
        return self._details[file.key]


def _label_row(labels: np.ndarray, file: Input, plan: Plan) -> np.ndarray | SparseLabels:
    if file.channels is None:
        return plan.layout.row(labels)
    return sparse_fuzzy(labels, source=file.source, channels=file.channels)


def _check_not_blank(row: np.ndarray, file: Input, plan: Plan) -> None:
    sample = row[:: max(len(row) // 1000, 1)]
    if np.fmin.reduce(sample) < np.fmax.reduce(sample):
        return
    least = np.fmin.reduce(row)
    if np.isnan(least):
        raise InputError(f"{file.source}: every voxel is NaN")
    if plan.refuses_blanks and least == np.fmax.reduce(row):
        raise InputError(f"{file.source}: the image is constant, so it shows nothing")


def _visit_registered(reader: _Reader, inputs: Inputs, plan: Plan) -> Trace:
    image = plan.layout.row(reader.read_image(inputs.image))
    _check_not_blank(image, inputs.image, plan)
    labels = inputs.labels and _label_row(reader.read_labels(inputs.labels), inputs.labels, plan)
    return _trace(_Held(image, labels, None, None, None), None, plan)


def _visit_through(field: np.ndarray, reader: _Reader, inputs: Inputs, plan: Plan) -> Trace:
    # Laid out once as the rows are, so that all that is pulled through it is too.
    field = plan.layout.field(plan.layout.planes(field), plan.grid.shape)

    def pull(original: np.ndarray, file: Input, smooth: bool, fill: float) -> np.ndarray:
        matrix = voxel_map(plan.grid, file.grid)
        return pulled(original, field, matrix=matrix, source=file.source, smooth=smooth, fill=fill)

    original = reader.original(inputs.image)
    image = plan.layout.row(pull(original, inputs.image, True, fill_for(original)))
    labels = folds = contrast = kept_contrast = matches = None
    if inputs.labels:
        is_fuzzy = inputs.labels.channels is not None
        maps = pull(reader.original_labels(inputs.labels), inputs.labels, is_fuzzy, 0)
        labels = _label_row(maps, inputs.labels, plan)
    if plan.diagnoses:
        folds = np.packbits(plan.layout.row(central_determinant(field)) <= 0)
    if plan.lattice:
        contrast, kept_contrast = reader.contrast(inputs.image, plan.lattice.scale)
        matches = plan.lattice.matches(field)
    trace = _trace(_Held(image, labels, folds, contrast, matches), kept_contrast, plan)
    if plan.fine_lattice:
        detail = reader.detail(inputs.image, plan.fine_lattice.scale)
        trace = replace(trace, match=match_of(detail, field, plan.fine_lattice, plan.store))
    if inputs.landmarks is not None:
        whole = without_gaps(field)
        carrier = Carrier(on_the_grid(whole, inputs.landmarks), plan.store.keep_array(whole))
        trace = replace(trace, carrier=carrier)
    if inputs.probe:
        warped = inputs.warped and (reader.read(inputs.warped), inputs.warped.grid)
        samples = inputs.probe.sample(field, (original, inputs.image.grid), warped)
        trace = replace(trace, samples=samples)
    return trace


def _visit_one(reader: _Reader, inputs: Inputs, plan: Plan) -> Trace | InputError:
    """A fault in the method's own result is returned, and one in an original is raised."""
    if inputs.field:
        original = reader.original(inputs.image)
        _check_not_blank(Layout.of(original).row(original), inputs.image, plan)
        if inputs.labels:
            reader.original_labels(inputs.labels)
    try:
        if inputs.field:
            return _visit_through(reader.read(inputs.field), reader, inputs, plan)
        return _visit_registered(reader, inputs, plan)
    except InputError as error:
        if not plan.skips_failures:
            raise _with_hint(error, inputs) from None
        return error.with_traceback(None)


def _with_hint(error: InputError, inputs: Inputs) -> InputError:
    if not inputs.method:
        return error
    return InputError(f"{error}. It is a result of {inputs.method}. {HINT}")


def visit(
    files: Sequence[Stored], plan: Plan, *, methods: Sequence[Inputs]
) -> list[Trace | InputError]:
    """Each method's trace of one subject. Only one field is in memory at a time."""
    reader = _Reader(files, plan)
    return [_visit_one(reader, inputs, plan) for inputs in methods]


def summarise_again(plan: Plan, *, trace: Trace) -> Trace:
    """Over fewer voxels, since some have turned out to be NaN. No file is read again."""
    image, folds = (None if row is None else whole_row(row) for row in (trace.image, trace.folds))
    labels = None
    if plan.weighs_by_complexity and trace.labels is not None:
        labels = trace.labels if isinstance(trace.labels, SparseLabels) else whole_row(trace.labels)
    contrast = matches = None
    if trace.contrast and trace.on_lattice and trace.sparse_vectors is not None:
        contrast = trace.contrast.load()
        matches = Matches(trace.on_lattice.load(), trace.sparse_vectors)
    return replace(trace, summary=_summary(_Held(image, labels, folds, contrast, matches), plan))
