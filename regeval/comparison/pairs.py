"""All the pairs of a request, each in a task of its own."""

from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
from dask.delayed import Delayed

from regeval.comparison.case import most_cases_at_once
from regeval.comparison.evaluation import Evaluation, MethodResult, Plan
from regeval.comparison.pair import MethodScores, PairFiles, ScoredPair, error_levels, score_pair
from regeval.comparison.prepare import Fixed, FixedFiles, prepare_fixed
from regeval.comparison.reader import TaskFiles, files_of_cases
from regeval.comparison.request import BASELINE, Options, Request
from regeval.comparison.resuming import ResumedTasks
from regeval.engine.rows import RowStore, row_store
from regeval.engine.tasks import compute, task, task_for
from regeval.scores.pair_scorer import charged_for_loss
from regeval.scores.residual import Agreement, agreement_of

LEAST_GROUP = 3  # pairs of one fixed image, to be taken as a group with its template


class _FreshTasks:
    """The tasks of one fixed image and its pairs, without a cache. See also `ResumedTasks`."""

    def __init__(self, found: TaskFiles, files: FixedFiles, plan: Plan, options: Options) -> None:
        how = {"files": files, "plan": plan, "options": options}
        self.fixed = task_for(files.image.source, prepare_fixed, found.files, **how)

    def pair(self, found: TaskFiles, pair: PairFiles) -> Delayed:
        how = {"pair": pair, "methods": pair.methods}
        return task_for(f"pair {pair.name}", score_pair, found.files, self.fixed, **how)


def score_pairs(request: Request, plan: Plan) -> Evaluation:
    """Score every pair with `score_pair`. A file is read once, however many pairs have it."""
    most_at_once = most_cases_at_once(request)
    fixed_files = {case.fixed: TaskFiles() for case in request.cases if case.fixed}
    references = {fixed: FixedFiles.of(fixed, found) for fixed, found in fixed_files.items()}
    case_files = files_of_cases(request.cases, list(fixed_files.values()))
    plan = plan._replace(keeps_details=len(fixed_files) == 1 and "residual" in plan.features)
    is_group = plan.keeps_details and len(request.cases) >= LEAST_GROUP
    levels = error_levels(request)

    kind = ResumedTasks if request.options.cache else _FreshTasks
    tasks: dict[Any, ResumedTasks | _FreshTasks] = {
        fixed: kind(found, references[fixed], plan, request.options)
        for fixed, found in fixed_files.items()
    }
    n_results = len(request.cases) * len(request.methods)
    with row_store(plan.keeps_details * request.reference.grid.size * n_results) as store:
        set_aside = partial(_set_aside, plan=plan, for_details=store)
        pairs: list[Any] = []
        for case, found in zip(request.cases, case_files, strict=True):
            baseline = [found.methods[0].as_baseline()] if request.wants_baseline else []
            files = PairFiles(case.name, found.methods + baseline, case.landmarks, levels)
            scored = tasks[case.fixed].pair(found, files)
            is_finished = isinstance(scored, ScoredPair)
            pairs.append(set_aside(scored) if is_finished else task(set_aside, scored))

        unfinished = [pair for pair in pairs if isinstance(pair, Delayed)]
        template = [tasks[request.reference].fixed] if is_group else []
        computed = iter(compute([*unfinished, *template], "Pairs", most_at_once))
        pairs = [next(computed) if isinstance(pair, Delayed) else pair for pair in pairs]

        request = request.without([pair.failures for pair in pairs])
        pairs = [pair for pair in pairs if not pair.failures]
        agreements = {}
        if is_group and len(pairs) >= LEAST_GROUP:
            agreements = _agreements(next(computed), pairs, request.methods)

    methods = {
        method: MethodResult([pair.scores[method].result for pair in pairs], agreements.get(method))
        for method in request.methods
    }
    evaluation = Evaluation(
        request,
        methods,
        scales=[pair.terms.scale for pair in pairs],
        scenes=[pair.terms.scene for pair in pairs],
        fixed_volumes=[pair.terms.volume for pair in pairs],
        is_masked=request.reference.mask is not None,
        members=np.zeros(len(pairs), int),
        pairs_with_nan=list(compress(request.case_names, (pair.terms.has_nan for pair in pairs))),
    )
    unmoved = [pair.scores[BASELINE].result for pair in pairs if BASELINE in pair.scores]
    cases = list(compress(request.cases, (BASELINE in pair.scores for pair in pairs)))
    return evaluation.with_baseline(MethodResult(unmoved), cases) if unmoved else evaluation


def _set_aside(scored: Any, *, plan: Plan, for_details: RowStore) -> ScoredPair:
    """Moves what is large out of memory, and charges each warped image for what it has lost."""
    if scored.failures:
        return scored
    most_shown = max(result.shown for result, _ in scored.scores.values())
    park = plan.for_pictures.park
    scores = {}
    for method, (result, detail) in scored.scores.items():
        terms = result.misalignment
        misalignment = terms and charged_for_loss(terms, result.shown, most_shown)
        charged = replace(result, misalignment=misalignment).set_aside(plan)
        scores[method] = MethodScores(charged, None if detail is None else for_details.keep(detail))
    volume = park(scored.terms.volume) if plan.keeps_volumes else None
    terms = scored.terms._replace(scene=park(scored.terms.scene), volume=volume)
    return ScoredPair(scores, {}, terms)


def _agreements(fixed: Fixed, pairs: list[Any], methods: list[str]) -> dict[str, Agreement]:
    """Pairs of one fixed image are a group too, which may lie off that template as a whole."""
    is_nan = ~np.isfinite(fixed.image)
    misfit = fixed.misfit(is_nan, ~is_nan)
    shared = np.zeros(len(pairs), int), fixed.lattice, misfit.weights, misfit.fixed.detail
    details = {name: [pair.scores[name].detail for pair in pairs] for name in methods}
    return {name: agreement_of(details[name], *shared) for name in details}
