"""The one pass over the subjects, from files to a few small matrices for each registration."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from regeval.comparison.agreement import Agreement, agreement_of
from regeval.comparison.attendance import Failures
from regeval.comparison.groundwork import files_by_subject, find_mask, find_scale, find_template
from regeval.comparison.lineup import Lineup, Registration
from regeval.comparison.pictures import Camera, Pictures, camera_for
from regeval.comparison.pooling import Pooled, pool
from regeval.comparison.signs import Voxels
from regeval.comparison.visit import (
    Carrier,
    Plan,
    Summary,
    Trace,
    summarise_again,
    visit,
)
from regeval.core.grid import Grid
from regeval.core.group import Group
from regeval.engine.rows import RowStore, row_store, whole_row
from regeval.engine.tasks import compute, sent_once, task
from regeval.errors import InputError
from regeval.measures.label_sums import fuzzy_sums, hard_sums_of_rows
from regeval.measures.misfit import Fit, counted_points, fit_of, weights_of
from regeval.measures.misreading import against_the_tools_own, misreadings
from regeval.measures.mixture import component_of
from regeval.measures.overlap import OverlapParts
from regeval.measures.residual import Patches
from regeval.measures.transfer import transfer_errors
from regeval.models.context import (
    Lattice,
    Matches,
    context_products,
    scale_of_grid,
)
from regeval.models.detail import FineLattice, match_on_the_grid
from regeval.models.gram import check_images, without_missing
from regeval.warps.smoothing import cell_sums

BYTES_A_VOXEL = 8  # of the rows that a method leaves of a subject, roughly


@dataclass(frozen=True)
class Wanted:
    """Which findings to gather. `scale` is the robust score's, if the user has set it."""

    plain: bool = True
    robust: bool = False
    misfit: bool = False
    diagnosis: bool = False
    quality: bool = False
    pictures: bool = False
    complexity: bool = False
    scale: float | None = None
    normalise: bool = True
    skip_failed: bool = False
    components: int | np.ndarray = 1


class Checks(NamedTuple):
    """For quality control, of each subject."""

    agreement: Agreement
    folded_shares: np.ndarray
    are_still: list[bool]
    pictures: list[Pictures | None]


@dataclass(frozen=True, eq=False)
class Findings:
    """Of one registration. `signs` are means over the subjects, and `coverage` is each one's."""

    images: Pooled | None
    context: np.ndarray | None
    coverage: np.ndarray | None
    overlap: OverlapParts | None
    signs: dict[str, float]
    landmark_errors: np.ndarray | None
    fit: Fit | None = None
    checks: Checks | None = None


@dataclass(frozen=True, eq=False)
class Survey:
    """Its `lineup` is without the subjects on which a method has turned out to have failed."""

    lineup: Lineup
    misreadings: list[str]
    findings: dict[str, Findings]
    n_voxels: int
    scale: float | None
    members: np.ndarray
    camera: Camera | None
    template: np.ndarray | None
    mask: np.ndarray | None

    def label_ids(self) -> dict[str, set]:
        """The labels that each method with labels has kept."""
        parts = {name: own.overlap for name, own in self.findings.items()}
        return {name: set(own.label_names.tolist()) for name, own in parts.items() if own}


def _failures(lineup: Lineup, visited: list[list[Trace | InputError]]) -> Failures:
    return {
        name: {
            subject: str(own[method])
            for subject, own in zip(lineup.subjects, visited, strict=True)
            if isinstance(own[method], InputError)
        }
        for method, name in enumerate(lineup.registrations)
    }


def _misreadings(lineup: Lineup, traces: list[list[Trace]]) -> list[str]:
    said = []
    for (name, one), own in zip(lineup.registrations.items(), traces, strict=True):
        samples = [trace.samples for trace in own if trace.samples]
        check = against_the_tools_own if one.warped else misreadings
        said += check(samples, f"the transforms of {name}")
    return said


def _check_lattice(plan: Plan) -> None:
    if plan.lattice and not plan.counted()[plan.lattice.spans].any():
        cause = "the mask is" if plan.missing is None else "the voxels that are not NaN are"
        raise InputError(
            f"{cause} too small for a scale of {plan.lattice.scale:.3g} {plan.grid.unit}"
        )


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


def _folded_shares(one: Registration, summaries: Sequence[Summary], plan: Plan) -> np.ndarray:
    n_known = plan.grid.size - (0 if plan.missing is None else np.count_nonzero(plan.missing))
    return np.array([np.nan if one.fields is None else own.n_folded / n_known for own in summaries])


def _signs(one: Registration, summaries: Sequence[Summary], plan: Plan) -> dict[str, float]:
    sharpness, foreground_share = np.mean([own.look for own in summaries if own.look], axis=0)
    return {
        "sharpness": sharpness,
        "foreground_share": foreground_share,
        "folded_share": float(_folded_shares(one, summaries, plan).mean()),
    }


def _errors_in(
    *, carrier: Carrier, points: np.ndarray, places: np.ndarray, grid: Grid
) -> np.ndarray:
    return transfer_errors(carrier.field.load(), points, places, grid)


def _landmark_errors(traces: Sequence[Trace], lineup: Lineup) -> np.ndarray:
    carriers = [trace.carrier for trace in traces if trace.carrier]
    shared = {"places": np.array([own.places for own in carriers]), "grid": lineup.grid}
    pairs = zip(carriers, lineup.landmarks.values(), strict=True)
    return np.array(compute([task(_errors_in, carrier=c, points=p, **shared) for c, p in pairs]))


def _with_fits(
    findings: dict[str, Findings],
    traces: list[list[Trace]],
    plan: Plan,
    members: np.ndarray,
) -> dict[str, Findings]:
    assert plan.fine_lattice
    counted, known = counted_points(plan.fine_lattice, plan.counted(), plan.missing_voxels())
    shared = {"lattice": plan.fine_lattice, "members": members, "is_masked": plan.is_masked}
    shared |= {"counted": counted, "known": known}
    tasks = [
        task(fit_of, matches=[trace.match for trace in own], coverage=found.coverage, **shared)
        for own, found in zip(traces, findings.values(), strict=True)
    ]
    fits = zip(findings.items(), compute(tasks, "Misfit"), strict=True)
    return {name: replace(found, fit=fit) for (name, found), fit in fits}


def _checks(
    one: Registration,
    traces: Sequence[Trace],
    plan: Plan,
    members: np.ndarray,
    template: np.ndarray | None,
) -> Checks:
    """`template` is its detail."""
    lattice = plan.fine_lattice
    assert lattice
    matches = [trace.match for trace in traces if trace.match]
    counted = cell_sums(plan.counted(), lattice.strides) > 0
    weights = weights_of(matches, lattice, counted, plan.is_masked)
    details = [own.detail for own in matches]
    return Checks(
        agreement_of(details, members, Patches.of(lattice, weights), weights, template),
        _folded_shares(one, _summaries(traces), plan),
        [trace.is_still for trace in traces],
        [trace.pictures for trace in traces],
    )


def _detail_of(template: np.ndarray | None, lattice: FineLattice | None) -> np.ndarray | None:
    if template is None or lattice is None:
        return None
    match = match_on_the_grid(template, lattice, RowStore(None))
    return whole_row(match.detail).reshape(lattice.shape)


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
    labelled = [traces[index] for index in lineup.labelled]
    overlap = None if one.labels is None else _overlap(one.labels, labelled, plan)
    signs = _signs(one, summaries, plan) if plan.diagnoses else {}
    landmark_errors = _landmark_errors(traces, lineup) if lineup.landmarks else None
    return Findings(images, context, coverage, overlap, signs, landmark_errors)


def _checked_components(
    lineup: Lineup, findings: dict[str, Findings], plan: Plan, wanted: Wanted
) -> np.ndarray:
    """Each subject's component, by the first method's images, once all are fit to be scored."""
    members = None
    for one, own in zip(lineup.registrations.values(), findings.values(), strict=True):
        if own.images is None:
            return np.zeros(len(lineup.subjects), int)
        gram = own.images.gram
        sources = one.images.sources
        check_images(gram, sources, wanted.normalise, is_masked=not plan.voxels.counted.all())
        if members is None:
            members = component_of(wanted.components, gram.products(wanted.normalise), sources)
    assert members is not None
    return members


def survey(lineup: Lineup, wanted: Wanted) -> Survey:
    """Read every file once, and reduce each registration to its findings."""
    grid = lineup.grid
    registrations = lineup.registrations
    files, methods = files_by_subject(lineup)
    n_bytes = BYTES_A_VOXEL * grid.size * len(files) * len(registrations)
    with row_store(n_bytes) as store:
        scale = wanted.scale if wanted.robust else None
        if wanted.robust and scale is None:
            scale = find_scale(next(iter(registrations.values())).images, files, methods, store)
        mask = find_mask(lineup, files, methods, store)
        counted = np.ones(grid.shape, bool) if mask is None else mask
        template = find_template(lineup) if wanted.quality else None
        fine_lattice = None
        if wanted.misfit or wanted.quality:
            fine_lattice = FineLattice(grid, scale or scale_of_grid(grid))
        n_pictured = len(files), len(registrations)
        plan = Plan(
            grid,
            lineup.layout,
            store,
            Voxels.of(counted, grid, lineup.layout),
            lattice=None if scale is None else Lattice(grid, scale),
            fine_lattice=fine_lattice,
            keeps_images=wanted.plain,
            diagnoses=wanted.diagnosis,
            weighs_by_complexity=wanted.complexity,
            refuses_blanks=(wanted.plain and wanted.normalise) or wanted.skip_failed,
            skips_failures=wanted.skip_failed,
            is_masked=mask is not None,
            camera=camera_for(grid, template, mask, *n_pictured) if wanted.pictures else None,
        )
        _check_lattice(plan)
        shared = sent_once(plan)
        visits = [
            task(visit, own, shared, methods=used) for own, used in zip(files, methods, strict=True)
        ]
        visited = compute(visits, "Subjects")
        kept = [i for i, own in enumerate(visited) if all(isinstance(one, Trace) for one in own)]
        traces = [[visited[i][method] for i in kept] for method in range(len(registrations))]
        cautions = _misreadings(lineup, traces)
        if len(kept) < len(visited):
            lineup = lineup.without(_failures(lineup, visited))
            if not isinstance(wanted.components, int):
                wanted = replace(wanted, components=wanted.components[kept])

        plan = _without_nan(lineup, plan, traces)
        if plan.missing is not None:
            _check_lattice(plan)
            shared = sent_once(plan)
            again = [[task(summarise_again, shared, trace=one) for one in own] for own in traces]
            traces = compute(again)
        findings = {
            name: _findings(one, own, plan, lineup)
            for (name, one), own in zip(lineup.registrations.items(), traces, strict=True)
        }
        members = _checked_components(lineup, findings, plan, wanted)
        if wanted.misfit:
            findings = _with_fits(findings, traces, plan, members)
        if wanted.quality:
            detail = _detail_of(template, plan.fine_lattice)
            for (name, one), own in zip(lineup.registrations.items(), traces, strict=True):
                checks = _checks(one, own, plan, members, detail)
                findings[name] = replace(findings[name], checks=checks)
    n_voxels = int(np.count_nonzero(plan.voxels.counted))
    return Survey(lineup, cautions, findings, n_voxels, scale, members, plan.camera, template, mask)
