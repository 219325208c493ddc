"""Scoring one pair: every method against the fixed image, on equal terms. See `score_pair`."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from regeval.comparison.case import BYTES_A_VOXEL, CaseFeatures, blamed_on, warp_case
from regeval.comparison.evaluation import CaseError, CaseResult
from regeval.comparison.prepare import Fixed, label_layers
from regeval.comparison.reader import FileRef, MethodFiles, Reader, Stored, has_rivals
from regeval.comparison.request import BASELINE, CaseLandmarks, Options, Request
from regeval.engine.cache import digest
from regeval.engine.rows import Parked, Row, RowStore, row_store, whole_row
from regeval.errors import InputError
from regeval.matching.search import thinned_for_search
from regeval.metrics.labels import Scores, fuzzy_structure_scores, structure_scores
from regeval.metrics.landmarks import landmark_distances
from regeval.output.files import as_file_name, save_image, without_shear
from regeval.output.thumbnails import Thumbnails
from regeval.output.volumes import Volume, with_error
from regeval.scores.error_map import ErrorMap
from regeval.scores.outcome import ErrorSummary, LandmarkErrors
from regeval.scores.pair_misfit import Coverage, coverage_of
from regeval.scores.pair_scorer import (
    PAIR_DISTORTION_WEIGHT,
    FieldScorer,
    Registered,
    Scorer,
    WarpedScorer,
)
from regeval.scores.residual import Patches
from regeval.stack.labels import SparseLabels
from regeval.warps.fields import voxel_map

MAPS = ("error", "error_high")


class PairFiles(NamedTuple):
    """A pair without its voxels. `levels` lie between the colours of its error maps."""

    name: str
    methods: list[MethodFiles]
    landmarks: CaseLandmarks | None
    levels: np.ndarray


@dataclass
class Settled:
    """What the methods so far have settled for each other's scores.

    `searches` has the block matching of each moving image, by its key. The `fingerprint` is a hash
    of the voxels that are left out, and of the reference that those searches have found.
    """

    searches: dict[Hashable, dict]
    fingerprint: str | None = None


class SharedTerms(NamedTuple):
    """What a pair has for all its methods, with the `fingerprint` of what they settled."""

    fingerprint: str | None
    scale: float
    scene: str | Parked
    has_nan: bool
    volume: Volume | Parked | None


class MethodScores(NamedTuple):
    """The `detail` of the warped image is kept if the pairs are a group too."""

    result: CaseResult
    detail: Row | None


class ScoredPair(NamedTuple):
    """By method: its scores, or the cause of its failure. If any has failed, none is scored."""

    scores: dict[str, MethodScores]
    failures: dict[str, str]
    terms: SharedTerms | None = None


class _Method(NamedTuple):
    """What is kept of a method until all have been warped. `coverage` is in packed bits."""

    features: CaseFeatures
    coverage: Coverage
    labels: FileRef | None


def score_pair(
    stored: Sequence[Stored],
    fixed: Fixed,
    *,
    pair: PairFiles,
    methods: Iterable[MethodFiles],
    settled: Settled | None = None,
) -> ScoredPair:
    """Warp the moving image by each of the `methods` in turn, and then score them together.

    Only one field is in memory at a time. `settled` is brought up to date after each method.
    """
    frame = fixed.frame
    reader = Reader(stored)
    settled = settled or Settled({})
    missing = ~np.isfinite(fixed.image)
    warped: dict[str, _Method] = {}
    failures: dict[str, str] = {}

    with row_store(BYTES_A_VOXEL * frame.grid.size * len(pair.methods)) as store:
        kind = WarpedScorer if "misalignment" in frame.plan.features else FieldScorer
        wanted = frame.plan.features
        rigid = frame.options.rigid
        scorer = kind(wanted, fixed.image, fixed.lattice, store, mask=frame.mask, rigid=rigid)
        for files in methods:
            with blamed_on(files, reader, frame, failures, has_rivals=has_rivals(pair.methods)):
                method, registered = _warp_method(reader, files, fixed, pair, store, missing)
                error = scorer.add(registered, settled.searches.setdefault(registered.key, {}))
                features = _with_error(method.features, error, fixed, pair, files.method)
                warped[files.method] = method._replace(features=features)
                del method, registered, error, features
                left_out = np.packbits(missing), np.packbits(scorer.seen)
                settled.fingerprint = digest(left_out, scorer.reference_key())
        if failures or not warped:
            return ScoredPair({}, failures)

        scale = fixed.lattice.scale
        has_nan = bool(missing.any())
        terms = SharedTerms(settled.fingerprint, scale, fixed.scene, has_nan, fixed.volume)
        try:
            scores = list(_reduce(reader, pair.name, warped, fixed, scorer, missing))
        except InputError as cause:
            raise InputError(f"{pair.methods[0].image.source}: {cause}") from cause.__cause__
    return ScoredPair(dict(zip(warped, scores, strict=True)), {}, terms)


def _warp_method(
    reader: Reader,
    files: MethodFiles,
    fixed: Fixed,
    pair: PairFiles,
    store: RowStore,
    missing: np.ndarray,
) -> tuple[_Method, Registered]:
    """What is kept of one method, and what the scorer needs of it. Its NaN are added to `missing`.

    The whole field goes when this returns, which leaves room for the search.
    """
    frame = fixed.frame
    features, field = warp_case(reader, files, frame, store)
    assert field is not None and features.image is not None
    image = frame.image_of(features.image) if "misalignment" in frame.plan.features else None
    if files.method == BASELINE:
        features = replace(features, image=None)  # its similarities are not wanted
    features = features.kept(store)
    for component in np.moveaxis(field, -1, 0) if files.field else ():
        missing |= ~np.isfinite(component)
    original = reader.original(files.image)
    grid = files.image.grid
    coverage = coverage_of(np.isfinite(original), field, voxel_map(frame.grid, grid))
    if (landmarks := pair.landmarks) and landmarks.fixed is not None:
        distances = landmark_distances(field, landmarks.fixed, landmarks.moving, frame.grid, grid)
        features = replace(features, result=replace(features.result, landmark_errors=distances))
    bits = Coverage(*(np.packbits(frame.layout.row(one)) for one in coverage))
    registered = Registered(
        original,
        grid,
        files.image.key,
        vectors=fixed.lattice.vectors(field),
        thinned_field=thinned_for_search(field, frame.grid, grid),
        warped=None if image is None else np.where(coverage.covered, image, np.nan),
        is_own=files.is_own,
        is_baseline=files.method == BASELINE,
    )
    return _Method(features, bits, files.labels), registered


def _with_error(
    features: CaseFeatures, found: ErrorMap | None, fixed: Fixed, pair: PairFiles, method: str
) -> CaseFeatures:
    """With the summary and the picture of the estimated error. Its maps are saved, if asked for."""
    if found is None:
        return features
    frame = fixed.frame
    for name, file in zip(MAPS, error_map_files(frame.options, method, pair.name), strict=False):
        save_image(*without_shear(getattr(found, name), frame.grid), file)
    thumbnails = features.result.thumbnails
    if frame.camera and isinstance(thumbnails, Thumbnails):
        thumbnails = thumbnails._replace(error=frame.camera.error_png(found.error, pair.levels))
    by_landmark = features.result.landmark_errors

    def summary_of(region: np.ndarray | None, *, is_case: bool = False) -> ErrorSummary:
        if by_landmark is None or pair.landmarks is None or pair.landmarks.fixed is None:
            return found.summary(region)
        within = partial(LandmarkErrors.of, by_landmark, pair.landmarks.fixed)
        landmarks = within(region)._replace(overall=within(None).within if is_case else np.nan)
        return found.summary(region)._replace(landmarks=landmarks)

    structures = fixed.structures() if "structure_error" in frame.plan.features else ()
    by_label = {label: summary_of(inside) for label, inside in structures if method != BASELINE}
    error = CaseError(summary_of(frame.mask, is_case=True), found.resolution, by_label)
    volume = features.result.volume
    if isinstance(volume, Volume):
        worst = error.summary.worst.voxel
        volume = with_error(volume, found.error, pair.levels[0] / 2, worst, frame.grid)
    result = replace(features.result, error=error, thumbnails=thumbnails, volume=volume)
    return replace(features, result=result)


def _reduce(
    reader: Reader,
    pair: str,
    methods: dict[str, _Method],
    fixed: Fixed,
    scorer: Scorer,
    missing: np.ndarray,
) -> Iterator[MethodScores]:
    """What is `missing` for any method is left out for all."""
    frame = fixed.frame
    misfit = fixed.misfit(missing, scorer.seen)
    counted = fixed.counted(missing)
    patches = "residual" in frame.plan.features and Patches.of(fixed.lattice, misfit.weights)
    anatomy = misfit.weights > 0 if frame.mask is not None else misfit.foreground
    for (name, method), scores in zip(methods.items(), scorer.scores(misfit), strict=True):
        features = method.features
        rows = (np.unpackbits(bits, count=frame.grid.size).view(bool) for bits in method.coverage)
        covered, expected = map(frame.image_of, rows)
        detail = scores.moving.detail
        result = replace(
            features.result,
            misfit=scores.misfit,
            misregistration=scores.misregistration,
            misalignment=scores.misalignment,
            local_score=scores.local_score,
            shown=scores.shown,
            shared_anatomy=scores.shared_anatomy,
            is_own=scores.is_own,
            coverage=covered[fixed.lattice.spans][anatomy].mean(),
            values=features.case_values(frame, pair, name, fixed.image, counted, covered),
            folded_share=features.folded_share(frame.layout.row(counted), counted.size),
            structures=_structures(reader, method, fixed, (~missing, ~expected)),
        )
        if patches:
            result = replace(result, residual=patches.residual(misfit.fixed.detail, detail))
        if fixed.regions is not None and scores.maps:
            regions = fixed.regions * (counted & expected)
            by_region = misfit.by_region(scores.maps, regions, PAIR_DISTORTION_WEIGHT)
            result = replace(result, region_misfit=by_region)
        yield MethodScores(result, detail.ravel() if frame.plan.keeps_details else None)


def _structures(
    reader: Reader, method: _Method, fixed: Fixed, masks: tuple[np.ndarray, np.ndarray]
) -> dict[int, Scores]:
    warped = method.features.labels
    if warped is None or fixed.labels is None or method.labels is None:
        return {}
    moving = reader.original_labels(method.labels)
    grid = fixed.frame.grid
    if isinstance(warped, SparseLabels):
        return fuzzy_structure_scores(fixed.labels, warped, moving, masks, grid.spacing)
    pulled = list(map(fixed.frame.image_of, whole_row(warped).reshape(-1, grid.size)))
    layers = label_layers(fixed.labels, grid), pulled, label_layers(moving, grid)
    return structure_scores(*layers, masks, grid.spacing)


def error_map_names(method: str, pair: str) -> list[str]:
    """The files of the `MAPS`. Names are escaped, so that none can lead out of the folder."""
    folder = as_file_name(method, " +=").replace(".", "%2E")
    return [f"{folder}/{as_file_name(pair, ' +=')}_{name}.nii.gz" for name in MAPS]


def error_map_files(options: Options, method: str, pair: str) -> list[Path]:
    """None, unless they are asked for."""
    folder = None if method == BASELINE else options.error_maps
    return [folder / name for name in error_map_names(method, pair)] if folder else []


def error_levels(request: Request) -> np.ndarray:
    """Between the colours of the maps. One of them is the tolerance, or else about two voxels."""
    middle = request.options.tolerance or float(f"{2 * request.reference.grid.spacing.min():.1g}")
    return middle * 2.0 ** np.arange(-2, 4)
