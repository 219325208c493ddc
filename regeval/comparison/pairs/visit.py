"""The one task for each pair: read its files, and score every method's field."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from regeval.comparison.flags import Case
from regeval.comparison.pairs.attachments import Both
from regeval.comparison.pairs.target import Target
from regeval.comparison.pictures import Pictures
from regeval.comparison.reader import Input, Reader, Stored, as_a_failure
from regeval.core.grid import Grid
from regeval.core.layout import Layout
from regeval.engine.rows import KeptArray, Row, RowStore, row_store, whole_row
from regeval.errors import InputError
from regeval.measures.misfit import Fit, counted_points, patch_sums, weights_of
from regeval.measures.misreading import Probe, Samples
from regeval.measures.pair_mismatch import View, log_mismatch_map
from regeval.measures.pair_truth import dice_by_label, landmark_distances
from regeval.measures.residual import Patches, Residual
from regeval.measures.similarity import Similarity
from regeval.models.detail import Match, match_of
from regeval.warps.fields import is_still
from regeval.warps.jacobian import central_determinant

BYTES_A_VOXEL = 8  # that a method leaves of a pair, until all have been seen


class Inputs(NamedTuple):
    """Of one method, for one pair. The `method` is named only if there are others.

    The `probe` sees the images on the grid `for_probe`, where the method's own tool put them.
    """

    method: str
    moving: Input
    labels: Input | None
    field: Input
    probe: Probe | None
    for_probe: Grid


@dataclass(frozen=True, eq=False)
class _Trace:
    image: KeptArray
    labels: KeptArray | None
    folds: KeptArray
    match: Match
    is_still: bool
    landmark_errors: np.ndarray | None
    pictures: Pictures | None
    samples: Samples | None


@dataclass(frozen=True, eq=False)
class Outcome:
    """Of one method on one pair. `detail` is kept only for pairs that share their fixed image."""

    fit: Fit
    residual: Residual
    is_still: bool
    numbers: dict[str, float]
    dice: np.ndarray | None
    landmark_errors: np.ndarray | None
    pictures: Pictures | None
    samples: Samples | None
    detail: Row | None

    def case(self, score: float) -> Case:
        return Case(self.residual, score, self.numbers["folded_share"], self.is_still)


class Visited(NamedTuple):
    """`outcomes` has an error for each method that failed, and then nothing for the others."""

    outcomes: Sequence[Outcome | InputError | None]
    scale: float
    n_missing: int
    scene: str


def _trace(
    reader: Reader, inputs: Inputs, target: Target, landmarks: Both | None, store: RowStore
) -> _Trace:
    frame = target.lattice.grid
    layout = Layout.of(target.image)
    field = layout.field(layout.planes(reader.read(inputs.field)), frame.shape)
    image = reader.pulled_image(inputs.moving, field, frame)
    labels = inputs.labels and store.keep_array(reader.pulled_labels(inputs.labels, field, frame))
    jacobian = central_determinant(field)
    detail = reader.detail(inputs.moving, target.lattice.scale)
    errors = pictures = samples = None
    if landmarks:
        errors = landmark_distances(
            field, landmarks.fixed, landmarks.moving, frame, inputs.moving.grid
        )
    if target.camera:
        pictures = target.camera.pictures(image, reader.levels(inputs.moving), jacobian)
    if inputs.probe:
        moving = reader.original(inputs.moving), inputs.for_probe
        samples = inputs.probe.sample(field, moving, (target.image, inputs.probe.grid))
    return _Trace(
        store.keep_array(image),
        labels,
        store.keep_array(jacobian <= 0),
        match_of(detail, field, target.lattice, store, with_intensity=True),
        is_still(field),
        errors,
        pictures,
        samples,
    )


def _view(match: Match, shape: tuple[int, ...]) -> View:
    assert match.intensity is not None
    return View(*(whole_row(row).reshape(shape) for row in (match.detail, match.intensity)))


class _Scorer:
    """Scores every method over the same voxels: those that are not `missing` for any."""

    def __init__(self, target: Target, missing: np.ndarray, source: str) -> None:
        lattice = target.lattice
        self._lattice = lattice
        self._counted = ~missing if target.inside is None else target.inside & ~missing
        try:
            points, self._known = counted_points(lattice, self._counted, missing)
        except InputError as error:
            raise InputError(f"{source}: {error}") from None
        self.weights = weights_of([target.match], lattice, points, target.inside is not None)
        self._fixed = _view(target.match, lattice.shape)
        self._patches = Patches.of(lattice, self.weights)
        self._similarity = Similarity(target.image, self._counted)

    def fit_and_residual(self, match: Match) -> tuple[Fit, Residual]:
        lattice = self._lattice
        moving = _view(match, lattice.shape)
        logs = log_mismatch_map(self._fixed, moving, lattice, self.weights, self._known)
        strain = whole_row(match.strain).reshape(lattice.shape)
        maps = (self.weights, self.weights * logs, self.weights * strain)
        patches = patch_sums(maps, lattice).reshape(len(maps), -1)
        _, log_mismatch, distortion = patches.sum(axis=1, keepdims=True)
        fit = Fit(log_mismatch, distortion, 1.0, patches[:, patches[0] > 0])
        return fit, self._patches.residual(self._fixed.detail, moving.detail)

    def numbers(self, trace: _Trace) -> dict[str, float]:
        n_folded = np.count_nonzero(trace.folds.load() & self._counted)
        folded_share = n_folded / np.count_nonzero(self._counted)
        return self._similarity.of(trace.image.load()) | {"folded_share": float(folded_share)}


def _traces(
    reader: Reader,
    methods: Sequence[Inputs],
    target: Target,
    landmarks: Both | None,
    store: RowStore,
    skips_failures: bool,
) -> list[_Trace | InputError]:
    """A fault in a method's own result is returned, and one in an original is raised."""
    reader.original(methods[0].moving)
    if methods[0].labels:
        reader.original_labels(methods[0].labels)
    traces: list[_Trace | InputError] = []
    for inputs in methods:
        try:
            traces.append(_trace(reader, inputs, target, landmarks, store))
        except InputError as error:
            traces.append(as_a_failure(error, inputs.method, skips_failures))
    return traces


def visit_pair(
    files: Sequence[Stored],
    target: Target,
    *,
    methods: Sequence[Inputs],
    landmarks: Both | None,
    skips_failures: bool,
    for_details: RowStore | None,
) -> Visited:
    """Only one field is in memory at a time."""
    reader = Reader(files)
    first = methods[0]
    scale = target.lattice.scale
    with row_store(BYTES_A_VOXEL * target.image.size * len(methods)) as store:
        found = _traces(reader, methods, target, landmarks, store, skips_failures)
        traces = [own for own in found if isinstance(own, _Trace)]
        if len(traces) < len(found):
            errors = [own if isinstance(own, InputError) else None for own in found]
            return Visited(errors, scale, 0, "")
        missing = ~np.isfinite(target.image)
        for trace in traces:
            missing |= ~np.isfinite(trace.image.load())
        scorer = _Scorer(target, missing, first.moving.source)
        moving_labels = first.labels and reader.original_labels(first.labels)
        outcomes = []
        for trace in traces:
            dice = None
            if trace.labels and target.labels is not None and moving_labels is not None:
                dice = dice_by_label(target.labels, trace.labels.load(), moving_labels, ~missing)
            detail = for_details.keep(whole_row(trace.match.detail)) if for_details else None
            outcome = Outcome(
                *scorer.fit_and_residual(trace.match),
                trace.is_still,
                scorer.numbers(trace),
                dice,
                trace.landmark_errors,
                trace.pictures,
                trace.samples,
                detail,
            )
            outcomes.append(outcome)
    return Visited(outcomes, scale, int(np.count_nonzero(missing)), target.scene)
