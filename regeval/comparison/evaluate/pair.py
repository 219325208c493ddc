"""A pair's reduction: each method's features against the fixed image, in the pair's own task."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from regeval.comparison.evaluate.case import (
    BYTES_A_VOXEL,
    CaseFeatures,
    Frame,
    evaluate_case,
    without_failures,
)
from regeval.comparison.evaluate.error import PairErrors, error_levels
from regeval.comparison.evaluate.reader import (
    FileRef,
    MethodFiles,
    Reader,
    Stored,
    TaskFiles,
    files_of_cases,
)
from regeval.comparison.evaluate.results import CaseResult, Evaluation, MethodResult, Plan
from regeval.comparison.request import FixedInput, Landmarks, Options, Request
from regeval.core.layout import Layout
from regeval.engine.rows import Row, RowStore, row_store, whole_row
from regeval.engine.tasks import compute, task
from regeval.errors import InputError
from regeval.io.thumbnails.camera import camera_for
from regeval.measures.agreement import Agreement, agreement_of
from regeval.measures.label_sums import without_background
from regeval.measures.misfit.calibration import PAIR_DISTORTION_WEIGHT
from regeval.measures.misfit.detail import FineLattice, WarpedDetail, warp_detail
from regeval.measures.misfit.pair import PairMisfit
from regeval.measures.pair_truth import dice_by_label, fuzzy_dice_by_label, landmark_distances
from regeval.measures.residual import Patches
from regeval.measures.similarity import Similarity
from regeval.models.context import foreground_radius, scale_for
from regeval.warps.fields import identity_field
from regeval.warps.resample import SparseLabels

LEAST_GROUP = 3  # pairs of one fixed image, to be taken as a group with its template


@dataclass(frozen=True, eq=False)
class _Fixed:
    """A fixed image, made ready once for all the pairs and methods that have it."""

    frame: Frame
    image: np.ndarray
    lattice: FineLattice
    detail: WarpedDetail
    labels: np.ndarray | None
    regions: np.ndarray | None
    scene: str

    def counted(self, missing: np.ndarray) -> np.ndarray:
        return ~missing if self.frame.mask is None else self.frame.mask & ~missing

    def misfit(self, missing: np.ndarray) -> PairMisfit:
        is_masked = self.frame.mask is not None
        return PairMisfit(self.detail, self.lattice, self.counted(missing), missing, is_masked)


class _FixedFiles(NamedTuple):
    image: FileRef
    labels: FileRef | None
    mask: FileRef | None
    regions: FileRef | None


class _Pair(NamedTuple):
    """If a method has failed, `results` has its error, and nothing for the others."""

    results: Sequence[CaseResult | InputError | None]
    details: Sequence[Row] = ()
    scale: float = np.nan
    scene: str = ""
    has_nan: bool = False


def _read_mask(reader: Reader, mask: FileRef) -> np.ndarray:
    values = reader.read(mask)
    inside = (values != 0) & ~np.isnan(values)
    if not inside.any():
        raise InputError(f"{mask.source} is empty: no voxel of the mask is above zero")
    return inside


def _prepare_fixed(
    stored: Sequence[Stored],
    *,
    files: _FixedFiles,
    plan: Plan,
    options: Options,
    sizes: tuple[int, int],
) -> _Fixed:
    """`sizes` counts the pairs and the methods."""
    reader = Reader(stored)
    given_grid = files.image.grid
    # Each method's view of the moving image is placed from here, so it always has a place.
    file = files.image._replace(grid=given_grid.as_placed())
    image = reader.original(file)
    labels = outlined = files.labels and reader.original_labels(files.labels)
    if files.labels and labels is not None and files.labels.channels is not None:
        labels = without_background(labels, files.labels.source, files.labels.channels)
        outlined = (labels.argmax(axis=-1) + 1) * (labels.sum(axis=-1) >= 0.5)
    mask = files.mask and _read_mask(reader, files.mask)
    regions = files.regions and reader.read_labels(files.regions)
    scale = options.scale or scale_for(
        foreground_radius(image, given_grid, file.source), given_grid.spacing.min()
    )
    lattice = FineLattice(file.grid, scale)
    original = reader.detail(file, scale)
    detail = warp_detail(
        original, identity_field(file.grid), lattice, RowStore(None), with_intensity=True
    )
    camera = camera_for(given_grid, image, mask, *sizes) if options.pictures else None
    scene = camera.scene("fixed image", image, outlined, mask) if camera else ""
    frame = Frame(
        file.grid,
        Layout.of(image),
        plan,
        options,
        is_pair=True,
        mask=mask,
        fixed=image,
        detail_lattice=lattice,
        context_lattice=None,
        camera=camera,
    )
    return _Fixed(frame, image, lattice, detail, labels, regions, scene)


def _dice(
    features: CaseFeatures, fixed: _Fixed, moving: Any, known: np.ndarray
) -> np.ndarray | None:
    if features.labels is None or fixed.labels is None:
        return None
    if isinstance(features.labels, SparseLabels):
        return fuzzy_dice_by_label(fixed.labels, features.labels, moving, known)
    return dice_by_label(fixed.labels, fixed.frame.image_of(features.labels), moving, known)


def _reduce(
    methods: list[CaseFeatures],
    fixed: _Fixed,
    moving_labels: np.ndarray | None,
    missing: np.ndarray,
) -> list[CaseResult]:
    """Every method is scored over the same voxels: those that are not `missing` for any."""
    frame = fixed.frame
    misfit = fixed.misfit(missing)
    counted = fixed.counted(missing)
    counted_row = frame.layout.row(counted)
    to_fixed = Similarity(fixed.image, counted) if frame.plan.case_measures else None
    patches = (
        Patches.of(fixed.lattice, misfit.weights) if "residual" in frame.plan.features else None
    )
    results = []
    for features in methods:
        assert features.detail
        maps = misfit.maps(features.detail)
        result = replace(
            features.result,
            misfit=misfit.terms(maps),
            residual=patches.residual(misfit.fixed.detail, maps.moving.detail) if patches else None,
            values=features.case_values(frame, counted, to_fixed),
            folded_share=features.folded_share(counted_row, counted.size),
            dice=_dice(features, fixed, moving_labels, ~missing),
        )
        if fixed.regions is not None:
            by_region = misfit.by_region(maps, fixed.regions * counted, PAIR_DISTORTION_WEIGHT)
            result = replace(result, region_misfit=by_region)
        results.append(result)
    return results


def _evaluate_pair(
    files: Sequence[Stored],
    fixed: _Fixed,
    *,
    methods: list[MethodFiles],
    name: str,
    landmarks: Landmarks | None,
    levels: np.ndarray,
    for_details: RowStore | None,
) -> _Pair:
    reader = Reader(files)
    frame = fixed.frame
    errors = PairErrors(reader, frame, name, levels)

    def finish(features: CaseFeatures, method: MethodFiles, field: Any) -> CaseFeatures:
        result = features.result
        if landmarks and landmarks.fixed is not None:
            points = landmarks.fixed, landmarks.moving
            distances = landmark_distances(field, *points, frame.grid, method.image.grid)
            result = replace(result, landmark_errors=distances)
        if "error" in frame.plan.features:
            result = replace(result, error=errors.of(method, field))
        return replace(features, result=result).kept(store)

    with row_store(BYTES_A_VOXEL * frame.grid.size * len(methods)) as store:
        found = evaluate_case(reader, methods, frame, store, finish)
        features = [one for one in found if isinstance(one, CaseFeatures)]
        if len(features) < len(found):
            return _Pair([one if isinstance(one, InputError) else None for one in found])
        missing = ~np.isfinite(fixed.image)
        for bits in (one.missing for one in features if one.missing is not None):
            missing |= frame.image_of(np.unpackbits(bits, count=missing.size).view(bool))
        moving_labels = methods[0].labels and reader.original_labels(methods[0].labels)
        try:
            results = _reduce(features, fixed, moving_labels, missing)
        except InputError as error:
            raise InputError(f"{methods[0].image.source}: {error}") from None
        rows = [one.detail.detail for one in features if one.detail]
        details = [for_details.keep(whole_row(row)) for row in rows] if for_details else []
    return _Pair(results, details, fixed.lattice.scale, fixed.scene, bool(missing.any()))


def _agreements(fixed: _Fixed, pairs: list[_Pair]) -> list[Agreement]:
    """Pairs of one fixed image are a group too, which may lie off that template as a whole."""
    misfit = fixed.misfit(np.zeros(fixed.image.shape, bool))
    shared = np.zeros(len(pairs), int), Patches.of(fixed.lattice, misfit.weights), misfit.weights
    by_method = zip(*(pair.details for pair in pairs), strict=True)
    return [agreement_of(details, *shared, misfit.fixed.detail) for details in by_method]


def _fixed_files(fixed: FixedInput, found: TaskFiles) -> _FixedFiles:
    mask, regions = (subject and found.add(subject) for subject in (fixed.mask, fixed.regions))
    return _FixedFiles(found.add(fixed.image), found.add_labels(fixed.labels), mask, regions)


def evaluate_pairs(request: Request, plan: Plan) -> Evaluation:
    """Read every file once, however many pairs and methods have it."""
    cases = request.cases
    sizes = len(cases), len(request.methods)
    stored = {case.fixed: TaskFiles() for case in cases if case.fixed}
    references = {fixed: _fixed_files(fixed, found) for fixed, found in stored.items()}
    files = files_of_cases(cases, list(stored.values()))
    settings = {"plan": plan, "options": request.options, "sizes": sizes}
    prepared: dict[Any, Any] = {
        fixed: task(_prepare_fixed, found.files, files=references[fixed], **settings)
        for fixed, found in stored.items()
    }
    is_group = len(prepared) == 1 and len(cases) >= LEAST_GROUP and "residual" in plan.features
    with row_store(is_group * request.reference.grid.size * sizes[0] * sizes[1]) as store:
        shared = {"levels": error_levels(request), "for_details": store if is_group else None}
        tasks = []
        for one, case in zip(files, cases, strict=True):
            how = {"methods": one.methods, "name": case.name, "landmarks": case.landmarks}
            tasks.append(task(_evaluate_pair, one.files, prepared[case.fixed], **how, **shared))
        found = compute([*tasks, *prepared.values()] if is_group else tasks, "Pairs")
        request, kept = without_failures(request, [pair.results for pair in found[: len(cases)]])
        pairs = [found[index] for index in kept]
        agreements: Sequence[Agreement | None] = [None] * len(request.methods)
        if is_group and len(pairs) >= LEAST_GROUP:
            agreements = _agreements(found[-1], pairs)
    methods = {
        method: MethodResult([pair.results[index] for pair in pairs], agreements[index])
        for index, method in enumerate(request.methods)
    }
    return Evaluation(
        request,
        methods,
        scales=[pair.scale for pair in pairs],
        scenes=[pair.scene for pair in pairs],
        is_masked=request.reference.mask is not None,
        members=np.zeros(len(pairs), int),
        pairs_with_nan=[
            name for name, pair in zip(request.case_names, pairs, strict=True) if pair.has_nan
        ],
    )
