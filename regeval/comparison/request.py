"""What is to be compared, checked and matched. Code that is given a `Request` trusts it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from regeval.core.neighbours import Settings
from regeval.core.overlap import WEIGHTINGS
from regeval.core.texture import check_group_size
from regeval.engine.functions import UserFunction
from regeval.errors import InputError, check_choice, check_positive, check_switch
from regeval.models.mixture import check_components
from regeval.scores.convention_check import Probed
from regeval.stack.grid import Grid
from regeval.stack.group import Subject
from regeval.stack.layout import Layout

Failures = dict[str, dict[str, str]]  # the cause, by method and then by case

SKIP_HINT = "To go on with the other subjects and count this against it, pass --skip-failed"

UNREGISTERED = "unregistered"
BASELINE = f"\0{UNREGISTERED}"  # its key among the methods, which is no name that a user can type

MOST_PICTURED = 300  # cases; beyond that, this many flagged ones at most
VIEWER_MB = 500


@dataclass(frozen=True)
class Options:
    """As `compare` and `compare_pairs` have them. `error_maps` is a folder to write those in."""

    confidence: float = 0.95
    scale: float | None = None
    diagnose: bool = True
    pictures: bool = False
    viewer_mb: float = VIEWER_MB
    skip_failed: bool = False
    unregistered: bool = False
    measures: Mapping[str, UserFunction] = field(default_factory=dict)
    # Of pairs.
    tolerance: float | None = None
    rigid: bool = False
    error_maps: Path | None = None
    cache: Path | None = None
    # Of a group.
    weighting: str = "inverse_volume"
    components: Any = 1
    specificity: Settings = field(default_factory=Settings)

    def checked(self) -> "Options":
        check_choice("weighting", self.weighting, WEIGHTINGS)
        if check_positive("confidence", self.confidence) >= 1:
            raise InputError(f"confidence must be below 1, as in 0.95, not {self.confidence}")
        scale = None if self.scale is None else check_positive("scale", self.scale)
        tolerance = None if self.tolerance is None else check_positive("tolerance", self.tolerance)
        if tolerance and not self.diagnose:
            raise InputError("a tolerance needs diagnose=True")
        rigid = check_switch("rigid", self.rigid)
        if rigid and not self.diagnose:
            raise InputError("rigid=True is for the estimated error, which needs diagnose=True")
        check_switch("unregistered", self.unregistered)
        check_positive("viewer_mb", self.viewer_mb, or_zero=True)
        pictures = bool(self.pictures and self.diagnose)
        return replace(self, scale=scale, tolerance=tolerance, rigid=rigid, pictures=pictures)

    @property
    def viewer_bytes(self) -> float:
        """The budget for the viewer's volumes."""
        return self.pictures * self.viewer_mb * 1e6

    def judges_structures(self, has_moving_labels: bool) -> bool:
        """Each structure costs a local search, which Dice makes needless without a tolerance."""
        return bool(self.tolerance) or not has_moving_labels

    def for_group(self, n_subjects: int) -> "Options":
        specificity = self.specificity.checked(n_subjects)
        replace(specificity, measure="generalisation").checked(n_subjects)
        components = check_components(self.components, n_subjects)
        return replace(self, specificity=specificity, components=components)


class Labels(NamedTuple):
    """One label map. Fuzzy ones have `channels`, which name the labels along their last axis."""

    subject: Subject
    channels: np.ndarray | None


class CaseLandmarks(NamedTuple):
    """Points (K, ndim). A pair's are in each image's voxels; a subject's, as its fields point."""

    moving: np.ndarray
    fixed: np.ndarray | None = None
    sources: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class MethodInput:
    """One method's files for one case.

    With a `field`, the image and the labels are the originals; without, they are registered.
    `warped` is the image as the method's tool warped it, which the `probe` checks the field by.
    The field of a pair `is_own` if it is known to come from regeval's own search.
    """

    image: Subject
    field: Subject | None = None
    labels: Labels | None = None
    warped: Subject | None = None
    probe: Probed | None = None
    is_own: bool = False


@dataclass(frozen=True, eq=False)
class FixedInput:
    """A fixed image, and what lies on its voxels. Pairs that share them share this object."""

    image: Subject
    labels: Labels | None
    mask: Subject | None
    regions: Subject | None

    @property
    def grid(self) -> Grid:
        return self.image.grid


@dataclass(frozen=True, eq=False)
class Case:
    """A subject of a group; or, with a `fixed` image, a pair.

    A pair's `moving` image lies where its file has it, and each method's where its tool put it.
    """

    name: str
    inputs: dict[str, MethodInput]
    landmarks: CaseLandmarks | None = None
    fixed: FixedInput | None = None
    moving: Subject | None = None

    @property
    def has_labels(self) -> bool:
        return any(given.labels for given in self.inputs.values())


class DrawnMask(NamedTuple):
    """A mask in the world of one subject's image, which its fields will carry to the group's."""

    case: int
    inside: np.ndarray
    grid: Grid


@dataclass(frozen=True, eq=False)
class GroupSpace:
    """The grid that a group is registered on, and what lies on it."""

    grid: Grid
    layout: Layout
    mask: np.ndarray | None
    drawn_masks: list[DrawnMask]
    regions: np.ndarray | None
    template: Subject | None


@dataclass(frozen=True, eq=False)
class Request:
    """Every case has an input of every method. Pairs have no `space`.

    `left_out` has the reason for each file, frame or row that was given and is in no case.
    """

    cases: list[Case]
    options: Options
    failures: Failures
    space: GroupSpace | None = None
    label_names: dict[int, str] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)

    @property
    def methods(self) -> list[str]:
        return list(self.failures)

    @property
    def case_dim(self) -> str:
        return "subject" if self.space else "pair"

    @property
    def case_names(self) -> list[str]:
        return [case.name for case in self.cases]

    @property
    def reference(self) -> GroupSpace | FixedInput:
        """The group's space, or the first pair's fixed image."""
        reference = self.space or self.cases[0].fixed
        assert reference
        return reference

    def inputs_of(self, method: str) -> list[MethodInput]:
        return [case.inputs[method] for case in self.cases]

    @property
    def provides(self) -> set[str]:
        """What a measure may need."""
        has_fields = all(given.field for given in self.cases[0].inputs.values())
        has_labels = any(case.has_labels for case in self.cases)
        has_fixed_labels = any(case.fixed and case.fixed.labels for case in self.cases)
        is_provided = {
            "group": self.space is not None,
            "pairs": self.space is None,
            "fields": has_fields,
            "warped": not has_fields,
            "labels": has_labels,
            "structures": has_fixed_labels and self.options.judges_structures(has_labels),
            "landmarks": any(case.landmarks for case in self.cases),
            "regions": self.reference.regions is not None,
            "diagnose": self.options.diagnose,
        }
        return {name for name, is_there in is_provided.items() if is_there}

    @property
    def wants_baseline(self) -> bool:
        """Whether to score the cases as they lie too. A method of that name stands for them."""
        is_possible = self.provides >= {"fields", "diagnose"} and UNREGISTERED not in self.methods
        return self.options.unregistered and is_possible

    def without(self, by_case: Sequence[Mapping[str, str]]) -> "Request":
        """Without the cases on which a method turned out to have failed when its files were read.

        For each case, `by_case` has the cause of each such failure, by method.
        """
        is_kept = np.array([not causes for causes in by_case])
        if is_kept.all():
            return self
        cases = list(compress(self.cases, is_kept))
        failures = {method: dict(causes) for method, causes in self.failures.items()}
        for case, causes in zip(self.cases, by_case, strict=True):
            for method, cause in causes.items():
                failures[method][case.name] = cause
        if self.space is None and not cases:
            first = next(cause for causes in failures.values() for cause in causes.values())
            raise InputError(f"on every pair some method failed: {first}")
        if self.space is None:
            return replace(self, cases=cases, failures=failures)
        check_group_size([f"subject {case.name}" for case in cases])
        options = self.options
        if not isinstance(options.components, int):
            options = replace(options, components=options.components[is_kept])
        options = options.for_group(len(cases))
        return replace(self, cases=_without_lone_truth(cases), options=options, failures=failures)


def _without_lone_truth(cases: list[Case]) -> list[Case]:
    """A group's labels and landmarks are compared between subjects, so two must have them."""
    if sum(case.landmarks is not None for case in cases) < 2:
        cases = [replace(case, landmarks=None) for case in cases]
    if sum(case.has_labels for case in cases) >= 2:
        return cases
    return [
        replace(case, inputs={name: replace(one, labels=None) for name, one in case.inputs.items()})
        for case in cases
    ]
