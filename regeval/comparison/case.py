"""Reading and warping one case, be it a subject or a pair, under each method in turn."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from regeval.comparison.evaluation import CaseResult, Plan, WarpedCase
from regeval.comparison.reader import FileRef, MethodFiles, Reader
from regeval.comparison.record import Signature, signature_of
from regeval.comparison.request import BASELINE, SKIP_HINT, Case, Options, Request
from regeval.engine.functions import UserFunction
from regeval.engine.memory import Need, cases_at_once
from regeval.engine.rows import KeptArray, Parked, Row, RowStore, whole_row
from regeval.engine.tasks import active_client
from regeval.errors import InputError
from regeval.kernels.gram import missing_bits
from regeval.kernels.label_sums import GradientSums
from regeval.matching.pyramid import MOST_VOXELS
from regeval.models.context import Contrast, Lattice, Matches, unmoved_coverage
from regeval.output.thumbnails import Camera, Thumbnails
from regeval.output.volumes import Volume, with_image, with_jacobian
from regeval.scores.detail import FineLattice, WarpedDetail, detail_on_grid, warp_detail
from regeval.stack.grid import Grid
from regeval.stack.labels import SparseLabels, sparse_fuzzy
from regeval.stack.layout import Layout
from regeval.warps.fields import identity_field, is_identity
from regeval.warps.foreground import Levels, levels_if_any
from regeval.warps.jacobian import central_determinant, sdlogj

BYTES_A_VOXEL = 8  # of the rows that a method leaves of a case, roughly
BYTES_TO_SEARCH = 700  # for each voxel of a search, with all that is derived from it


def _need_of(case: Case, grid: Grid) -> Need:
    """One field at a time lies in memory, beside the original and the warped image."""
    original = max(given.image.grid.size for given in case.inputs.values())
    has_field = any(given.field for given in case.inputs.values())
    n_floats = original + grid.size * (1 + bool(case.fixed) + has_field * grid.ndim)
    searched = min(grid.size, MOST_VOXELS[grid.ndim])
    name = f"{'pair' if case.fixed else 'subject'} {case.name}, of {grid.describe()},"
    return Need(name, 4 * n_floats, 6 * n_floats + BYTES_TO_SEARCH * searched)


def largest_need(request: Request) -> Need:
    grids = [(case.fixed or request.reference).grid for case in request.cases]
    return max(map(_need_of, request.cases, grids), key=lambda need: need.least)


def most_cases_at_once(request: Request) -> int | None:
    """A cluster's workers have limits of their own."""
    return None if active_client() else cases_at_once(largest_need(request))


@dataclass(frozen=True, eq=False)
class Frame:
    """What cases are warped onto: a group's grid, or a fixed image's.

    `fixed` is that image, or a group's template. Detail is kept with a `detail_lattice`, the
    surroundings of the matched points with a `context_lattice`, and pictures with a `camera`.
    """

    grid: Grid
    layout: Layout
    plan: Plan
    options: Options
    is_pair: bool
    mask: np.ndarray | None
    fixed: np.ndarray | None
    camera: Camera | None
    detail_lattice: FineLattice | None = None
    context_lattice: Lattice | None = None

    def image_of(self, row: Row) -> np.ndarray:
        return self.layout.image(whole_row(row), self.grid.shape)

    @property
    def mask_signature(self) -> float:
        """With its size, since a small mask may lie between the voxels that are signed."""
        return 0 if self.mask is None else signature_of(self.mask) + np.count_nonzero(self.mask)

    @property
    def allows_blanks(self) -> bool:
        is_normalised = "texture" in self.plan.features and self.options.specificity.normalise
        return not (self.is_pair or is_normalised or self.options.skip_failed)


@dataclass(frozen=True, eq=False)
class CaseFeatures:
    """What one method leaves of one case, as rows in the frame's layout.

    `folds` and `missing`, the voxels that are NaN, are packed bits. `contrast` is the original's
    local contrast, and `matches` are where the field points in it.
    """

    result: CaseResult
    image: Row | None
    missing: np.ndarray | None
    labels: Row | SparseLabels | None
    folds: Row | None = None
    field: KeptArray | None = None
    detail: WarpedDetail | None = None
    contrast: Contrast | Parked | None = None
    matches: Matches | Parked | None = None
    original: KeptArray | None = None
    # Of a subject of a group, over the voxels that count.
    mean: float = np.nan
    deviation: float = np.nan
    gradients: GradientSums | None = None

    def kept(self, store: RowStore) -> "CaseFeatures":
        rows = {"image": self.image, "labels": self.labels, "folds": self.folds}
        kept: dict[str, Any] = {
            name: store.keep(row) for name, row in rows.items() if isinstance(row, np.ndarray)
        }
        return replace(self, **kept)

    def folded_share(self, counted: np.ndarray | None, n_voxels: int) -> float:
        """Of the voxels that a row has `counted`, or else of all."""
        if self.folds is None:
            return np.nan
        folds = whole_row(self.folds)
        if counted is not None:
            folds = folds & np.packbits(counted)
            n_voxels = int(np.count_nonzero(counted))
        return int(np.bitwise_count(folds).sum()) / n_voxels

    def case_values(
        self,
        frame: Frame,
        name: str,
        method: str,
        fixed: np.ndarray,
        counted: np.ndarray,
        covered: np.ndarray,
    ) -> dict[str, float]:
        measures = frame.plan.case_measures
        if not measures or self.image is None:
            return {}
        mask = counted & covered
        if not mask.any():
            return dict.fromkeys(measures, np.nan)
        moving = self.original.load() if self.original else None
        field = self.field.load() if self.original and self.field else None
        warped = frame.image_of(self.image)
        case = WarpedCase(name, fixed, moving, warped, field, mask, covered, frame.grid.spacing)
        where = f"{'pair' if frame.is_pair else 'subject'} {name}, as {method} registered it"
        values = {}
        for key, measure in measures.items():
            if isinstance(measure, UserFunction):  # which may change the arrays that it is given
                values[key] = measure.number(where, deepcopy(case))
            else:
                values[key] = float(measure(case))
        return values


def _label_row(labels: np.ndarray, file: FileRef, layout: Layout) -> np.ndarray | SparseLabels:
    if labels.ndim == file.grid.ndim:
        return layout.row(labels)
    if file.channels is None:  # layers, one after the other
        return np.concatenate([layout.row(layer) for layer in np.moveaxis(labels, -1, 0)])
    return sparse_fuzzy(labels, source=file.source, channels=file.channels)


class _JacobianSummary(NamedTuple):
    """All that is wanted of a Jacobian, which is too large to keep. The folds are bits."""

    sdlogj: float = np.nan
    folds: np.ndarray | None = None
    png: str = ""
    volume: Volume = Volume({}, {})


def _jacobian_summary(frame: Frame, field: np.ndarray) -> _JacobianSummary:
    jacobian = central_determinant(field)
    folds = np.packbits(frame.layout.row(jacobian) <= 0)
    png = frame.camera.jacobian_png(jacobian) if frame.camera else ""
    volume = Volume({}, {})
    if frame.camera and frame.plan.keeps_volumes:
        volume = with_jacobian(volume, jacobian, frame.grid)
    return _JacobianSummary(sdlogj(jacobian, frame.mask), folds, png, volume)


def _with_pictures(
    result: CaseResult,
    frame: Frame,
    image: np.ndarray,
    levels: Levels | None,
    jacobian: _JacobianSummary,
) -> CaseResult:
    assert frame.camera
    result = replace(result, thumbnails=Thumbnails(frame.camera.jpeg(image, levels), jacobian.png))
    if not frame.plan.keeps_volumes:
        return result
    return replace(result, volume=with_image(jacobian.volume, image, levels, frame.grid))


def _read_registered(
    reader: Reader, files: MethodFiles, frame: Frame, store: RowStore
) -> CaseFeatures:
    image = reader.read_image(files.image, may_be_constant=frame.allows_blanks)
    row = frame.layout.row(image)
    labels = files.labels and _label_row(
        reader.read_labels(files.labels), files.labels, frame.layout
    )
    detail = detail_on_grid(image, frame.detail_lattice, store) if frame.detail_lattice else None
    result = CaseResult(signature=Signature(signature_of(image), 0))
    if frame.camera:
        result = _with_pictures(result, frame, image, levels_if_any(image), _JacobianSummary())
    return CaseFeatures(result, row, missing_bits(row), labels, detail=detail)


def warp_case(
    reader: Reader, files: MethodFiles, frame: Frame, store: RowStore
) -> tuple[CaseFeatures, np.ndarray | None]:
    """One method's features of a case, and its field. Registered images of a group have none."""
    if files.field is None and not frame.is_pair:
        return _read_registered(reader, files, frame, store), None
    grid = frame.grid
    layout = frame.layout
    field = identity_field(grid)
    if files.field:
        # Laid out once as the rows are, so that all that is warped by it is too.
        field = layout.field(layout.planes(reader.read(files.field)), grid.shape)

    jacobian = _JacobianSummary()
    if frame.options.diagnose and files.field:
        jacobian = _jacobian_summary(frame, field)
    result = CaseResult(mask_signature=frame.mask_signature, sdlogj=jacobian.sdlogj)
    labels = detail = contrast = matches = samples = None
    image = reader.warped_image(files.image, field, grid)
    if files.labels:
        labels = _label_row(reader.warped_labels(files.labels, field, grid), files.labels, layout)
    if lattice := frame.context_lattice:
        contrast = reader.contrast(files.image, lattice.scale, store)
        matches = store.park(lattice.matches(field))
    if (fine := frame.detail_lattice) and "misfit" in frame.plan.features:
        original = reader.detail(files.image, fine.scale)
        detail = warp_detail(original, fine.vectors(field), fine, store)
    elif fine:  # as for the other methods, which have no fields
        detail = detail_on_grid(image, fine, store)
    if files.probe:
        target = files.warped and (reader.read(files.warped), files.warped.grid)
        if frame.is_pair and frame.fixed is not None:
            target = target or (frame.fixed, files.probe.grid)
        samples = files.probe.sample(field, reader.original(files.image), target)
    originals = [reader.original(files.image), *([frame.fixed] if frame.is_pair else [])]
    signature = Signature(signature_of(*originals), signature_of(field))
    is_still = bool(files.field) and is_identity(field)
    result = replace(result, is_identity=is_still, samples=samples, signature=signature)
    if frame.camera and files.method != BASELINE:
        result = _with_pictures(result, frame, image, reader.levels(files.image), jacobian)
    row = layout.row(image)
    missing = missing_bits(row)
    kept = CaseFeatures(
        result, row, missing, labels, jacobian.folds, None, detail, contrast, matches
    )
    if "originals" in frame.plan.features and files.field and files.method != BASELINE:
        moving = store.keep_array(reader.original(files.image))
        kept = replace(kept, field=store.keep_array(field), original=moving)
    return kept, field


def unmoved_subject(
    reader: Reader, files: MethodFiles, frame: Frame, store: RowStore
) -> CaseFeatures:
    """A subject of a group as it lies, with only what its score and its truth need."""
    fine = frame.detail_lattice
    assert fine and frame.context_lattice
    field = identity_field(frame.grid)
    labels = None
    if files.labels:
        pulled = reader.warped_labels(files.labels, field, frame.grid)
        labels = _label_row(pulled, files.labels, frame.layout)
    detail = warp_detail(reader.detail(files.image, fine.scale), fine.still(), fine, store)
    coverage = unmoved_coverage(reader.working(files.image, fine.scale), frame.context_lattice)
    result = CaseResult(coverage=coverage)
    return CaseFeatures(result, None, None, labels, detail=detail).kept(store)


@contextmanager
def blamed_on(
    files: MethodFiles, reader: Reader, frame: Frame, failures: dict[str, str], *, has_rivals: bool
) -> Iterator[None]:
    """An error in here is put among the `failures` if those are skipped, and is raised if not.

    The originals are read beforehand, since a fault in one of them is no failure of the method.
    """
    if files.field:
        reader.original(files.image, may_be_constant=frame.allows_blanks)
    if files.field and files.labels:
        reader.original_labels(files.labels)
    try:
        yield
    except InputError as error:
        if files.method == BASELINE:
            return  # as they lie, the images may not even overlap
        if frame.options.skip_failed:
            failures[files.method] = str(error)  # the error's traceback would hold voxels
        elif has_rivals:
            raise InputError(f"{error}. It is a result of {files.method}. {SKIP_HINT}") from None
        else:
            raise
