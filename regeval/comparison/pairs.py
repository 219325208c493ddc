"""All the pairs of a request, each in a task of its own."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed

from regeval.comparison.case import without_failures
from regeval.comparison.evaluation import CaseResult, Evaluation, MethodResult, Plan
from regeval.comparison.pair import PairFiles, ScoredPair, error_levels, score_pair
from regeval.comparison.prepare import Fixed, FixedFiles, prepare_fixed
from regeval.comparison.reader import TaskFiles, files_of_cases
from regeval.comparison.request import Options, Request
from regeval.comparison.resuming import ResumedTasks
from regeval.engine.rows import Parked, Row, RowStore, row_store
from regeval.engine.tasks import compute, task, task_for
from regeval.errors import InputError
from regeval.scores.pair_scorer import charged_for_loss
from regeval.scores.residual import Agreement, Patches, agreement_of

LEAST_GROUP = 3  # pairs of one fixed image, to be taken as a group with its template


class _Pair(NamedTuple):
    """A scored pair, whose details and pictures wait in stores. The lists go by method."""

    failures: dict[str, InputError]
    results: Sequence[CaseResult] = ()
    details: Sequence[Row] = ()
    scale: float = np.nan
    scene: str | Parked = ""
    has_nan: bool = False


class _FreshTasks:
    """The tasks of a run without a cache. `ResumedTasks` has the same methods."""

    def __init__(self, plan: Plan, options: Options) -> None:
        self._plan = plan
        self._options = options

    def fixed(self, found: TaskFiles, files: FixedFiles) -> Delayed:
        how = {"files": files, "plan": self._plan, "options": self._options}
        return task_for(files.image.source, prepare_fixed, found.files, **how)

    def pair(self, found: TaskFiles, fixed: Delayed, pair: PairFiles) -> Delayed:
        how = {"pair": pair, "methods": pair.methods}
        return task_for(f"pair {pair.name}", score_pair, found.files, fixed, **how)


def score_pairs(request: Request, plan: Plan) -> Evaluation:
    """Score every pair with `score_pair`. A file is read once, however many pairs have it."""
    fixed_files = {case.fixed: TaskFiles() for case in request.cases if case.fixed}
    references = {fixed: FixedFiles.of(fixed, found) for fixed, found in fixed_files.items()}
    case_files = files_of_cases(request.cases, list(fixed_files.values()))
    plan = plan._replace(keeps_details=len(fixed_files) == 1 and "residual" in plan.features)
    is_group = plan.keeps_details and len(request.cases) >= LEAST_GROUP
    levels = error_levels(request)

    options = request.options
    tasks = ResumedTasks(plan, options, levels) if options.cache else _FreshTasks(plan, options)
    prepared: dict[Any, Delayed] = {
        fixed: tasks.fixed(found, references[fixed]) for fixed, found in fixed_files.items()
    }
    n_results = len(request.cases) * len(request.methods)
    with row_store(plan.keeps_details * request.reference.grid.size * n_results) as store:
        set_aside = partial(_set_aside, order=request.methods, plan=plan, for_details=store)
        pairs: list[Any] = []
        for case, found in zip(request.cases, case_files, strict=True):
            files = PairFiles(case.name, found.methods, case.landmarks, levels)
            scored = tasks.pair(found, prepared[case.fixed], files)
            is_finished = isinstance(scored, ScoredPair)
            pairs.append(set_aside(scored) if is_finished else task(set_aside, scored))

        unfinished = [index for index, pair in enumerate(pairs) if isinstance(pair, Delayed)]
        template = list(prepared.values()) if is_group else []
        computed = compute([*(pairs[index] for index in unfinished), *template], "Pairs")
        for index, pair in zip(unfinished, computed, strict=False):
            pairs[index] = pair

        request, kept = without_failures(request, [pair.failures for pair in pairs])
        pairs = [pairs[index] for index in kept]
        agreements: Sequence[Agreement | None] = [None] * len(request.methods)
        if is_group and len(pairs) >= LEAST_GROUP:
            agreements = _agreements(computed[-1], pairs)
    return _evaluation(request, pairs, agreements)


def _set_aside(scored: Any, *, order: list[str], plan: Plan, for_details: RowStore) -> _Pair:
    """Moves what is large out of memory, and charges each warped image for what it has lost."""
    if scored.failures:
        return _Pair(scored.failures)
    scores = [scored.scores[method] for method in order]
    most_shown = max(result.shown for result, _ in scores)
    park = plan.for_pictures.park
    results = []
    for result, _ in scores:
        terms = result.misalignment
        misalignment = terms and charged_for_loss(terms, result.shown, most_shown)
        results.append(
            replace(result, misalignment=misalignment, thumbnails=park(result.thumbnails))
        )
    details = [for_details.keep(detail) for _, detail in scores if detail is not None]
    shared = scored.terms
    return _Pair({}, results, details, shared.scale, park(shared.scene), shared.has_nan)


def _agreements(fixed: Fixed, pairs: list[_Pair]) -> list[Agreement]:
    """Pairs of one fixed image are a group too, which may lie off that template as a whole."""
    is_nan = ~np.isfinite(fixed.image)
    misfit = fixed.misfit(is_nan, ~is_nan)
    shared = np.zeros(len(pairs), int), Patches.of(fixed.lattice, misfit.weights), misfit.weights
    by_method = zip(*(pair.details for pair in pairs), strict=True)
    return [agreement_of(details, *shared, misfit.fixed.detail) for details in by_method]


def _evaluation(
    request: Request, pairs: list[_Pair], agreements: Sequence[Agreement | None]
) -> Evaluation:
    methods = {
        method: MethodResult([pair.results[index] for pair in pairs], agreements[index])
        for index, method in enumerate(request.methods)
    }
    return Evaluation(
        request,
        methods,
        scales=[pair.scale for pair in pairs],
        scenes=[pair.scene for pair in pairs],
        is_masked=request.reference.mask is not None,
        members=np.zeros(len(pairs), int),
        pairs_with_nan=[
            name for name, pair in zip(request.case_names, pairs, strict=True) if pair.has_nan
        ],
    )
