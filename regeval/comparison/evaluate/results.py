"""What an evaluation is asked for, and what it leaves for the measures: numbers, and no voxels."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from regeval.comparison.inputs.record import Signature
from regeval.comparison.request import Request
from regeval.core.grid import Grid
from regeval.engine.rows import IN_MEMORY, Parked, RowStore
from regeval.io.thumbnails.camera import Thumbnails
from regeval.measures.agreement import Agreement
from regeval.measures.convention_check import Samples
from regeval.measures.error.result import ErrorSummary
from regeval.measures.image_stats import ImageStats
from regeval.measures.misfit.group import MisfitTerms
from regeval.measures.misregistration import Parts
from regeval.measures.overlap import OverlapParts
from regeval.measures.pair_truth import Scores
from regeval.measures.residual import Residual
from regeval.measures.similarity import similarities
from regeval.models.pooling import Pooled


@dataclass(frozen=True, eq=False)
class WarpedCase:
    """One case under one method, as arrays on the `grid`, for a measure to work on.

    The voxels that are `counted` lie in the mask, are NaN for no method, and in a pair are covered
    by the moving image. `fixed` is a pair's fixed image, or a group's template if it has one. The
    `field` is there if the measure needs it.
    """

    grid: Grid
    image: np.ndarray
    counted: np.ndarray
    fixed: np.ndarray | None
    field: np.ndarray | None

    @cached_property
    def similarity(self) -> dict[str, float]:
        assert self.fixed is not None
        return similarities(self.fixed, self.image, self.counted)


class Plan(NamedTuple):
    """The costly `features` that the measures use, and the functions of those that take a case.

    Pictures wait in the store `for_pictures` until it is known which cases the page will show.
    """

    features: frozenset[str]
    case_measures: Mapping[str, Callable[[WarpedCase], float]]
    for_pictures: RowStore = IN_MEMORY


class CaseError(NamedTuple):
    """Without an estimate, there is a `reason`."""

    summary: ErrorSummary
    resolution: float
    reason: str

    @property
    def in_resolutions(self) -> float:
        return self.summary.error / self.resolution


@dataclass(frozen=True, eq=False)
class CaseResult:
    """Of one method on one case. `values` are those of the plan's `case_measures`."""

    is_identity: bool = False
    thumbnails: Thumbnails | Parked | None = None
    samples: Samples | None = None
    signature: Signature | None = None
    values: Mapping[str, float] = field(default_factory=dict)
    folded_share: float = np.nan
    residual: Residual | None = None
    coverage: float = np.nan
    # Of a subject of a group.
    image_stats: ImageStats | None = None
    # Of a pair.
    misfit: MisfitTerms | None = None
    misregistration: Parts | None = None
    misalignment: MisfitTerms | None = None
    shown: float = np.nan
    shared_anatomy: float = np.nan
    error: CaseError | None = None
    structures: Mapping[int, Scores] = field(default_factory=dict)
    landmark_errors: np.ndarray | None = None
    region_misfit: Mapping[int, float] = field(default_factory=dict)

    @property
    def dice(self) -> np.ndarray:
        return np.array([dice for dice, _, _ in self.structures.values()])


@dataclass(frozen=True, eq=False)
class MethodResult:
    """`agreement` is of cases that share a grid. The rest is of a group as a whole.

    The inner products of `texture` and `context` are of the modelled subjects. `distances` has each
    subject's from the mean of the others, and `transfers` are the `transfer_sums` of the landmarks.
    """

    cases: list[CaseResult]
    agreement: Agreement | None = None
    texture: Pooled | None = None
    context: np.ndarray | None = None
    misfit: MisfitTerms | None = None
    overlap: OverlapParts | None = None
    distances: np.ndarray | None = None
    transfers: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Its `request` is without the cases on which a method has turned out to have failed.

    `scales` and `scenes`, the pictures that cases are shown against, are by pair; or else of the
    group, and by method. `members` has each subject's component, and `modelled` the indices of
    those that the texture models are built on.
    """

    request: Request
    methods: dict[str, MethodResult]
    scales: list[float]
    scenes: list[str | Parked]
    is_masked: bool
    members: np.ndarray
    modelled: Sequence[int] = ()
    n_voxels: int = 0
    pairs_with_nan: list[str] = field(default_factory=list)

    def by_case(self, value_of: Callable[[Any], object]) -> list[list]:
        """Of each `CaseResult`: by method, and then by case."""
        return [list(map(value_of, method.cases)) for method in self.methods.values()]

    @property
    def modelled_members(self) -> np.ndarray:
        return self.members[list(self.modelled)]

    @property
    def modelled_names(self) -> list[str]:
        return [self.request.cases[index].name for index in self.modelled]

    def products(self, *, of_context: bool = False) -> list[np.ndarray]:
        """Each method's N x N inner products of its registered images, or of their context."""
        methods = self.methods.values()
        if of_context:
            return [method.context for method in methods if method.context is not None]
        normalise = self.request.options.specificity.normalise
        return [method.texture.gram.products(normalise) for method in methods if method.texture]
