"""The label-free scores of one pair, for several methods on equal terms."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Set
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from regeval.core.grid import Grid
from regeval.engine.rows import KeptArray, RowStore, whole_row
from regeval.measures.coverage import Coverage, coverage_of
from regeval.measures.error.estimator import ErrorEstimator
from regeval.measures.error.reference import Reference
from regeval.measures.error.result import ErrorMap
from regeval.measures.misfit.detail import FineLattice, WarpedDetail, pose_of, warp_detail
from regeval.measures.misfit.group import MisfitTerms
from regeval.measures.misfit.pair import MisfitMaps, PairMisfit, View, seen_detail, unmoved_detail
from regeval.measures.misregistration import Parts, ReferenceField, distance_moved, softly_logged
from regeval.warps.fields import identity_field, transformed

LEAST_SCORED = 0.5  # of what the moving image could cover; any shortfall matches nothing
FAR = 4.0  # the log misalignment of what is lost: about 55 voxels
KEPT = 0.9  # of the anatomy that the fullest warped image shows; any less is lost
BLUR_POWER = 0.3  # of the fineness: blur hides misalignment, and this outweighs what it hides


class MovingImage:
    """Where a tool has placed it. Methods that share it share its search, too."""

    def __init__(
        self, fixed: np.ndarray, image: np.ndarray, grid: Grid, lattice: FineLattice
    ) -> None:
        self.estimator = ErrorEstimator(fixed, lattice.grid, image, grid)
        self.detail = seen_detail(image, self.estimator.with_data[1], grid, lattice.scale)
        self.from_lattice = lattice.map_to(grid)
        to_working = np.linalg.solve(self.detail.working.to_original, self.from_lattice)
        self.n_foreground = self.detail.foreground.sum() / abs(np.linalg.det(to_working))


class PairScores(NamedTuple):
    """`shared_anatomy` is the share of the smaller foreground that lies on the other's.

    `misalignment` is not yet `charged_for_loss`, which needs what every method has `shown`.
    """

    moving: View
    shared_anatomy: float
    maps: MisfitMaps | None = None
    misfit: MisfitTerms | None = None
    misregistration: Parts | None = None
    misalignment: MisfitTerms | None = None
    shown: float = np.nan


def _shared_anatomy(misfit: PairMisfit, warped: WarpedDetail, n_foreground: float) -> float:
    shared = misfit.foreground.ravel() & (whole_row(warped.in_foreground) > 0)
    return min(float(shared.sum() / max(min(misfit.foreground.sum(), n_foreground), 1)), 1)


class Registered(NamedTuple):
    """One method's result. Originals of one `key` are the same, and on the same `grid`.

    The `warped` image is on the fixed one's grid, and has data where it is `covered`. The
    original's `searches` are used, and added to.
    """

    original: np.ndarray
    grid: Grid
    key: Hashable
    field: np.ndarray
    warped: np.ndarray
    covered: np.ndarray
    searches: dict


class Scorer(ABC):
    """Takes each method's result in turn, and then scores them all.

    `seen` has the fixed image's voxels that are not NaN, nor outside an aperture. Scores do not
    depend on the order of the methods.
    """

    def __init__(
        self, wanted: Set[str], fixed: np.ndarray, lattice: FineLattice, store: RowStore
    ) -> None:
        self._wanted = wanted
        self._fixed = fixed
        self._lattice = lattice
        self._store = store
        self._added: list = []
        self.seen = np.ones(lattice.grid.shape, bool)

    @abstractmethod
    def add(self, registered: Registered) -> ErrorMap | None:
        """Returns the estimated error, if that is wanted."""

    @abstractmethod
    def scores(self, misfit: PairMisfit) -> Iterator[PairScores]:
        """In the order that the methods were added."""

    def reference_key(self) -> object:
        """It tells which reference the methods are scored against, if any."""
        return None


class _Field(NamedTuple):
    key: Hashable
    moving: MovingImage
    vectors: KeptArray
    warped: WarpedDetail
    coverage: Coverage


class FieldScorer(Scorer):
    """Scores each field against the best reference that any search of the pair has found."""

    _added: list[_Field]

    def _images(self) -> dict[Hashable, MovingImage]:
        return {field.key: field.moving for field in self._added}

    def add(self, registered: Registered) -> ErrorMap | None:
        lattice, store = self._lattice, self._store
        moving = self._images().get(registered.key)
        moving = moving or MovingImage(self._fixed, registered.original, registered.grid, lattice)
        moving.estimator.searches = registered.searches
        self.seen &= moving.estimator.with_data[0]
        vectors = lattice.vectors(registered.field)
        warped = warp_detail(moving.detail, vectors, lattice, store, with_intensity=True)
        coverage = coverage_of(moving.estimator.with_data[1], vectors, moving.from_lattice)
        kept = store.keep_array(vectors)
        self._added.append(_Field(registered.key, moving, kept, warped, coverage))
        if "error" in self._wanted:
            return moving.estimator.estimate(registered.field)
        if "misregistration" in self._wanted:
            moving.estimator.reference_for(registered.field)
        return None

    def _best(self) -> tuple[MovingImage, Reference] | None:
        images = self._images().values() if "misregistration" in self._wanted else ()
        found = [(image, best) for image in images if (best := image.estimator.best())]
        if not any(best.is_confirmed for _, best in found):
            return None
        return max(found, key=lambda one: one[1].merit)

    def reference_key(self) -> object:
        best = self._best()
        return best and (best[0].from_lattice, best[1].found.warp, best[1].merit)

    def _vectors_for(self, searched: MovingImage, field: _Field) -> np.ndarray:
        """Tools may place one file differently, and their fields then differ by as much."""
        vectors = field.vectors.load()
        if field.moving is searched:
            return vectors
        indices = Grid.unplaced(self._lattice.shape).indices()
        matrix = np.linalg.solve(searched.from_lattice, field.moving.from_lattice)
        return transformed(indices + vectors, matrix) - indices

    def scores(self, misfit: PairMisfit) -> Iterator[PairScores]:
        searched, best = self._best() or (None, None)
        reference = searched and best and ReferenceField(searched.estimator, best, self._lattice)
        emphasis = reference.emphasis(misfit.weights) if reference else 1.0
        for field in self._added:
            covered, scored = field.coverage
            maps = misfit.maps(field.warped, covered)
            least = LEAST_SCORED * min(field.moving.n_foreground / misfit.foreground.sum(), 1)
            weights = misfit.weights_within(scored, least)
            terms = misfit.terms(maps, weights)
            if searched and reference:
                vectors = reference.known(self._vectors_for(searched, field))
                pose = pose_of(vectors, whole_row(field.warped.in_foreground).reshape(scored.shape))
                strain = np.minimum(maps.strain, reference.strain(vectors, pose))
                weights = misfit.weights_within(scored | reference.is_covered, least, emphasis)
                discrepancy = reference.discrepancy(vectors)
                sums = misfit.sums(weights, maps.strict_mismatch, strain, discrepancy)
                parts = Parts(sums, misfit.baseline, reference.likeness, has_reference=True)
            else:
                sums = misfit.sums(weights, maps.strict_mismatch, maps.strain, 0 * weights)
                parts = Parts(sums, misfit.baseline)
            shared = _shared_anatomy(misfit, field.warped, field.moving.n_foreground)
            yield PairScores(maps.moving, shared, maps, terms, parts)


class _Warped(NamedTuple):
    detail: WarpedDetail
    logs: KeptArray
    n_foreground: float


class WarpedScorer(Scorer):
    """Without fields: how far block matching still moves each method's warped image."""

    _added: list[_Warped]

    def add(self, registered: Registered) -> ErrorMap | None:
        lattice = self._lattice
        image = np.where(registered.covered, registered.warped, np.nan)
        warped = MovingImage(self._fixed, image, lattice.grid, lattice)
        search = warped.estimator
        logs = np.full(lattice.shape, FAR, np.float32)
        if best := search.best():
            logs = softly_logged(distance_moved(best, lattice) / np.float32(search.sizes[0]))
        detail = unmoved_detail(warped.detail, lattice, self._store)
        self._added.append(_Warped(detail, self._store.keep_array(logs), warped.n_foreground))
        return search.estimate(identity_field(lattice.grid)) if "error" in self._wanted else None

    def scores(self, misfit: PairMisfit) -> Iterator[PairScores]:
        for image in self._added:
            is_shown = whole_row(image.detail.in_foreground).reshape(self._lattice.shape) > 0
            shown = float(misfit.weights[is_shown].sum())
            weights = misfit.weights_within(is_shown, 0) if shown else misfit.weights
            logs = image.logs.load()
            patches = misfit.sums(weights, logs, np.zeros_like(logs))
            _, mean, distortion = patches.sum(axis=1, keepdims=True)
            terms = MisfitTerms(mean, distortion, image.detail.fineness**BLUR_POWER, patches)
            shared = _shared_anatomy(misfit, image.detail, image.n_foreground)
            yield PairScores(misfit.view(image.detail), shared, misalignment=terms, shown=shown)


def charged_for_loss(misalignment: MisfitTerms, shown: float, most_shown: float) -> MisfitTerms:
    """What a warped image has lost, of the anatomy that the fullest one shows, is far off."""
    kept = min(shown / (KEPT * most_shown or 1), 1)
    sizes, logs, distortion = misalignment.patches
    logs = kept * logs + (1 - kept) * FAR * sizes
    patches = np.array([sizes, logs, distortion])
    return replace(misalignment, log_mismatch=logs.sum(keepdims=True), patches=patches)


def scorer_for(
    wanted: Set[str], fixed: np.ndarray, lattice: FineLattice, store: RowStore
) -> Scorer:
    """Besides misfit, "misregistration" may be `wanted`; or else "misalignment"; and "error"."""
    kind = WarpedScorer if "misalignment" in wanted else FieldScorer
    return kind(wanted, fixed, lattice, store)
