"""The scores that need no ground truth, and the diagnostics, as variables of a result."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from regeval.comparison.evaluation import Evaluation, Measure, Variables
from regeval.comparison.stats.intervals import (
    OF_A_GROUP,
    OF_PAIRS,
    Gaps,
    case_log_misfits,
    gaps_between,
    joined_pairs,
    misfit_intervals,
    pair_gaps,
    paired_intervals,
    subject_replicates,
)
from regeval.comparison.stats.limits import standard_error
from regeval.comparison.stats.ranking import BY_PAIR, DIM, Score, ranked, ranks, score_variables
from regeval.comparison.stats.truth import along_structures
from regeval.engine.tasks import compute, task
from regeval.errors import InputError
from regeval.models.mixture import mixture_estimate
from regeval.scores.group_misfit import MisfitTerms
from regeval.scores.outcome import judge
from regeval.scores.pair_scorer import PAIR_DISTORTION_WEIGHT, Parts, Weights
from regeval.stack.stacks import make_stack


def mean_over_cases(
    evaluation: Evaluation, measure: Measure, value_of: Callable[[Any], float] | None = None
) -> Variables:
    """By default of the values of the measure's `of_case`. NaN is left out of the mean."""
    values = evaluation.by_case(value_of or (lambda case: case.values[measure.name]))
    variables: Variables = {}
    if measure.is_ranked:
        by_method = [pd.Series(row, dtype=float) for row in values]
        scores = [Score(row.mean(), row.sem()) for row in by_method]
        variables = ranked(measure.name, scores, measure.higher_is_better)
    elif measure.name != measure.case_name:
        variables[measure.name] = DIM, pd.DataFrame(values).mean(axis=1)
    if measure.case_name:
        variables[measure.case_name] = (DIM, evaluation.request.case_dim), values
    return variables


def mean_of(value_of: Callable[[Any], float]) -> Callable[[Evaluation, Measure], Variables]:
    """For a measure that the evaluation has left in each `CaseResult`."""
    return partial(mean_over_cases, value_of=value_of)


def _geometric_mean(name: str, by_case: np.ndarray) -> Variables:
    """From logs (methods, cases)."""
    logs = by_case.mean(axis=1)
    values = np.exp(logs)
    # On a log scale, since one absurd method would make the rest look alike.
    by_logs = ranks(logs, higher_is_better=False)
    return score_variables(name, values, values * standard_error(by_case), *by_logs)


def _misfit(methods: Sequence[MisfitTerms], distortion_weight: float) -> Variables:
    return _geometric_mean("misfit", case_log_misfits(methods, distortion_weight)) | {
        "mismatch": (DIM, np.exp(case_log_misfits(methods, 0).mean(axis=1))),
        "distortion": (DIM, [terms.distortion.mean() for terms in methods]),
    }


def group_misfit_variables(methods: Sequence[MisfitTerms], confidence: float) -> Variables:
    gaps = gaps_between(methods, OF_A_GROUP.distortion_weight)
    variables = _misfit(methods, OF_A_GROUP.distortion_weight)
    variables |= misfit_intervals(gaps, OF_A_GROUP, confidence)
    by_subject = case_log_misfits(methods, OF_A_GROUP.distortion_weight)
    return variables | {
        "subject_misfit": ((DIM, "subject"), np.exp(by_subject)),
        "misfit_subject_stderr": variables["misfit_stderr"],
        "fineness": (DIM, [terms.fineness for terms in methods]),
        "subject_mismatch": ((DIM, "subject"), np.exp(case_log_misfits(methods, 0))),
    }


def group_misfit(evaluation: Evaluation, measure: Measure) -> Variables:
    methods = [method.misfit for method in evaluation.methods.values() if method.misfit]
    return group_misfit_variables(methods, evaluation.request.options.confidence)


def pair_misfit(evaluation: Evaluation, measure: Measure) -> Variables:
    methods = joined_pairs(evaluation.by_case(lambda case: case.misfit))
    return _misfit(methods, PAIR_DISTORTION_WEIGHT) | {
        measure.by_case: (BY_PAIR, np.exp(case_log_misfits(methods, PAIR_DISTORTION_WEIGHT))),
        "pair_mismatch": (BY_PAIR, np.exp([terms.log_mismatch for terms in methods])),
        "pair_distortion": (BY_PAIR, [terms.distortion for terms in methods]),
    }


def misregistration_gaps(methods: Sequence[Sequence[Parts]], is_own: np.ndarray) -> Gaps:
    """A method that `is_own` must lead clearly, and without the search's part in the score too."""
    weight = PAIR_DISTORTION_WEIGHT
    gaps = pair_gaps([[parts.terms() for parts in pairs] for pairs in methods], weight)
    if not is_own.any():
        return gaps
    unaided = [[parts.terms(Weights(0, 0)) for parts in pairs] for pairs in methods]
    return gaps._replace(is_own=is_own, unaided=unaided)


def pair_score(evaluation: Evaluation, measure: Measure) -> Variables:
    """The score that ranks pairs: misregistration, or without fields misalignment."""
    n_pairs = len(evaluation.request.cases)
    calibration = OF_PAIRS[measure.name][n_pairs > 1]
    if measure.name == "misalignment":
        by_pair = evaluation.by_case(lambda case: case.misalignment)
        gaps = pair_gaps(by_pair, calibration.distortion_weight)
    else:
        by_pair = evaluation.by_case(lambda case: case.misregistration.terms())
        parts = evaluation.by_case(lambda case: case.misregistration)
        gaps = misregistration_gaps(parts, evaluation.from_own_search)
    logs = case_log_misfits(joined_pairs(by_pair), calibration.distortion_weight)
    intervals = misfit_intervals(gaps, calibration, evaluation.request.options.confidence)
    return _geometric_mean(measure.name, logs) | intervals | {"score": (BY_PAIR, np.exp(logs))}


def specificity_variables(evaluation: Evaluation, measure: Measure) -> Variables:
    """Of the textures, or of their context. Without fields it ranks, and so gets intervals."""
    request = evaluation.request
    settings = request.options.specificity
    matrices = evaluation.products(of_context="context" in measure.features)
    members = evaluation.modelled_members
    estimates = [mixture_estimate(matrix, members, settings) for matrix in matrices]
    replicates = subject_replicates(matrices, members, evaluation.modelled_names, settings)
    values = np.array([estimate.value for estimate in estimates])
    variables = ranked(measure.name, estimates, higher_is_better=False)
    relative_errors = np.sqrt(replicates.variance(replicates.logs))
    variables[f"{measure.name}_subject_stderr"] = DIM, values * relative_errors
    if "fields" not in request.provides:
        variables |= paired_intervals(estimates, replicates, request.options.confidence)
    return variables


def generalisation_variables(evaluation: Evaluation, measure: Measure) -> Variables:
    members = evaluation.modelled_members
    if members.any():  # it is not defined for a mixture
        return {}
    settings = replace(evaluation.request.options.specificity, measure="generalisation")
    estimates = [mixture_estimate(one, members, settings) for one in evaluation.products()]
    return ranked(measure.name, estimates, higher_is_better=False)


def residual(evaluation: Evaluation, measure: Measure) -> Variables:
    dims = DIM, evaluation.request.case_dim
    return {
        measure.name: (dims, evaluation.by_case(lambda case: case.residual.distance)),
        measure.resolution: (dims, evaluation.by_case(lambda case: case.residual.resolution)),
    }


def image_maps(evaluation: Evaluation, measure: Measure) -> Variables:
    """Each method's mean and variance images."""
    space = evaluation.request.space
    assert space
    maps: list[Any] = [one.texture.maps for one in evaluation.methods.values() if one.texture]
    variables = {}
    for name, rows in zip((measure.name, *measure.parts), zip(*maps, strict=True), strict=True):
        images = np.stack([space.layout.image(row, space.grid.shape) for row in rows])
        variables[name] = make_stack(images, space.grid).drop_vars("subject").rename(subject=DIM)
    return variables


def region_specificity(evaluation: Evaluation, measure: Measure) -> Variables:
    """Images are normalised once, over the whole mask, so that regions can be compared."""
    settings = evaluation.request.options.specificity
    ids = np.setdiff1d(np.asarray(evaluation.request.reference.regions), [0])
    # A region that is NaN throughout has no estimate.
    values, errors = np.full((2, len(evaluation.methods), len(ids)), np.nan)
    for row, method in enumerate(evaluation.methods.values()):
        assert method.texture
        whole, regions, _ = method.texture
        matrices = [gram.products(settings.normalise, whole) for gram in regions.values()]
        tasks = [
            task(mixture_estimate, one, evaluation.modelled_members, settings=settings)
            for one in matrices
        ]
        columns = np.searchsorted(ids, list(regions))
        for column, estimate in zip(columns, compute(tasks), strict=True):
            values[row, column] = estimate.value
            errors[row, column] = estimate.stderr
    dims = (DIM, "region")
    return {
        measure.name: xr.DataArray(values, {"region": ids}, dims),
        f"{measure.name}_stderr": (dims, errors),
    }


def region_misfit(evaluation: Evaluation, measure: Measure) -> Variables:
    """The geometric mean over the pairs that have each region."""
    by_pair = evaluation.by_case(lambda case: case.region_misfit)
    ids = sorted({region for pairs in by_pair for pair in pairs for region in pair})
    if not ids:
        raise InputError("the regions hold no label other than 0 where the pairs are scored")
    logs = [[[pair.get(i, np.nan) for i in ids] for pair in pairs] for pairs in by_pair]
    values = np.exp([pd.DataFrame(pairs).mean() for pairs in logs])
    return {measure.name: xr.DataArray(values, {"region": ids}, (DIM, "region"))}


def _worst_positions(evaluation: Evaluation) -> xr.DataArray:
    grids = [case.fixed.grid for case in evaluation.request.cases if case.fixed]
    in_world = all(grid.is_in_ras for grid in grids)
    positions = [
        [grid.position_of(one, in_world=in_world) for grid, one in zip(grids, voxels, strict=True)]
        for voxels in evaluation.by_case(lambda case: case.error.summary.worst.voxel)
    ]
    axes = list("xyz" if in_world else "ijk"[: grids[0].ndim])
    about = {"space": "RAS", "units": "mm"} if in_world else {"space": "voxel", "units": "voxels"}
    return xr.DataArray(positions, {"axis": axes}, (*BY_PAIR, "axis"), attrs=about)


def estimated_error(evaluation: Evaluation, measure: Measure) -> Variables:
    def of_summaries(name: str) -> list[list]:
        return evaluation.by_case(attrgetter(f"error.summary.{name}"))

    errors = of_summaries("error")
    long_name = f"median {measure.long_name} of the pairs that have one"
    variables: Variables = {
        measure.name: (DIM, pd.DataFrame(errors).median(axis=1), {"long_name": long_name}),
        measure.by_case: (BY_PAIR, errors),
        "error_low": (BY_PAIR, of_summaries("error_low")),
        "error_high": (BY_PAIR, of_summaries("error_high")),
        "error_resolution": (BY_PAIR, evaluation.by_case(lambda case: case.error.resolution)),
        "error_note": (BY_PAIR, of_summaries("reason")),
        "error_model": (BY_PAIR, of_summaries("model")),
        "worst_error_low": (BY_PAIR, of_summaries("worst.least")),
        "worst_position": _worst_positions(evaluation),
    }
    if tolerance := evaluation.request.options.tolerance:
        outcomes = np.array(evaluation.by_case(lambda case: judge(case.error.summary, tolerance)))
        variables["outcome"] = BY_PAIR, outcomes[..., 0]
        variables["outcome_reason"] = BY_PAIR, outcomes[..., 1]
    return variables


def structure_error(evaluation: Evaluation, measure: Measure) -> Variables:
    """NaN, and no outcome, where a pair's fixed image does not have the structure."""
    found = evaluation.by_case(lambda case: case.error.structures)
    numbers_of = attrgetter("error", "error_low", "error_high", "judged_share")
    variables = along_structures(evaluation, found, (measure.name, *measure.parts), numbers_of)
    if tolerance := evaluation.request.options.tolerance:
        names = "structure_outcome", "structure_outcome_reason"
        outcome_of = partial(judge, tolerance=tolerance)
        variables |= along_structures(evaluation, found, names, outcome_of, absent="")
    return variables
