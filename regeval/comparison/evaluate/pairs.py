"""All the pairs, each in a task of its own, unless a cache has it finished."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from regeval.comparison.evaluate.case import BYTES_A_VOXEL, without_failures
from regeval.comparison.evaluate.error import error_levels, error_map_files
from regeval.comparison.evaluate.fixed import Fixed, FixedFiles, prepare_fixed
from regeval.comparison.evaluate.pair import PairEvaluator, PairFiles
from regeval.comparison.evaluate.reader import MethodFiles, Stored, TaskFiles, files_of_cases
from regeval.comparison.evaluate.results import CaseResult, Evaluation, MethodResult, Plan
from regeval.comparison.evaluate.resuming import (
    Common,
    FixedKeys,
    HashingReader,
    PairCache,
    Scored,
    cache_in,
    recipes_of,
)
from regeval.comparison.request import Options, Request
from regeval.engine.cache import ResultCache, digest
from regeval.engine.rows import Parked, Row, RowStore, row_store
from regeval.engine.tasks import compute, task_for
from regeval.errors import InputError
from regeval.io.atomic import make_folder
from regeval.measures.agreement import Agreement, agreement_of
from regeval.measures.pair_scorer import charged_for_loss
from regeval.measures.residual import Patches

LEAST_GROUP = 3  # pairs of one fixed image, to be taken as a group with its template

Recipes = list[str | None]


class _Run(NamedTuple):
    """What all the pairs share. Their details are kept if they have one fixed image."""

    plan: Plan
    options: Options
    levels: np.ndarray
    for_details: RowStore | None
    cache: ResultCache

    def keys_of(self, reader: HashingReader, files: FixedFiles) -> FixedKeys:
        options = self.options
        settings = (
            *(options.scale, options.diagnose, options.pictures, bool(options.error_maps)),
            *(sorted(self.plan.features), sorted(self.plan.case_measures)),
            self.levels if options.pictures else None,
        )
        content = reader.key_of(*files)
        return FixedKeys(reader.key_of(files.image), content and digest(content, settings))

    def cache_of(self, pair: PairFiles, reader: HashingReader, fixed: FixedKeys) -> PairCache:
        return PairCache(self.cache, reader, fixed, pair.landmarks and pair.landmarks[:2])


class _Pair(NamedTuple):
    """If a method has failed, `results` has its error, and nothing for the others."""

    results: Sequence[CaseResult | InputError | None]
    details: Sequence[Row] = ()
    scale: float = np.nan
    scene: str | Parked = ""
    has_nan: bool = False


def _assembled(pair: PairFiles, found: dict[str, Scored], common: Common, run: _Run) -> _Pair:
    scored = [found[files.method] for files in pair.methods]
    most_shown = max(one.result.shown for one in scored)
    park = run.plan.for_pictures.park
    results = []
    for files, (_, result, _, error_maps) in zip(pair.methods, scored, strict=True):
        paths = error_map_files(run.options, files.method, pair.name)
        for path, content in zip(paths, error_maps, strict=True):
            (make_folder(path.parent) / path.name).write_bytes(content)
        terms = result.misalignment
        misalignment = terms and charged_for_loss(terms, result.shown, most_shown)
        results.append(
            replace(result, misalignment=misalignment, thumbnails=park(result.thumbnails))
        )
    store = run.for_details
    details = [store.keep(one.detail) for one in scored if store and one.detail is not None]
    return _Pair(results, details, common.scale, park(common.scene), common.has_nan)


def _finished(pair: PairFiles, cache: PairCache, run: _Run) -> _Pair | None:
    """If the cache has all of its methods, on the terms that they set together."""
    common = cache.common(pair.methods)
    if common is None:
        return None
    with_detail = run.for_details is not None
    found: dict[str, Any] = {one.method: cache.scored(one, with_detail) for one in pair.methods}
    is_whole = all(one and one.terms == common.terms for one in found.values())
    return _assembled(pair, found, common, run) if is_whole else None


def _terms_of_all(pair: PairFiles, cache: PairCache) -> str | None:
    common = cache.common(pair.methods)
    return common and common.terms


def _add_what_is_new(
    evaluator: PairEvaluator, pair: PairFiles, cache: PairCache, run: _Run
) -> dict[str, Scored]:
    """Returns the other methods' results, from the cache.

    Those hold if they were scored on the terms that the added methods set. For then their own NaN
    and their own searches change nothing in those terms.
    """

    def add(files: MethodFiles) -> None:
        if files.field and files.image.key not in evaluator.searches:
            evaluator.searches[files.image.key] = cache.searches(files.image)
        evaluator.add(files)

    cached = {}
    for files in pair.methods:
        if scored := cache.scored(files, run.for_details is not None):
            cache.reader.release(files)
            cached[files.method] = scored
        else:
            add(files)
    while cached and not evaluator.errors:
        terms = evaluator.terms() or _terms_of_all(pair, cache)
        outdated = [name for name, scored in cached.items() if scored.terms != terms]
        if not outdated:
            break
        del cached[outdated[0]]
        add(next(files for files in pair.methods if files.method == outdated[0]))
    return cached


def _evaluated(pair: PairFiles, fixed: Fixed, cache: PairCache, run: _Run) -> _Pair:
    with row_store(BYTES_A_VOXEL * fixed.frame.grid.size * len(pair.methods)) as store:
        evaluator = PairEvaluator(cache.reader, fixed, pair, store)
        found = _add_what_is_new(evaluator, pair, cache, run)
        if evaluator.errors:
            return _Pair([evaluator.errors.get(files.method) for files in pair.methods])
        terms = evaluator.terms()
        if terms is None:  # the files were touched or moved, and hold what they did
            return _assembled(pair, found, cache.common(pair.methods), run)
        results = evaluator.results()
    for files in (files for files in pair.methods if files.method in results):
        result, detail = results[files.method]
        paths = error_map_files(run.options, files.method, pair.name)
        error_maps = [path.read_bytes() for path in paths]
        kept_detail = detail.ravel() if run.for_details else None
        found[files.method] = Scored(terms, result, kept_detail, error_maps)
        cache.keep_scored(files, found[files.method])
    for key, image in {one.image.key: one.image for one in pair.methods}.items():
        cache.keep_searches(image, evaluator.searches.get(key))
    common = Common(terms, fixed.lattice.scale, fixed.scene, bool(evaluator.missing.any()))
    cache.keep_common(pair.methods, common)
    return _assembled(pair, found, common, run)


def _evaluate_pair(
    files: Sequence[Stored],
    prepared: tuple[Fixed, FixedKeys],
    *,
    pair: PairFiles,
    recipes: Recipes,
    run: _Run,
) -> _Pair:
    fixed, keys = prepared
    reader = HashingReader(files, recipes, run.cache)
    try:
        return _evaluated(pair, fixed, run.cache_of(pair, reader, keys), run)
    finally:
        reader.give_warnings()


def _prepare(
    stored: Sequence[Stored], *, files: FixedFiles, recipes: Recipes, run: _Run
) -> tuple[Fixed, FixedKeys]:
    reader = HashingReader(stored, recipes, run.cache)
    keys = run.keys_of(reader, files)
    reader.give_warnings()
    return prepare_fixed(reader, files, run.plan, run.options), keys


def _agreements(fixed: Fixed, pairs: list[_Pair]) -> list[Agreement]:
    """Pairs of one fixed image are a group too, which may lie off that template as a whole."""
    is_nan = ~np.isfinite(fixed.image)
    misfit = fixed.misfit(is_nan, ~is_nan)
    shared = np.zeros(len(pairs), int), Patches.of(fixed.lattice, misfit.weights), misfit.weights
    by_method = zip(*(pair.details for pair in pairs), strict=True)
    return [agreement_of(details, *shared, misfit.fixed.detail) for details in by_method]


class _FixedTask:
    """One fixed image's task, and its keys as far as they are known without reading."""

    def __init__(self, found: TaskFiles, files: FixedFiles, run: _Run) -> None:
        recipes = recipes_of(found.files, run.cache)
        self.known = HashingReader((), recipes, run.cache)
        self.keys = run.keys_of(self.known, files)
        how = {"files": files, "recipes": recipes, "run": run}
        self.task = task_for(files.image.source, _prepare, found.files, **how)


def _all_pairs(request: Request, run: _Run, *, needs_fixed: bool) -> tuple[list[_Pair], Any]:
    """With the first fixed image, if that is needed."""
    stored = {case.fixed: TaskFiles() for case in request.cases if case.fixed}
    references = {fixed: FixedFiles.of(fixed, found) for fixed, found in stored.items()}
    files = files_of_cases(request.cases, list(stored.values()))
    sides: dict[Any, _FixedTask] = {
        fixed: _FixedTask(found, references[fixed], run) for fixed, found in stored.items()
    }
    pairs: dict[Any, Any] = {}
    tasks = {}
    for case, found in zip(request.cases, files, strict=True):
        side = sides[case.fixed]
        pair = PairFiles(case.name, found.methods, case.landmarks, run.levels)
        recipes = recipes_of(found.files, run.cache)
        known = HashingReader((), recipes, run.cache)
        pairs[case] = _finished(pair, run.cache_of(pair, known, side.keys), run)
        if pairs[case]:
            known.give_warnings()
        else:
            how = {"pair": pair, "recipes": recipes, "run": run}
            tasks[case] = task_for(
                f"pair {case.name}", _evaluate_pair, found.files, side.task, **how
            )
    first = sides[request.cases[0].fixed].task
    computed = compute([*tasks.values(), *[first] * needs_fixed], "Pairs")
    pairs |= zip(tasks, computed, strict=False)
    if needs_fixed:
        return list(pairs.values()), computed[-1][0]
    for unread in sides.keys() - {case.fixed for case in tasks}:
        sides[unread].known.give_warnings()
    return list(pairs.values()), None


def evaluate_pairs(request: Request, plan: Plan) -> Evaluation:
    """Read every file at most once, however many pairs and methods have it."""
    options = request.options
    n_results = len(request.cases) * len(request.methods)
    has_template = len({case.fixed for case in request.cases}) == 1 and "residual" in plan.features
    is_group = has_template and len(request.cases) >= LEAST_GROUP
    with row_store(has_template * request.reference.grid.size * n_results) as store:
        for_details = store if has_template else None
        run = _Run(plan, options, error_levels(request), for_details, cache_in(options.cache))
        found, template = _all_pairs(request, run, needs_fixed=is_group)
        request, kept = without_failures(request, [pair.results for pair in found])
        pairs: list[Any] = [found[index] for index in kept]
        agreements: Sequence[Agreement | None] = [None] * len(request.methods)
        if is_group and len(pairs) >= LEAST_GROUP:
            agreements = _agreements(template, pairs)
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
