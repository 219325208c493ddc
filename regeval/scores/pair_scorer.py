"""The label-free scores of one pair, for several methods on equal terms.

log misregistration = log mismatch + distortion weight x distortion + weight x discrepancy

Between unlike contrasts a bent field matches better than the true one, so mismatch misleads, and
the discrepancy from the reference leads. Between like ones the reference is stiffer than a good
method, and counts for little.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Set
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from regeval.engine.rows import KeptArray, RowStore, whole_row
from regeval.matching.search import PairSearch, Reference, resolvable
from regeval.scores.detail import Detail, FineLattice, WarpedDetail, pose_of, strain_of, warp_detail
from regeval.scores.error import ErrorEstimator
from regeval.scores.error_map import ErrorMap
from regeval.scores.group_misfit import MisfitTerms
from regeval.scores.pair_misfit import Coverage, MisfitMaps, PairMisfit, View, coverage_of
from regeval.stack.grid import Grid
from regeval.warps.fields import identity_field, transformed

SLIGHT = 8  # resolutions: the discrepancy grows as a distance's square below, and as its log above
SURE = 4  # resolutions: the longest round trip of a match at the edge of the overlap
MOTION_EMPHASIS = 2  # the extra weight of a point that the reference deforms by its mean

PAIR_DISTORTION_WEIGHT = 1.15
LOCAL_WIDTH = 1.5  # feature sizes, of the window of a local score

LEAST_SCORED = 0.5  # of what the moving image could cover; any shortfall matches nothing
FAR = 4.0  # the log misalignment of what is lost: about 55 voxels
KEPT = 0.9  # of the anatomy that the fullest warped image shows; any less is lost
BLUR_POWER = 0.3  # of the fineness: blur hides misalignment, and this outweighs what it hides


class Weights(NamedTuple):
    """Of the discrepancy, between like and between unlike contrasts."""

    like: float
    unlike: float

    def at(self, likeness: float) -> float:
        return float(np.interp(likeness**2, [0, 1], [self.unlike, self.like]))


# Printed by `python -m benchmarks pairs --steps calibrate`.
WEIGHTS = Weights(like=0.8, unlike=2.0)


class Parts(NamedTuple):
    """`patches` has each one's weight, and its sums of mismatch, strain and discrepancy.

    Log mismatch is counted from the `baseline`. `likeness` runs from 0 to 1, for equal contrasts.
    """

    patches: np.ndarray
    baseline: float
    likeness: float = 0.0
    has_reference: bool = False

    def terms(self, weights: Weights = WEIGHTS) -> MisfitTerms:
        """With the discrepancy as a part of the mismatch."""
        sizes, mismatch, strain, discrepancy = self.patches
        patches = np.array([sizes, mismatch + weights.at(self.likeness) * discrepancy, strain])
        return MisfitTerms.of_pair(patches, self.baseline)


class LocalScore(NamedTuple):
    """The log score round every `steps`-th voxel, less a term that all methods share."""

    logs: np.ndarray
    steps: np.ndarray

    @classmethod
    def of(cls, logs: np.ndarray, lattice: FineLattice) -> "LocalScore":
        strides = np.maximum(lattice.scale / lattice.spacing / 2, 1).astype(int)
        smooth = lattice.blurred(np.asarray(logs, np.float32), LOCAL_WIDTH)
        kept = smooth[tuple(slice(None, None, stride) for stride in strides)]
        return cls(np.array(kept, order="C"), strides * lattice.strides)


def softly_logged(ratios: np.ndarray) -> np.ndarray:
    """Half the square of a small ratio, and the log of a large one."""
    return np.log1p(np.square(ratios)) / 2


def _lattice_points(lattice: FineLattice) -> np.ndarray:
    return Grid.unplaced(lattice.shape).indices() * lattice.strides.astype(np.float32)


def _lengths(vectors: np.ndarray, lattice: FineLattice) -> np.ndarray:
    """In millimetres, of vectors in the lattice's steps."""
    return np.linalg.norm(vectors * lattice.spacing.astype(np.float32), axis=-1)


def distance_moved(reference: Reference, lattice: FineLattice) -> np.ndarray:
    """How far a search moves each point of a lattice, in millimetres."""
    points = _lattice_points(lattice)
    vectors = (reference.found.warp(points) - points) / lattice.strides.astype(np.float32)
    return _lengths(resolvable(vectors, lattice.spacing), lattice)


class ReferenceField:
    """What a search has found, at the points of a lattice and in its steps."""

    def __init__(self, search: PairSearch, reference: Reference, lattice: FineLattice) -> None:
        warp = reference.found.warp
        strides = lattice.strides.astype(np.float32)
        points = _lattice_points(lattice)
        matches = warp(points)
        self._lattice = lattice
        self._resolution = reference.resolution
        self.likeness = reference.found.matcher.gradient_weight
        self._vectors = (matches - points) / strides
        self._deformation = (matches - transformed(points, warp.pose)) / strides
        reach = np.rint(reference.blocks.step / strides).astype(int)
        surplus = reference.agreement - reference.least_agreement
        by_block = np.stack([surplus, reference.round_trip], axis=-1, dtype=np.float32)
        surplus, round_trip = np.moveaxis(reference.blocks.interpolate(by_block, points), -1, 0)
        # A search draws what has no match into the overlap, but not both ways.
        is_covered = search.is_covered(matches)
        is_inner = ndimage.minimum_filter(is_covered, 4 * reach + 1)
        self.is_covered = is_inner | (is_covered & (round_trip < SURE * self._resolution))
        self.is_judged = self.is_covered & (surplus > 0)
        window = [*(2 * reach + 1), 1]
        self._least = ndimage.minimum_filter(self._deformation, window)
        self._most = ndimage.maximum_filter(self._deformation, window)

    def emphasis(self, weights: np.ndarray) -> np.ndarray:
        """Methods differ where the anatomy deforms, and what lies still would dilute that."""
        lengths = self.is_covered * _lengths(self._deformation, self._lattice)
        return 1 + lengths * float(MOTION_EMPHASIS / (np.vdot(weights, lengths) + self._resolution))

    def known(self, vectors: np.ndarray) -> np.ndarray:
        """A field, with the reference in the place of NaN."""
        return np.where(np.isfinite(vectors), vectors, self._vectors)

    def discrepancy(self, vectors: np.ndarray) -> np.ndarray:
        """Zero where the reference matches too poorly to judge."""
        gaps = resolvable(vectors - self._vectors, self._lattice.spacing)
        distances = _lengths(gaps, self._lattice)
        return self.is_judged * softly_logged(distances / (SLIGHT * self._resolution))

    def strain(self, vectors: np.ndarray, pose: np.ndarray) -> np.ndarray:
        """Of what a field does beyond the range of the reference's moves within a block.

        Where organs slide, that range holds the motion of both, so a sharp edge costs nothing.
        """
        deformation = vectors - self._vectors + self._deformation
        shared = np.clip(deformation, self._least, self._most)
        return strain_of(vectors - shared, pose, self._lattice.spacing, self._lattice.resolved)


class MovingImage:
    """Where a tool has placed it. Methods that share it share its search, too."""

    def __init__(
        self, fixed: np.ndarray, image: np.ndarray, grid: Grid, lattice: FineLattice, *, rigid: bool
    ) -> None:
        self.estimator = ErrorEstimator(fixed, lattice.grid, image, grid, rigid=rigid)
        self.detail = Detail.of(image, grid, lattice.scale, seen=self.estimator.with_data[1])
        self.from_lattice = lattice.map_to(grid)
        to_working = np.linalg.solve(self.detail.working.to_original, self.from_lattice)
        self.n_foreground = self.detail.foreground.sum() / abs(np.linalg.det(to_working))


class PairScores(NamedTuple):
    """`shared_anatomy` is the share of the smaller foreground that lies on the other's.

    `misalignment` is not yet `charged_for_loss`, which needs what every method has `shown`. A field
    `is_own` if it comes from regeval's own search.
    """

    moving: View
    shared_anatomy: float
    maps: MisfitMaps | None = None
    misfit: MisfitTerms | None = None
    misregistration: Parts | None = None
    misalignment: MisfitTerms | None = None
    shown: float = np.nan
    is_own: bool = False
    local_score: LocalScore | None = None


def _shared_anatomy(misfit: PairMisfit, warped: WarpedDetail, n_foreground: float) -> float:
    shared = misfit.foreground.ravel() & (whole_row(warped.in_foreground) > 0)
    return min(float(shared.sum() / max(min(misfit.foreground.sum(), n_foreground), 1)), 1)


class Registered(NamedTuple):
    """One method's result. Originals of one `key` are the same, and on the same `grid`.

    Its field is given as the lattice's `vectors`, and thinned for the search. Without fields, the
    `warped` image is on the fixed one's grid, and is NaN where it has no data. The field `is_own`
    if it is known to come from regeval's own search. One that `is_baseline` moves nothing, and
    starts no search of its own, so that it cannot change the others' scores.
    """

    original: np.ndarray
    grid: Grid
    key: Hashable
    vectors: np.ndarray
    thinned_field: np.ndarray
    warped: np.ndarray | None
    is_own: bool = False
    is_baseline: bool = False


class Scorer(ABC):
    """Takes each method's result in turn, and then scores them all.

    Besides misfit, "misregistration" and its "local_score" may be `wanted`; or else "misalignment";
    and "error". `seen` has the fixed image's voxels that are not NaN, nor outside an aperture.
    Scores do not depend on the order of the methods. The user's `mask`, and whether the anatomy is
    `rigid`, are for the estimated error.
    """

    def __init__(
        self,
        wanted: Set[str],
        fixed: np.ndarray,
        lattice: FineLattice,
        store: RowStore,
        *,
        mask: np.ndarray | None = None,
        rigid: bool = False,
    ) -> None:
        self._wanted = wanted
        self._fixed = fixed
        self._lattice = lattice
        self._store = store
        self._mask = mask
        self._rigid = rigid
        self._added: list = []
        self.seen = np.broadcast_to(True, lattice.grid.shape)

    @abstractmethod
    def add(self, registered: Registered, searches: dict) -> ErrorMap | None:
        """Returns the estimated error, if it is wanted. The original's `searches` are added to."""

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
    is_own: bool


class FieldScorer(Scorer):
    """Scores each field against the best reference that any search of the pair has found."""

    _added: list[_Field]

    def _images(self) -> dict[Hashable, MovingImage]:
        return {field.key: field.moving for field in self._added}

    def add(self, registered: Registered, searches: dict) -> ErrorMap | None:
        lattice, store = self._lattice, self._store
        moving = self._images().get(registered.key) or MovingImage(
            self._fixed, registered.original, registered.grid, lattice, rigid=self._rigid
        )
        moving.estimator.searches = searches
        if not moving.estimator.with_data[0].all():
            self.seen = self.seen & moving.estimator.with_data[0]
        vectors = registered.vectors
        warped = warp_detail(moving.detail, vectors, lattice, store, with_intensity=True)
        coverage = coverage_of(moving.estimator.with_data[1], vectors, moving.from_lattice)
        kept = store.keep_array(vectors)
        is_own = registered.is_own
        if self._wanted & {"misregistration", "error"} and not registered.is_baseline:
            # Asked in any case, since the field's own pose may lead the search to a better match.
            is_own = moving.estimator.has_made(registered.thinned_field) or is_own
        self._added.append(_Field(registered.key, moving, kept, warped, coverage, is_own))
        if "error" in self._wanted:
            how = {"is_own": is_own, "may_search": not registered.is_baseline}
            return moving.estimator.estimate(registered.thinned_field, self._mask, **how)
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
            patches = misfit.sums(weights, maps.mismatch, maps.strain)
            terms = MisfitTerms.of_pair(patches, misfit.baseline)
            if searched and reference:
                vectors = reference.known(self._vectors_for(searched, field))
                pose = pose_of(vectors, whole_row(field.warped.in_foreground).reshape(scored.shape))
                strain = np.minimum(maps.strain, reference.strain(vectors, pose))
                weights = misfit.weights_within(scored | reference.is_covered, least, emphasis)
                discrepancy = reference.discrepancy(vectors)
            else:
                strain = maps.strain
                discrepancy = 0 * weights
            sums = misfit.sums(weights, maps.strict_mismatch, strain, discrepancy)
            likeness = reference.likeness if reference else 0.0
            parts = Parts(sums, misfit.baseline, likeness, has_reference=bool(reference))
            local = None
            if "local_score" in self._wanted:
                logs = maps.strict_mismatch + PAIR_DISTORTION_WEIGHT * strain
                local = LocalScore.of(logs + WEIGHTS.at(likeness) * discrepancy, self._lattice)
            shared = _shared_anatomy(misfit, field.warped, field.moving.n_foreground)
            how: dict[str, Any] = {"is_own": field.is_own, "local_score": local}
            yield PairScores(maps.moving, shared, maps, terms, parts, **how)


class _Warped(NamedTuple):
    detail: WarpedDetail
    logs: KeptArray
    n_foreground: float
    is_own: bool


class WarpedScorer(Scorer):
    """Without fields: how far block matching still moves each method's warped image."""

    _added: list[_Warped]

    def add(self, registered: Registered, searches: dict) -> ErrorMap | None:
        lattice, store = self._lattice, self._store
        image = registered.warped
        assert image is not None
        warped = MovingImage(self._fixed, image, lattice.grid, lattice, rigid=self._rigid)
        search = warped.estimator
        logs = np.full(lattice.shape, FAR, np.float32)
        if best := search.best():
            logs = softly_logged(distance_moved(best, lattice) / np.float32(search.sizes[0]))
        detail = warp_detail(warped.detail, lattice.still(), lattice, store, with_intensity=True)
        is_own = registered.is_own
        self._added.append(_Warped(detail, store.keep_array(logs), warped.n_foreground, is_own))
        if "error" not in self._wanted:
            return None
        return search.estimate(identity_field(lattice.grid), self._mask, is_own=is_own)

    def scores(self, misfit: PairMisfit) -> Iterator[PairScores]:
        for image in self._added:
            is_shown = whole_row(image.detail.in_foreground).reshape(self._lattice.shape) > 0
            shown = float(misfit.weights[is_shown].sum())
            weights = misfit.weights_within(is_shown, 0) if shown else misfit.weights
            logs = image.logs.load()
            patches = misfit.sums(weights, logs, np.zeros_like(logs))
            terms = MisfitTerms.of_pair(patches, 0, image.detail.fineness**BLUR_POWER)
            shared = _shared_anatomy(misfit, image.detail, image.n_foreground)
            view = misfit.view(image.detail)
            yield PairScores(view, shared, misalignment=terms, shown=shown, is_own=image.is_own)


def charged_for_loss(misalignment: MisfitTerms, shown: float, most_shown: float) -> MisfitTerms:
    """What a warped image has lost, of the anatomy that the fullest one shows, is far off."""
    kept = min(shown / (KEPT * most_shown or 1), 1)
    sizes, logs, distortion = misalignment.patches
    logs = kept * logs + (1 - kept) * FAR * sizes
    patches = np.array([sizes, logs, distortion])
    return replace(misalignment, log_mismatch=logs.sum(keepdims=True), patches=patches)
