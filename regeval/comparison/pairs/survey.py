"""The one pass over the pairs, from files to a few numbers for each method."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from regeval.comparison.agreement import Agreement, agreement_of
from regeval.comparison.attendance import Failures
from regeval.comparison.pairs.lineup import Pair, PairLineup
from regeval.comparison.pairs.target import Target, frame_of, target_of
from regeval.comparison.pairs.visit import Inputs, Outcome, Visited, visit_pair
from regeval.comparison.reader import enlisted, read_in_their_tasks
from regeval.engine.rows import row_store, whole_row
from regeval.engine.tasks import compute, task
from regeval.errors import InputError
from regeval.measures.misfit import counted_points, weights_of
from regeval.measures.misreading import MOST_SUBJECTS, Probe, misreadings
from regeval.measures.residual import Patches

LEAST_GROUP = 3  # pairs of one fixed image, to be taken as a group with its template


@dataclass(frozen=True, eq=False)
class PairSurvey:
    """Of the pairs on which no method failed. `outcomes` are by method, and then by pair."""

    pairs: list[Pair]
    visits: list[Visited]
    outcomes: dict[str, list[Outcome]]
    failures: Failures
    agreements: dict[str, Agreement]

    def misreadings(self) -> list[str]:
        return [
            caution
            for name, own in self.outcomes.items()
            if (samples := [one.samples for one in own if one.samples])
            for caution in misreadings(samples, f"the transforms of {name}")
        ]


class _Work(NamedTuple):
    """A task's files, and its settings, which say what each file is."""

    files: list[Any]
    settings: dict[str, Any]


def _target_key(pair: Pair) -> tuple[int, ...]:
    return id(pair.fixed), id(pair.mask), id(pair.labels and pair.labels.fixed)


def _target_work(pair: Pair) -> _Work:
    files: list[Any] = []
    settings = {
        "fixed": enlisted(files, pair.fixed),
        "labels": pair.labels and enlisted(files, pair.labels.fixed),
        "mask": pair.mask and enlisted(files, pair.mask),
    }
    return _Work(files, settings)


def _pair_work(pair: Pair, is_probed_thoroughly: bool) -> _Work:
    files: list[Any] = []
    frame = frame_of(pair.fixed.grid)
    methods = []
    for name, between in pair.fields.items():
        placed = pair.moving.placed_by(between.tool)
        probe = Probe.of(between.field, placed, between.field.grid, is_probed_thoroughly)
        inputs = Inputs(
            method=name if len(pair.fields) > 1 else "",
            moving=enlisted(files, between.seen_from(frame, pair.moving)),
            labels=pair.labels and enlisted(files, between.seen_from(frame, pair.labels.moving)),
            field=enlisted(files, between.field),
            probe=probe if probe.rivals else None,
            for_probe=placed.grid,
        )
        methods.append(inputs)
    return _Work(files, {"methods": methods, "landmarks": pair.landmarks})


def _agreements(target: Target, outcomes: dict[str, list[Outcome]]) -> dict[str, Agreement]:
    lattice = target.lattice
    is_masked = target.inside is not None
    counted = np.ones(lattice.grid.shape, bool) if target.inside is None else target.inside
    points, _ = counted_points(lattice, counted, None)
    weights = weights_of([target.match], lattice, points, is_masked)
    patches = Patches.of(lattice, weights)
    template = whole_row(target.match.detail).reshape(lattice.shape)
    found = {}
    for name, own in outcomes.items():
        details = [one.detail for one in own if one.detail is not None]
        found[name] = agreement_of(details, np.zeros(len(own), int), patches, weights, template)
    return found


def _without_failures(
    lineup: PairLineup, visits: list[Visited]
) -> tuple[list[Pair], list[Visited], Failures]:
    failures = {name: dict(own) for name, own in lineup.failures.items()}
    kept = []
    for index, (pair, visited) in enumerate(zip(lineup.pairs, visits, strict=True)):
        for name, outcome in zip(pair.fields, visited.outcomes, strict=True):
            if isinstance(outcome, InputError):
                failures[name][pair.name] = str(outcome)
        if all(isinstance(own, Outcome) for own in visited.outcomes):
            kept.append(index)
    if not kept:
        first = next(cause for own in failures.values() for cause in own.values())
        raise InputError(f"on every pair some method failed: {first}")
    return [lineup.pairs[i] for i in kept], [visits[i] for i in kept], failures


def survey_pairs(
    lineup: PairLineup, scale: float | None, *, pictures: bool, skip_failed: bool
) -> PairSurvey:
    """Read every file once, however many pairs and methods have it."""
    pairs = lineup.pairs
    names = list(lineup.failures)
    thorough = sorted(own.name for own in pairs)[:: math.ceil(len(pairs) / MOST_SUBJECTS)]
    for_targets = {_target_key(own): _target_work(own) for own in pairs}
    for_pairs = [_pair_work(own, own.name in thorough) for own in pairs]
    files = iter(read_in_their_tasks([own.files for own in (*for_targets.values(), *for_pairs)]))
    n_pictured = (len(pairs), len(names)) if pictures else None
    targets = {
        key: task(target_of, next(files), scale=scale, n_pictured=n_pictured, **own.settings)
        for key, own in for_targets.items()
    }
    has_template = len(targets) == 1 and len(pairs) >= LEAST_GROUP
    n_bytes = has_template * pairs[0].fixed.grid.size * len(pairs) * len(names)
    with row_store(n_bytes) as store:
        shared = {"skips_failures": skip_failed, "for_details": store if has_template else None}
        tasks = [
            task(visit_pair, next(files), targets[_target_key(pair)], **own.settings, **shared)
            for pair, own in zip(pairs, for_pairs, strict=True)
        ]
        found = compute([*tasks, *targets.values()] if has_template else tasks, "Pairs")
        kept, visits, failures = _without_failures(lineup, found[: len(tasks)])
        outcomes: dict[str, Any] = {
            name: [own.outcomes[method] for own in visits] for method, name in enumerate(names)
        }
        is_a_group = has_template and len(kept) >= LEAST_GROUP
        agreements = _agreements(found[-1], outcomes) if is_a_group else {}
    return PairSurvey(kept, visits, outcomes, failures, agreements)
