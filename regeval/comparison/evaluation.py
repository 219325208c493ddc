"""The record of a measure, and what scoring leaves for the measures: numbers, and no voxels."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from regeval.comparison.record import Signature
from regeval.comparison.request import Case, Request
from regeval.core.overlap import OverlapParts
from regeval.engine.functions import UserFunction
from regeval.engine.rows import IN_MEMORY, Parked, RowStore
from regeval.metrics.labels import Scores
from regeval.models.pooling import Pooled
from regeval.output.thumbnails import Thumbnails
from regeval.output.volumes import Volume
from regeval.scores.convention_check import ProbeSamples
from regeval.scores.group_misfit import MisfitTerms
from regeval.scores.image_stats import ImageStats, similarities
from regeval.scores.outcome import ErrorSummary
from regeval.scores.pair_scorer import LocalScore, Parts
from regeval.scores.residual import Agreement, Residual

LENGTH = "{length}"  # in a unit: millimetres, or voxels for images without orientation metadata
SCORE = "Label-free score"  # what readers call the one that ranks, whichever form the inputs allow
Variables = dict[str, Any]  # as `xarray.Dataset` takes them


@dataclass(frozen=True, eq=False)
class WarpedCase:
    """One pair, or one subject of a group, under one method: what a measure is given.

    Parameters
    ----------
    name
        Of the pair or the subject.
    fixed
        The fixed image. For a group, its template, or else the mean of this method's warped images.
    moving
        The original, on its own grid. All the other arrays lie on the fixed image's.
    warped
        The moving image as the method registered it.
    field
        The pull displacements in voxels, shape `(*grid, ndim)`. A method that was given as warped
        images has none, and no `moving` either.
    mask
        True where a voxel counts: it is in the user's mask, NaN for no method, and `covered`.
    covered
        False where a pair's field leads out of the moving image.
    spacing
        The voxel size along each axis, in mm; ones for arrays that have none.
    """

    name: str
    fixed: np.ndarray
    moving: np.ndarray | None
    warped: np.ndarray
    field: np.ndarray | None
    mask: np.ndarray
    covered: np.ndarray
    spacing: np.ndarray

    @cached_property
    def _similarity(self) -> dict[str, float]:
        return similarities(self.fixed, self.warped, self.mask, self.covered)


class Plan(NamedTuple):
    """The costly `features` that the measures use, and the functions of those that take a case.

    Pictures wait in the store `for_pictures` until it is known which cases the page will show.
    """

    features: frozenset[str]
    case_measures: Mapping[str, Callable[[WarpedCase], float] | UserFunction]
    for_pictures: RowStore = IN_MEMORY
    keeps_details: bool = False  # of pairs that share their fixed image, and so are a group too
    keeps_volumes: bool = False  # of every case, for the viewer


class CaseError(NamedTuple):
    """The estimated error over the mask, the least that can be told from zero, and by label the
    error in the fixed image's structures, if the plan asks for that."""

    summary: ErrorSummary
    resolution: float
    structures: Mapping[int, ErrorSummary]


@dataclass(frozen=True, eq=False)
class CaseResult:
    """Of one method on one case. `values` are those of the plan's `case_measures`."""

    is_identity: bool = False
    thumbnails: Thumbnails | Parked | None = None
    samples: ProbeSamples | None = None
    signature: Signature | None = None
    mask_signature: float = 0
    volume: Volume | Parked | None = None
    values: Mapping[str, float] = field(default_factory=dict)
    folded_share: float = np.nan
    sdlogj: float = np.nan
    residual: Residual | None = None
    coverage: float = np.nan
    # Of a subject of a group.
    image_stats: ImageStats | None = None
    # Of a pair.
    misfit: MisfitTerms | None = None
    misregistration: Parts | None = None
    misalignment: MisfitTerms | None = None
    local_score: LocalScore | None = None
    shown: float = np.nan
    shared_anatomy: float = np.nan
    is_own: bool = False  # whether the field comes from regeval's own search
    error: CaseError | None = None
    structures: Mapping[int, Scores] = field(default_factory=dict)
    landmark_errors: np.ndarray | None = None
    region_misfit: Mapping[int, float] = field(default_factory=dict)

    def set_aside(self, plan: Plan) -> "CaseResult":
        """With its pictures out of memory, and without a volume that only an earlier run needed."""
        park = plan.for_pictures.park
        volume = park(self.volume) if plan.keeps_volumes else None
        return replace(self, thumbnails=park(self.thumbnails), volume=volume)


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

    `scales`, and the `scenes` and `fixed_volumes` that cases are shown against, are by pair; or
    else of the group, and by method. `members` has each subject's component, and `modelled` the
    indices of those that the texture models are built on. The `baseline` is of the cases as they
    lie, without registration.
    """

    request: Request
    methods: dict[str, MethodResult]
    scales: list[float]
    scenes: list[str | Parked]
    fixed_volumes: list[Any]
    is_masked: bool
    members: np.ndarray
    modelled: Sequence[int] = ()
    n_voxels: int = 0
    pairs_with_nan: list[str] = field(default_factory=list)
    baseline: "Evaluation | None" = None

    def with_baseline(self, result: MethodResult, cases: Sequence[Case]) -> "Evaluation":
        """It goes by the first method's name, whose originals it has."""
        first = self.request.methods[0]
        request = replace(self.request, cases=list(cases), failures={first: {}})
        return replace(self, baseline=replace(self, request=request, methods={first: result}))

    def by_case(self, value_of: Callable[[Any], object]) -> list[list]:
        """Of each `CaseResult`: by method, and then by case."""
        return [list(map(value_of, method.cases)) for method in self.methods.values()]

    @property
    def from_own_search(self) -> np.ndarray:
        """By method: whether most of its fields come from regeval's own search."""
        return np.mean(self.by_case(lambda case: case.is_own), axis=1) > 0.5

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


def arrow_for(higher_is_better: bool | None) -> str:
    """For the end of a heading."""
    return {True: " ↑", False: " ↓", None: ""}[higher_is_better]


def length_text(length: float, resolution: float = 0) -> str:
    """What is too small to be measured is not called zero.

    >>> length_text(12.34), length_text(0.0123), length_text(0.1, resolution=0.25), length_text(0)
    ('12.3', '0.012', '< 0.25', 'below resolution')
    """
    if length < resolution:
        return f"< {length_text(resolution)}"
    return f"{length:.1f}" if length >= 1 else f"{length:.2g}" if length else "below resolution"


@dataclass(frozen=True)
class Measure:
    """The results, tables, JSON and page all follow these records, which `registry.py` lists.

    Attributes
    ----------
    name, long_name, unit, higher_is_better
        Of its variable along `registration`. Headings have the `short_name`, if there is one. Of a
        user's own measure it is not known which way is better.
    needs
        What the request must provide: "group" or "pairs", "fields" of every method or else
        "warped", "labels", "landmarks", "regions", "diagnose", and "structures" of the fixed
        images whose error is wanted.
    of_case, compute
        Either a function of one warped case, whose mean is the method's value; or one that makes
        the measure's variables from the whole evaluation.
    features
        What `compute` reads, of the things that take time: "texture", "context", "misfit",
        "misregistration", "misalignment", "residual", "error" and "structure_error". With
        "originals", a case has its moving image and its field.
    role
        A "score" is ranked, and gets a table. An "equivalent" one ranks as another does, and gets
        none. What stands "beside" the scores is shown by its mean, and a "diagnostic" only by case.
    by_case
        Its variable along the cases too, if it has one. With `of_case` it is NAME_by_case.
    parts
        Variables to show with it.
    error, caution, form
        What its standard error reflects, how it can be fooled, and the format of a case's value.
    resolution
        For a length, the variable that has the least that can be told from zero.
    is_extra
        Whether it is shown only on request, unless it ranks.
    """

    name: str
    long_name: str
    unit: str = ""
    higher_is_better: bool | None = False
    needs: tuple[str, ...] = ()
    of_case: Callable[[WarpedCase], float] | UserFunction | None = None
    compute: Callable[[Evaluation, "Measure"], Variables] | None = None
    features: tuple[str, ...] = ()
    role: Literal["score", "equivalent", "beside", "diagnostic"] = "score"
    by_case: str = ""
    parts: tuple[str, ...] = ()
    short_name: str = ""
    error: str = "across cases"
    caution: str = ""
    form: str = "{:.3f}"
    resolution: str = ""
    is_extra: bool = False

    @property
    def case_name(self) -> str:
        return self.by_case or (f"{self.name}_by_case" if self.of_case else "")

    @property
    def title(self) -> str:
        return self.short_name or self.long_name[:1].upper() + self.long_name[1:]

    @property
    def in_prose(self) -> str:
        return f"the {SCORE.lower()}" if self.short_name == SCORE else self.long_name

    @property
    def arrow(self) -> str:
        return arrow_for(self.higher_is_better)

    @property
    def better(self) -> str:
        return "higher" if self.higher_is_better else "lower"

    @property
    def is_ranked(self) -> bool:
        return self.role in ("score", "equivalent")

    @property
    def truth(self) -> str:
        """The ground truth that it uses, if any: "labels" or "landmarks"."""
        return next((need for need in self.needs if need in ("labels", "landmarks")), "")

    @property
    def prefix(self) -> str:
        """Of its differences and standings. Those of the label-free score that ranks have none."""
        return f"{self.name}_" if self.truth else ""

    def text(self, value: float, resolution: float = 0) -> str:
        if math.isnan(value):
            return "-"
        if abs(value) >= 1000:
            return f"{value:,.0f}" if abs(value) < 1e7 else f"{value:.2g}"
        return length_text(value, resolution) if self.resolution else self.form.format(value)
