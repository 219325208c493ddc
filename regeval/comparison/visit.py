"""The one task for each subject: read its files, and leave all that the statistics will need."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from regeval.comparison.pictures import Camera, Pictures
from regeval.comparison.reader import (
    Input,
    KeptContrast,
    Reader,
    Stored,
    as_a_failure,
    check_not_blank,
)
from regeval.comparison.signs import Look, Voxels, look_of, mean_and_deviation
from regeval.core.grid import Grid
from regeval.core.layout import Layout
from regeval.engine.rows import KeptArray, Row, RowStore, whole_row
from regeval.errors import InputError
from regeval.measures.label_sums import GradientSums, gradient_sums, sparse_fuzzy, sparse_hard
from regeval.measures.misreading import Probe, Samples
from regeval.measures.transfer import on_the_grid, without_gaps
from regeval.models.context import Contrast, Lattice, Matches, Surroundings, surroundings_of
from regeval.models.detail import FineLattice, Match, match_of, match_on_the_grid
from regeval.models.gram import missing_bits
from regeval.warps.fields import is_still
from regeval.warps.foreground import levels_if_any
from regeval.warps.jacobian import central_determinant
from regeval.warps.resample import SparseLabels


@dataclass(frozen=True, eq=False)
class Plan:
    """What every visit is to leave, and over which voxels. A `lattice` asks for the robust score,
    a `fine_lattice` for misfit or quality control, and a `camera` for pictures.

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
    is_masked: bool
    camera: Camera | None
    missing: np.ndarray | None = None
    unmapped: Matches | None = None

    def counted(self) -> np.ndarray:
        return self.layout.image(self.voxels.counted, self.grid.shape)

    def missing_voxels(self) -> np.ndarray | None:
        return None if self.missing is None else self.layout.image(self.missing, self.grid.shape)


class Inputs(NamedTuple):
    """Of one method, for one subject. The `method` is named only if there are others."""

    method: str
    image: Input
    labels: Input | None
    field: Input | None
    landmarks: np.ndarray | None
    probe: Probe | None
    warped: Input | None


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
    pictures: Pictures | None = None
    is_still: bool = False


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


def _label_row(labels: np.ndarray, file: Input, plan: Plan) -> np.ndarray | SparseLabels:
    if file.channels is None:
        return plan.layout.row(labels)
    return sparse_fuzzy(labels, source=file.source, channels=file.channels)


def _visit_registered(reader: Reader, inputs: Inputs, plan: Plan) -> Trace:
    image = reader.read_image(inputs.image)
    row = plan.layout.row(image)
    check_not_blank(row, inputs.image.source, may_be_constant=not plan.refuses_blanks)
    labels = inputs.labels and _label_row(reader.read_labels(inputs.labels), inputs.labels, plan)
    trace = _trace(_Held(row, labels, None, None, None), None, plan)
    if plan.fine_lattice:
        trace = replace(trace, match=match_on_the_grid(image, plan.fine_lattice, plan.store))
    if plan.camera:
        trace = replace(trace, pictures=plan.camera.pictures(image, levels_if_any(image), None))
    return trace


def _visit_through(field: np.ndarray, reader: Reader, inputs: Inputs, plan: Plan) -> Trace:
    # Laid out once as the rows are, so that all that is pulled through it is too.
    field = plan.layout.field(plan.layout.planes(field), plan.grid.shape)
    image = reader.pulled_image(inputs.image, field, plan.grid)
    labels = jacobian = folds = contrast = kept_contrast = matches = None
    if inputs.labels:
        maps = reader.pulled_labels(inputs.labels, field, plan.grid)
        labels = _label_row(maps, inputs.labels, plan)
    if plan.diagnoses:
        jacobian = central_determinant(field)
        folds = np.packbits(plan.layout.row(jacobian) <= 0)
    if plan.lattice:
        contrast, kept_contrast = reader.contrast(inputs.image, plan.lattice.scale, plan.store)
        matches = plan.lattice.matches(field)
    held = _Held(plan.layout.row(image), labels, folds, contrast, matches)
    trace = replace(_trace(held, kept_contrast, plan), is_still=is_still(field))
    if plan.fine_lattice and plan.lattice:
        detail = reader.detail(inputs.image, plan.fine_lattice.scale)
        trace = replace(trace, match=match_of(detail, field, plan.fine_lattice, plan.store))
    elif plan.fine_lattice:  # as for the other methods, which have no fields
        trace = replace(trace, match=match_on_the_grid(image, plan.fine_lattice, plan.store))
    if plan.camera:
        levels = reader.levels(inputs.image)
        trace = replace(trace, pictures=plan.camera.pictures(image, levels, jacobian))
    if inputs.landmarks is not None:
        whole = without_gaps(field)
        carrier = Carrier(on_the_grid(whole, inputs.landmarks), plan.store.keep_array(whole))
        trace = replace(trace, carrier=carrier)
    if inputs.probe:
        original = reader.original(inputs.image), inputs.image.grid
        warped = inputs.warped and (reader.read(inputs.warped), inputs.warped.grid)
        trace = replace(trace, samples=inputs.probe.sample(field, original, warped))
    return trace


def _visit_one(reader: Reader, inputs: Inputs, plan: Plan) -> Trace | InputError:
    """A fault in the method's own result is returned, and one in an original is raised."""
    if inputs.field:
        reader.original(inputs.image, may_be_constant=not plan.refuses_blanks)
        if inputs.labels:
            reader.original_labels(inputs.labels)
    try:
        if inputs.field:
            return _visit_through(reader.read(inputs.field), reader, inputs, plan)
        return _visit_registered(reader, inputs, plan)
    except InputError as error:
        return as_a_failure(error, inputs.method, plan.skips_failures)


def visit(
    files: Sequence[Stored], plan: Plan, *, methods: Sequence[Inputs]
) -> list[Trace | InputError]:
    """Each method's trace of one subject. Only one field is in memory at a time."""
    reader = Reader(files)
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
