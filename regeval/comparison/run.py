"""The one way from a request to its result."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
import xarray as xr

from regeval.comparison.evaluation import Evaluation, Measure, Plan, Variables
from regeval.comparison.flags import cautions_for, flag_variables
from regeval.comparison.group import score_group
from regeval.comparison.pairs import score_pairs
from regeval.comparison.pictures import (
    VOLUMES,
    kept_volumes,
    picture_variables,
    pictured_cases,
    room_for_pictures,
)
from regeval.comparison.record import (
    FINGERPRINTS,
    STORED_AS,
    InputRecord,
    placement_of,
    with_left_out,
)
from regeval.comparison.registry import (
    RANKING,
    USERS_OWN,
    describe,
    measures_for,
    ranked_by,
    truths_in,
)
from regeval.comparison.request import UNREGISTERED, Request
from regeval.comparison.run_times import add_run_times, measured_on_disk
from regeval.comparison.stats.label_free import mean_over_cases
from regeval.comparison.stats.ranking import DIM, decide, worth_labelling
from regeval.core.texture import principal_parameters
from regeval.engine.cache import digest
from regeval.engine.rows import IN_MEMORY, RowStore, row_store
from regeval.errors import warn
from regeval.stack.origins import is_fused

# The measures that are taken without registration too, and the variables that are kept of each.
OF_THE_BASELINE = {
    "pair": {
        "misregistration": ["score"],
        "median_error": ["error"],
        "mean_dice": ["dice"],
        "structure_dice": ["structure_dice", "hd95"],
        "mean_landmark_error": ["landmark_error"],
    },
    "subject": {
        "misfit": ["subject_misfit"],
        "residual": ["residual"],
        "label_dice": ["label_dice"],
        "landmark_error": ["subject_landmark_error"],
    },
}


def run_comparison(request: Request) -> xr.Dataset:
    """Score the cases, compute each measure, flag what needs a look, and decide the winner."""
    n_bytes, keeps_volumes = room_for_pictures(request)
    with row_store(n_bytes) as for_pictures:
        plan = plan_for(measures_for(request), for_pictures)._replace(keeps_volumes=keeps_volumes)
        evaluation = score_group(request, plan) if request.space else score_pairs(request, plan)
        request = evaluation.request
        result = scores_of(evaluation, measures_for(request))
        result.update(_about_the_cases(evaluation))
        result.update(_without_registration(evaluation.baseline))
        if request.options.diagnose:
            result.update(flag_variables(evaluation, result))
        if request.options.pictures:
            scores = result.subject_score if request.space else result.score
            shown = pictured_cases(request.case_names, result.reason.to_numpy(), scores.to_numpy())
            result.update(picture_variables(evaluation, shown, "error" in result))
            result.encoding[VOLUMES] = kept_volumes(evaluation, plan, shown)

    score = next(name for name in RANKING if name in result)
    result.attrs = _settings(evaluation) | result.attrs | {"ranked_by": score}
    truths = truths_in(result)
    winner, deciding = decide(result, ranked_by(result), truths)
    result.attrs |= {
        "decided_by": deciding.name,
        "winner": winner,
        "confidence": request.options.confidence,
    }
    result["worth_labelling"] = request.case_dim, worth_labelling(result, winner, deciding, truths)

    result.encoding[FINGERPRINTS] = _fingerprints(evaluation)
    if "fields" in request.provides:
        result.encoding[STORED_AS] = _input_record(evaluation, result[score])

    cautions = cautions_for(evaluation, result)
    if request.options.diagnose:
        result["warning"] = "warning_number", np.array(cautions, dtype=str)
    failed = {
        f"{request.case_dim} {case}": f"{method} failed on it: {cause}"
        for method, causes in request.failures.items()
        for case, cause in causes.items()
    }
    with_left_out(result, request.left_out | failed)
    add_run_times(result, measured_on_disk(request))
    describe(result)
    for message in cautions:
        warn(message)
    return result


def plan_for(measures: Sequence[Measure], for_pictures: RowStore = IN_MEMORY) -> Plan:
    """What must be kept of each case, for these measures."""
    case_measures = {measure.name: measure.of_case for measure in measures if measure.of_case}
    features = {feature for measure in measures for feature in measure.features}
    return Plan(frozenset(features), case_measures, for_pictures)


def scores_of(evaluation: Evaluation, measures: Sequence[Measure]) -> xr.Dataset:
    request = evaluation.request
    coords = {
        DIM: request.methods,
        "against": request.methods,
        request.case_dim: request.case_names,
    }
    result = xr.Dataset(coords=coords, attrs={"length_unit": request.reference.grid.unit})
    for measure in measures:
        result.update((measure.compute or mean_over_cases)(evaluation, measure))
        if measure.name in request.options.measures:
            result[measure.name].attrs[USERS_OWN] = 1
    return result


def _without_registration(baseline: Evaluation | None) -> Variables:
    if baseline is None:
        return {}
    wanted = OF_THE_BASELINE[baseline.request.case_dim]
    measures = [one for one in measures_for(baseline.request) if one.name in wanted]
    scores = scores_of(baseline, measures)
    describe(scores)
    variables = {}
    for name in filter(scores.__contains__, chain(*wanted.values())):
        values = scores[name].isel({DIM: 0}, drop=True)
        long_name = f"{values.long_name}, without registration"
        variables[f"{UNREGISTERED}_{name}"] = values.assign_attrs(long_name=long_name)
    return variables


def about_the_model(evaluation: Evaluation) -> dict[str, Any]:
    """Nothing, unless the group is so large that the model is of a sample."""
    n_modelled = len(evaluation.modelled)
    if n_modelled == len(evaluation.request.cases):
        return {}
    note = (
        f"specificity and generalisation are those of a sample of {n_modelled} subjects, drawn "
        "by their names; each subject's score and TRE are against a batch of that size"
    )
    return {"n_modelled": n_modelled, "modelled": note}


def _settings(evaluation: Evaluation) -> dict[str, Any]:
    request = evaluation.request
    attrs: dict[str, Any] = {
        f"n_{request.case_dim}s": len(request.cases),
        "masked": int(evaluation.is_masked),
    }
    if request.space is None:
        tolerance = request.options.tolerance
        attrs["rigid"] = int(request.options.rigid)
        return attrs | ({"tolerance": tolerance} if tolerance else {})
    settings = request.options.specificity
    modes = [principal_parameters(one, settings.n_modes) for one in evaluation.products()]
    attrs |= {"n_voxels": evaluation.n_voxels, **settings.attrs(), **about_the_model(evaluation)}
    attrs["n_modes"] = max(parameters.shape[1] for parameters in modes)
    attrs["n_components"] = int(evaluation.members.max()) + 1
    if "labels" in request.provides:
        attrs["weighting"] = request.options.weighting
    return attrs | ({"scale": evaluation.scales[0]} if evaluation.scales else {})


def _about_the_cases(evaluation: Evaluation) -> Variables:
    request = evaluation.request
    variables: Variables = {"n_failed": (DIM, list(map(len, request.failures.values())))}
    cases = evaluation.methods[request.methods[0]].cases
    if request.space is None:
        variables["scale"] = "pair", evaluation.scales
        variables["from_own_search"] = DIM, evaluation.from_own_search
        fields = [[one.field for one in request.inputs_of(name)] for name in request.methods]
        are_fused = [any(one and is_fused(one.notes) for one in own) for own in fields]
        variables |= {"is_fused": (DIM, are_fused)} if any(are_fused) else {}
    if parts := [case.misregistration for case in cases if case.misregistration]:
        variables["has_reference"] = "pair", [one.has_reference for one in parts]
    if evaluation.members.any():
        variables["component"] = "subject", evaluation.members
    if 0 < len(evaluation.modelled) < len(cases):
        variables["is_modelled"] = "subject", np.isin(range(len(cases)), evaluation.modelled)
    return variables


def _input_record(evaluation: Evaluation, scores: xr.DataArray) -> InputRecord:
    request = evaluation.request
    by_method = evaluation.by_case(lambda case: case.signature)
    signatures = {
        method: dict(zip(request.case_names, found, strict=True))
        for method, found in zip(request.methods, by_method, strict=True)
    }
    # The scores tell masks apart. Rounded, they are the same whenever the comparison is repeated.
    identity = digest(repr(signatures), [f"{score:.4g}" for score in scores.to_numpy()])
    placements = {case.name: placement_of(case) for case in request.cases}
    cases = zip(request.case_names, evaluation.methods[request.methods[0]].cases, strict=True)
    masks = {name: float(case.mask_signature) for name, case in cases}
    return InputRecord(identity[:16], signatures, request, placements=placements, masks=masks)


def _fingerprints(evaluation: Evaluation) -> dict[str, dict[str, str]]:
    """By method and by case: what a reviewer's mark is about."""
    placements = {case.name: placement_of(case) for case in evaluation.request.cases}
    by_method = {}
    for method, found in evaluation.methods.items():
        cases = zip(placements.items(), found.cases, strict=True)
        by_method[method] = {name: digest(one.signature, at)[:12] for (name, at), one in cases}
    return by_method
