"""The one pass over the subjects, from files to a few small matrices for each registration."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from regeval.comparison.lineup import Lineup, Registration
from regeval.comparison.pooling import Pooled, pool
from regeval.comparison.signs import Voxels
from regeval.comparison.visit import Input, Inputs, Plan, Summary, Trace, summarise_again, visit
from regeval.core.grid import Grid
from regeval.core.group import Group
from regeval.engine.deferred import Deferred, deferred, load
from regeval.engine.rows import KeptArray, RowStore, row_store
from regeval.engine.tasks import compute, task
from regeval.errors import InputError
from regeval.measures.label_sums import fuzzy_sums, hard_sums_of_rows
from regeval.measures.overlap import OverlapParts
from regeval.models.context import (
    Lattice,
    Matches,
    context_products,
    head_radius,
    natural_scale,
    subjects_for_scale,
)
from regeval.models.gram import without_missing

BYTES_A_VOXEL = 8  # of the rows that a method leaves of a subject, roughly


@dataclass(frozen=True)
class Wanted:
    """Which findings to gather. `scale` is the robust score's, if the user has set it."""

    plain: bool = True
    robust: bool = False
    diagnosis: bool = False
    complexity: bool = False
    scale: float | None = None


@dataclass(frozen=True, eq=False)
class Findings:
    """Of one registration. `signs` are means over the subjects, and `coverage` is each one's."""

    images: Pooled | None
    context: np.ndarray | None
    coverage: np.ndarray | None
    overlap: OverlapParts | None
    signs: dict[str, float]


@dataclass(frozen=True, eq=False)
class Survey:
    findings: dict[str, Findings]
    n_voxels: int
    scale: float | None

    def label_ids(self) -> dict[str, set]:
        """The labels that each method with labels has kept."""
        parts = {name: own.overlap for name, own in self.findings.items()}
        return {name: set(own.label_names.tolist()) for name, own in parts.items() if own}


def _files_by_subject(lineup: Lineup) -> tuple[list[list[Any]], list[list[Inputs]]]:
    """Each subject's distinct files, and which of them each method uses."""
    files: list[list[Any]] = [[] for _ in lineup.subjects]

    def entry(group: Group, index: int) -> Input:
        subject = group[index]
        known = [id(data) for data in files[index]]
        place = known.index(id(subject.data)) if id(subject.data) in known else len(known)
        if place == len(known):
            files[index].append(subject.data)
        return Input(place, subject.grid, subject.source, group.channels)

    def inputs(one: Registration, index: int) -> Inputs:
        labels = None if one.labels is None else entry(one.labels, index)
        field = None if one.fields is None else entry(one.fields, index)
        return Inputs(entry(one.images, index), labels, field)

    methods = [[inputs(one, i) for one in lineup.registrations.values()] for i in range(len(files))]
    readers = iter(deferred([data for own in files for data in own]))
    return [[next(readers) for _ in own] for own in files], methods


def _measure_head(
    stored: np.ndarray | Deferred, *, grid: Grid, source: str, store: RowStore
) -> tuple[float, KeptArray]:
    image = load(stored)
    return head_radius(image, grid, source), store.keep_array(image)


def _find_scale(
    originals: Group, files: list[list[Any]], methods: list[list[Inputs]], store: RowStore
) -> float:
    """The scale must be known before any visit. The originals that are read for it are kept, and
    take their files' places."""
    sample = {index: methods[index][0].image for index in subjects_for_scale(originals)}
    tasks = [
        task(_measure_head, files[index][own.place], grid=own.grid, source=own.source, store=store)
        for index, own in sample.items()
    ]
    radii = []
    for (index, own), (radius, kept) in zip(sample.items(), compute(tasks, "Scale"), strict=True):
        files[index][own.place] = kept
        radii.append(radius)
    return natural_scale(radii, originals)


def _as_task(value: object) -> Any:
    """Sent to a cluster once, however many tasks take it, and not searched for lazy parts."""
    return task(lambda: value)


def _check_lattice(plan: Plan) -> None:
    if plan.lattice and not plan.counted()[plan.lattice.spans].any():
        cause = "the mask is" if plan.missing is None else "the voxels that are not NaN are"
        raise InputError(f"{cause} too small for a scale of {plan.lattice.scale:.3g} mm")


def _without_nan(lineup: Lineup, plan: Plan, traces: list[list[Trace]]) -> Plan:
    """A voxel that is NaN for one method, or one subject, is left out for all."""
    gaps: dict[str, np.ndarray] = {}
    for (name, one), own in zip(lineup.registrations.items(), traces, strict=True):
        method = f" in {name}" if len(traces) > 1 else ""
        for source, trace in zip(one.images.sources, own, strict=True):
            if trace.missing is not None:
                gaps[source + method] = trace.missing | gaps.get(source + method, 0)
    if not gaps:
        return plan
    counted = plan.layout.image(without_missing(plan.voxels.counted.ravel(), gaps), plan.grid.shape)
    bits = np.bitwise_or.reduce(list(gaps.values()))
    holes = [trace.unmapped for own in traces for trace in own if trace.unmapped]
    unmapped = [np.logical_or.reduce(flags) for flags in zip(*holes, strict=True)]
    return replace(
        plan,
        voxels=Voxels.of(counted, plan.grid, plan.layout),
        missing=np.unpackbits(bits, count=plan.grid.size).view(bool),
        unmapped=Matches(*unmapped) if holes else None,
    )


def _overlap(labels: Group, traces: Sequence[Trace], plan: Plan) -> OverlapParts:
    rows: list[Any] = [trace.labels for trace in traces]
    is_masked = not plan.voxels.counted.all()
    if labels.channels is None:
        sums = hard_sums_of_rows(rows, plan.voxels.counted.ravel() if is_masked else None)
    else:
        counted = np.ascontiguousarray(plan.counted())
        sums = fuzzy_sums([row.within(counted) for row in rows], plan.grid.size)
    gradients = [own.gradients for own in _summaries(traces) if own.gradients]
    return OverlapParts.of(sums, gradients, labels, labels.channels is not None, is_masked)


def _summaries(traces: Sequence[Trace]) -> list[Summary]:
    return [trace.summary for trace in traces if trace.summary]


def _signs(one: Registration, summaries: Sequence[Summary], plan: Plan) -> dict[str, float]:
    sharpness, foreground_share = np.mean([own.look for own in summaries if own.look], axis=0)
    n_known = plan.grid.size - (0 if plan.missing is None else np.count_nonzero(plan.missing))
    n_folded = np.mean([own.n_folded for own in summaries])
    return {
        "sharpness": sharpness,
        "foreground_share": foreground_share,
        "folded_share": np.nan if one.fields is None else float(n_folded / n_known),
    }


def _findings(one: Registration, traces: Sequence[Trace], plan: Plan, lineup: Lineup) -> Findings:
    summaries = _summaries(traces)
    images = context = coverage = None
    if plan.keeps_images:
        rows = [trace.image for trace in traces if trace.image is not None]
        means = np.array([own.mean for own in summaries])
        deviations = np.array([own.deviation for own in summaries]) if plan.diagnoses else None
        has_regions = plan.diagnoses and lineup.regions is not None
        regions = plan.layout.row(np.asarray(lineup.regions)) if has_regions else None
        images = pool(rows, means, deviations, plan.voxels.counted.ravel(), regions)
    if plan.lattice:
        surroundings = [own.surroundings for own in summaries if own.surroundings]
        context = context_products(surroundings)
        coverage = np.array([own.coverage for own in surroundings])
    overlap = None if one.labels is None else _overlap(one.labels, traces, plan)
    signs = _signs(one, summaries, plan) if plan.diagnoses else {}
    return Findings(images, context, coverage, overlap, signs)


def survey(lineup: Lineup, wanted: Wanted) -> Survey:
    """Read every file once, and reduce each registration to its findings."""
    grid = lineup.grid
    registrations = lineup.registrations
    files, methods = _files_by_subject(lineup)
    n_bytes = BYTES_A_VOXEL * grid.size * len(files) * len(registrations)
    with row_store(n_bytes) as store:
        scale = wanted.scale if wanted.robust else None
        if wanted.robust and scale is None:
            scale = _find_scale(next(iter(registrations.values())).images, files, methods, store)
        counted = np.ones(grid.shape, bool) if lineup.mask is None else lineup.mask
        plan = Plan(
            grid,
            lineup.layout,
            store,
            Voxels.of(counted, grid, lineup.layout),
            lattice=None if scale is None else Lattice(grid, scale),
            keeps_images=wanted.plain,
            diagnoses=wanted.diagnosis,
            weighs_by_complexity=wanted.complexity,
        )
        _check_lattice(plan)
        shared = _as_task(plan)
        visits = [
            task(visit, own, shared, methods=used) for own, used in zip(files, methods, strict=True)
        ]
        traces = [list(own) for own in zip(*compute(visits, "Subjects"), strict=True)]

        plan = _without_nan(lineup, plan, traces)
        if plan.missing is not None:
            _check_lattice(plan)
            shared = _as_task(plan)
            again = [[task(summarise_again, shared, trace=one) for one in own] for own in traces]
            traces = compute(again)
        findings = {
            name: _findings(one, own, plan, lineup)
            for (name, one), own in zip(registrations.items(), traces, strict=True)
        }
    return Survey(findings, int(np.count_nonzero(plan.voxels.counted)), scale)
