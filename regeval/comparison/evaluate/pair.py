"""One pair's reduction: each method's features against the fixed image, on equal terms."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from regeval.comparison.evaluate.case import (
    CaseFeatures,
    Frame,
    evaluate_method,
)
from regeval.comparison.evaluate.error import error_map_files, with_error
from regeval.comparison.evaluate.fixed import Fixed, label_layers
from regeval.comparison.evaluate.reader import (
    FileRef,
    MethodFiles,
    Reader,
)
from regeval.comparison.evaluate.results import CaseResult
from regeval.comparison.request import Landmarks
from regeval.engine.cache import digest
from regeval.engine.rows import RowStore, whole_row
from regeval.errors import InputError
from regeval.measures.coverage import Coverage, coverage_of
from regeval.measures.misfit.calibration import PAIR_DISTORTION_WEIGHT
from regeval.measures.pair_scorer import Registered, Scorer, scorer_for
from regeval.measures.pair_truth import (
    Scores,
    fuzzy_structure_scores,
    landmark_distances,
    structure_scores,
)
from regeval.measures.residual import Patches
from regeval.warps.fields import voxel_map
from regeval.warps.resample import SparseLabels


class _Method(NamedTuple):
    """`coverage` is in packed bits."""

    features: CaseFeatures
    coverage: Coverage
    labels: FileRef | None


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


def _unpacked(bits: np.ndarray, frame: Frame) -> np.ndarray:
    return frame.image_of(np.unpackbits(bits, count=frame.grid.size).view(bool))


def _reduce(
    reader: Reader, methods: list[_Method], fixed: Fixed, scorer: Scorer, missing: np.ndarray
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
            shown=scores.shown,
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


class PairFiles(NamedTuple):
    """A pair without its voxels. `levels` lie between the colours of its error maps."""

    name: str
    methods: list[MethodFiles]
    landmarks: Landmarks | None
    levels: np.ndarray


class PairEvaluator:
    """Takes methods one at a time, and then scores those that it has taken.

    `searches` has those of each moving image, by its key. They may come from an earlier run.
    """

    def __init__(self, reader: Reader, fixed: Fixed, pair: PairFiles, store: RowStore) -> None:
        self._reader = reader
        self._fixed = fixed
        self._pair = pair
        self._store = store
        self._scorer = scorer_for(fixed.frame.plan.features, fixed.image, fixed.lattice, store)
        self._added: dict[str, _Method] = {}
        self.searches: dict[Hashable, dict] = {}
        self.errors: dict[str, InputError] = {}
        self.missing = ~np.isfinite(fixed.image)

    def _finish(self, features: CaseFeatures, method: MethodFiles, field: Any) -> _Method:
        frame = self._fixed.frame
        name, _, landmarks, levels = self._pair
        result = features.result
        original = self._reader.original(method.image)
        grid = method.image.grid
        self.missing |= ~np.isfinite(field).all(axis=-1)
        coverage = coverage_of(np.isfinite(original), field, voxel_map(frame.grid, grid))
        if landmarks and landmarks.fixed is not None:
            points = landmarks.fixed, landmarks.moving
            distances = landmark_distances(field, *points, frame.grid, grid)
            result = replace(result, landmark_errors=distances)
        assert features.image is not None
        warped = frame.image_of(features.image), coverage.covered
        key = method.image.key
        searches = self.searches.setdefault(key, {})
        if estimate := self._scorer.add(Registered(original, grid, key, field, *warped, searches)):
            files = error_map_files(frame.options, method.method, name)
            result = with_error(result, estimate, frame, files, levels)
        bits = Coverage(*(np.packbits(frame.layout.row(one)) for one in coverage))
        return _Method(replace(features, result=result).kept(self._store), bits, method.labels)

    def add(self, method: MethodFiles) -> None:
        how = self._fixed.frame, self._store, self._finish
        found = evaluate_method(self._reader, method, *how, has_rivals=len(self._pair.methods) > 1)
        if isinstance(found, InputError):
            self.errors[method.method] = found
        else:
            self._added[method.method] = found

    def terms(self) -> str | None:
        """A hash of all that the methods so far have settled for each other's scores."""
        if not self._added:
            return None
        masks = np.packbits(self.missing), np.packbits(self._scorer.seen)
        return digest(*masks, self._scorer.reference_key())

    def results(self) -> dict[str, tuple[CaseResult, np.ndarray]]:
        """With each method's detail."""
        methods = list(self._added.values())
        try:
            found = _reduce(self._reader, methods, self._fixed, self._scorer, self.missing)
            return dict(zip(self._added, found, strict=True))
        except InputError as error:
            raise InputError(f"{self._pair.methods[0].image.source}: {error}") from None
