"""The one way from a request to its result."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from regeval.comparison.evaluation import Evaluation, Measure, Plan, Variables
from regeval.comparison.flags import REASONS, cautions_for, flag_variables
from regeval.comparison.group import score_group
from regeval.comparison.pair import error_levels
from regeval.comparison.pairs import score_pairs
from regeval.comparison.record import STORED_AS, InputRecord, with_left_out
from regeval.comparison.registry import RANKING, describe, measures_for, ranked_by, truths_in
from regeval.comparison.request import MOST_PICTURED, Request
from regeval.comparison.stats.label_free import mean_over_cases
from regeval.comparison.stats.ranking import DIM, decide, worth_labelling
from regeval.core.texture import principal_parameters
from regeval.engine.cache import digest
from regeval.engine.rows import IN_MEMORY, Parked, RowStore, row_store, unparked
from regeval.engine.tasks import compute, task
from regeval.errors import warn
from regeval.output.thumbnails import Thumbnails, room_for_an_image, shrunk_scene, shrunk_thumbnails
from regeval.stack.names import drawn_order

N_WORST = 50  # of those that are not flagged
N_SAMPLED = 50
BYTES_A_CASE = 50_000  # of one method's pictures at full size


def run_comparison(request: Request) -> xr.Dataset:
    """Score the cases, compute each measure, flag what needs a look, and decide the winner."""
    n_picture_sets = len(request.cases) * (len(request.methods) + 1)
    with row_store(request.options.pictures * BYTES_A_CASE * n_picture_sets) as for_pictures:
        plan = plan_for(measures_for(request), for_pictures)
        evaluation = score_group(request, plan) if request.space else score_pairs(request, plan)
        request = evaluation.request
        result = scores_of(evaluation, measures_for(request))
        result.update(_about_the_cases(evaluation))
        if request.options.diagnose:
            result.update(flag_variables(evaluation, result))
        if request.options.pictures:
            result.update(picture_variables(evaluation, result))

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

    if "fields" in request.provides and len(request.methods) > 1:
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
    describe(result)
    for message in cautions:
        warn(message)
    return result


def plan_for(measures: Sequence[Measure], for_pictures: RowStore = IN_MEMORY) -> Plan:
    """What must be kept of each case, for these measures."""
    case_measures = {measure.name: measure.of_case for measure in measures if measure.of_case}
    features = {feature for measure in measures for feature in measure.features}
    if any(measure.of_case and "fields" in measure.needs for measure in measures):
        features.add("field")
    return Plan(frozenset(features), case_measures, for_pictures)


def pictured_cases(names: list[str], reasons: np.ndarray, scores: np.ndarray) -> list[int]:
    """The cases to show, from `reasons` and `scores` (methods, cases). The methods take turns, so
    that one which fails everywhere does not hide the few failures of another."""
    if len(names) <= MOST_PICTURED:
        return list(range(len(names)))
    doubts = np.vectorize((*REASONS, "").index)(reasons)
    worst_first = np.lexsort((-scores, doubts))
    is_flagged = np.take_along_axis(reasons != "", worst_first, axis=1)
    flagged = list(dict.fromkeys(worst_first.T[is_flagged.T].tolist()))[:MOST_PICTURED]
    chosen = set(flagged)
    by_score = np.argsort(-scores, axis=1).T.ravel().tolist()
    for candidates, count in ((by_score, N_WORST), (drawn_order(names), N_SAMPLED)):
        chosen.update([one for one in dict.fromkeys(candidates) if one not in chosen][:count])
    return sorted(chosen)


def _thumbnails(*, by_method: list[Thumbnails | Parked], room: float) -> list[Thumbnails]:
    return [shrunk_thumbnails(unparked(one), room) for one in by_method]


def _scene(*, scene: str | Parked, room: float) -> str:
    return shrunk_scene(unparked(scene), room)


def picture_variables(evaluation: Evaluation, result: xr.Dataset) -> Variables:
    """A case that is not shown has empty ones."""
    request = evaluation.request
    scores = result.subject_score if request.space else result.score
    shown = pictured_cases(request.case_names, result.reason.to_numpy(), scores.to_numpy())
    room = room_for_an_image(len(shown), len(request.methods))
    by_case = list(zip(*evaluation.by_case(lambda case: case.thumbnails), strict=True))
    tasks = [task(_thumbnails, by_method=by_case[index], room=room) for index in shown]
    pictures = np.full((len(by_case), len(request.methods), 3), "", object)
    pictures[shown] = np.array(compute(tasks), object)
    images, jacobians, errors = pictures.T

    scenes = np.full(len(evaluation.scenes), "", object)
    needed = list(range(len(scenes))) if request.space else shown
    scenes[needed] = compute([task(_scene, scene=evaluation.scenes[i], room=room) for i in needed])
    dims = DIM, request.case_dim
    variables: Variables = {
        "picture": (dims, images),
        "jacobian_picture": (dims, jacobians),
        "scene": (DIM if request.space else "pair", scenes),
    }
    if "error" in result:
        variables["error_picture"] = dims, errors, {"levels": error_levels(request).tolist()}
    return variables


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
    return result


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
    return InputRecord(identity[:16], signatures, request)
