"""A pair's reduction: each method's features against the fixed image, in the pair's own task."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from regeval.comparison.evaluate.case import (
    BYTES_A_VOXEL,
    CaseFeatures,
    Frame,
    evaluate_case,
    without_failures,
)
from regeval.comparison.evaluate.error import case_error, error_levels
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
from regeval.core.grid import Grid
from regeval.core.layout import Layout
from regeval.engine.rows import Row, RowStore, row_store, whole_row
from regeval.engine.tasks import compute, task
from regeval.errors import InputError
from regeval.io.thumbnails.camera import camera_for
from regeval.measures.agreement import Agreement, agreement_of
from regeval.measures.coverage import Coverage, coverage_of
from regeval.measures.label_sums import without_background
from regeval.measures.misfit.calibration import PAIR_DISTORTION_WEIGHT
from regeval.measures.misfit.detail import FineLattice, WarpedDetail
from regeval.measures.misfit.pair import PairMisfit, fixed_detail, inner_part
from regeval.measures.pair_scorer import Registered, Scorer, scorer_for
from regeval.measures.pair_truth import (
    Scores,
    fuzzy_structure_scores,
    landmark_distances,
    structure_scores,
)
from regeval.measures.residual import Patches
from regeval.models.context import foreground_radius, scale_for
from regeval.warps.fields import voxel_map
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

    def misfit(self, missing: np.ndarray, seen: np.ndarray) -> PairMisfit:
        """Within the aperture that is `seen`, unless the mask lies at its edge."""
        detail = self.detail
        unseen = missing | ~seen
        if (unseen != missing).any() and self.counted(~inner_part(unseen, self.lattice)).any():
            missing = unseen
            detail = fixed_detail(self.image, seen, self.lattice)
        is_masked = self.frame.mask is not None
        return PairMisfit(detail, self.lattice, self.counted(missing), missing, is_masked)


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
    elif labels is not None and labels.ndim > image.ndim:
        outlined = reduce(lambda below, top: np.where(top, top, below), _layers(labels, given_grid))
    mask = files.mask and reader.read_mask(files.mask)
    regions = files.regions and reader.read_labels(files.regions)
    scale = options.scale or scale_for(
        foreground_radius(image, given_grid, file.source), given_grid.spacing.min()
    )
    lattice = FineLattice(file.grid, scale)
    detail = fixed_detail(image, np.isfinite(image), lattice)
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
        detail_lattice=None,
        context_lattice=None,
        camera=camera,
    )
    return _Fixed(frame, image, lattice, detail, labels, regions, scene)


class _Method(NamedTuple):
    """`coverage` is in packed bits."""

    features: CaseFeatures
    coverage: Coverage
    labels: FileRef | None


def _layers(labels: np.ndarray, grid: Grid) -> list[np.ndarray]:
    return [labels] if labels.ndim == grid.ndim else list(np.moveaxis(labels, -1, 0))


def _structures(
    reader: Reader, method: _Method, fixed: _Fixed, masks: tuple[np.ndarray, np.ndarray]
) -> dict[int, Scores]:
    warped = method.features.labels
    if warped is None or fixed.labels is None or method.labels is None:
        return {}
    moving = reader.original_labels(method.labels)
    grid = fixed.frame.grid
    if isinstance(warped, SparseLabels):
        return fuzzy_structure_scores(fixed.labels, warped, moving, masks, grid.spacing)
    pulled = list(map(fixed.frame.image_of, whole_row(warped).reshape(-1, grid.size)))
    layers = _layers(fixed.labels, grid), pulled, _layers(moving, grid)
    return structure_scores(*layers, masks, grid.spacing)


def _unpacked(bits: np.ndarray, frame: Frame) -> np.ndarray:
    return frame.image_of(np.unpackbits(bits, count=frame.grid.size).view(bool))


def _reduce(
    reader: Reader, methods: list[_Method], fixed: _Fixed, scorer: Scorer, missing: np.ndarray
) -> Iterator[tuple[CaseResult, np.ndarray]]:
    """With each method's detail. What is `missing` for any method is left out for all."""
    frame = fixed.frame
    misfit = fixed.misfit(missing, scorer.seen)
    counted = fixed.counted(missing)
    patches = "residual" in frame.plan.features and Patches.of(fixed.lattice, misfit.weights)
    anatomy = misfit.weights > 0 if frame.mask is not None else misfit.foreground
    for method, scores in zip(methods, scorer.scores(misfit), strict=True):
        features = method.features
        covered, expected = (_unpacked(bits, frame) for bits in method.coverage)
        detail = scores.moving.detail
        result = replace(
            features.result,
            misfit=scores.misfit,
            misregistration=scores.misregistration,
            misalignment=scores.misalignment,
            shared_anatomy=scores.shared_anatomy,
            coverage=covered[fixed.lattice.spans][anatomy].mean(),
            values=features.case_values(frame, counted & covered, covered),
            folded_share=features.folded_share(frame.layout.row(counted), counted.size),
            structures=_structures(reader, method, fixed, (~missing, ~expected)),
        )
        if patches:
            result = replace(result, residual=patches.residual(misfit.fixed.detail, detail))
        if fixed.regions is not None and scores.maps:
            regions = fixed.regions * (counted & expected)
            by_region = misfit.by_region(scores.maps, regions, PAIR_DISTORTION_WEIGHT)
            result = replace(result, region_misfit=by_region)
        yield result, detail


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
    wanted = frame.plan.features
    missing = ~np.isfinite(fixed.image)

    def finish(features: CaseFeatures, method: MethodFiles, field: Any) -> _Method:
        result = features.result
        original, grid = reader.original(method.image), method.image.grid
        missing[...] |= ~np.isfinite(field).all(axis=-1)
        coverage = coverage_of(np.isfinite(original), field, voxel_map(frame.grid, grid))
        if landmarks and landmarks.fixed is not None:
            points = landmarks.fixed, landmarks.moving
            distances = landmark_distances(field, *points, frame.grid, grid)
            result = replace(result, landmark_errors=distances)
        assert features.image is not None
        warped = frame.image_of(features.image)
        registered = Registered(original, grid, method.image.key, field, warped, coverage.covered)
        if estimate := scorer.add(registered):
            result = replace(result, error=case_error(estimate, frame, method.method, name, levels))
        bits = Coverage(*(np.packbits(frame.layout.row(one)) for one in coverage))
        return _Method(replace(features, result=result).kept(store), bits, method.labels)

    with row_store(BYTES_A_VOXEL * frame.grid.size * len(methods)) as store:
        scorer = scorer_for(wanted, fixed.image, fixed.lattice, store)
        found = evaluate_case(reader, methods, frame, store, finish)
        finished = [one for one in found if isinstance(one, _Method)]
        if len(finished) < len(found):
            return _Pair([one if isinstance(one, InputError) else None for one in found])
        results, details = [], []
        try:
            for result, detail in _reduce(reader, finished, fixed, scorer, missing):
                results.append(result)
                details += [for_details.keep(detail.ravel())] if for_details else []
        except InputError as error:
            raise InputError(f"{methods[0].image.source}: {error}") from None
    return _Pair(results, details, fixed.lattice.scale, fixed.scene, bool(missing.any()))


def _agreements(fixed: _Fixed, pairs: list[_Pair]) -> list[Agreement]:
    """Pairs of one fixed image are a group too, which may lie off that template as a whole."""
    is_nan = ~np.isfinite(fixed.image)
    misfit = fixed.misfit(is_nan, ~is_nan)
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
