"""Which cases a page shows: their pictures, and as many of their volumes as the budget allows."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from regeval.comparison.evaluation import Evaluation, Plan, Variables
from regeval.comparison.flags import REASONS
from regeval.comparison.group import subject_volumes
from regeval.comparison.pair import error_levels
from regeval.comparison.pairs import score_pairs
from regeval.comparison.request import MOST_PICTURED, Case, Request
from regeval.comparison.stats.ranking import DIM
from regeval.engine.rows import Parked, unparked
from regeval.engine.tasks import compute, task
from regeval.errors import warnings_sent_to
from regeval.output.thumbnails import Thumbnails, room_for_an_image, shrunk_scene, shrunk_thumbnails
from regeval.output.volumes import Volume, expected_bytes
from regeval.stack.names import drawn_order

N_WORST = 50  # of those that are not flagged
N_SAMPLED = 50
BYTES_A_CASE = 50_000  # of one method's pictures at full size
VOLUMES = "regeval_volumes"  # the key of a result's encoding


class CaseVolumes(NamedTuple):
    """Of one case under one method. Cases may share the `fixed` one."""

    fixed: Volume
    warped: Volume


KeptVolumes = dict[str, dict[str, CaseVolumes]]  # by case, the worst first, and then by method


def _bytes_of_volumes(request: Request, cases: Iterable[Case]) -> np.ndarray:
    """What each case is expected to take."""
    sizes = []
    for case in cases:
        grid = (case.fixed or request.reference).grid
        sizes.append(expected_bytes(grid) * (len(request.methods) + bool(case.fixed)))
    return np.array(sizes)


def room_for_pictures(request: Request) -> tuple[int, bool]:
    """The bytes that wait until the flags are known, and whether every case's volumes fit."""
    if not request.options.pictures:
        return 0, False
    for_thumbnails = BYTES_A_CASE * len(request.cases) * (len(request.methods) + 1)
    for_volumes = int(_bytes_of_volumes(request, request.cases).sum())
    do_all_fit = for_volumes <= request.options.viewer_bytes
    return for_thumbnails + do_all_fit * for_volumes, do_all_fit


def pictured_cases(names: list[str], reasons: np.ndarray, scores: np.ndarray) -> list[int]:
    """The cases to show, the worst first, from `reasons` and `scores` (methods, cases).

    The methods take turns, so that one which fails everywhere does not hide the few failures of
    another.
    """
    doubts = np.vectorize((*REASONS, "").index)(reasons)
    worst_first = np.lexsort((-scores, doubts))
    is_flagged = np.take_along_axis(reasons != "", worst_first, axis=1)
    chosen = list(dict.fromkeys(worst_first.T[is_flagged.T].tolist()))[:MOST_PICTURED]
    by_score = np.argsort(-scores, axis=1).T.ravel().tolist()
    n_worst = N_WORST if len(names) > MOST_PICTURED else len(names)
    for candidates, count in ((by_score, n_worst), (drawn_order(names), N_SAMPLED)):
        taken = set(chosen)
        chosen += [one for one in dict.fromkeys(candidates) if one not in taken][:count]
    return chosen


def _thumbnails(*, by_method: list[Thumbnails | Parked], room: float) -> list[Thumbnails]:
    return [shrunk_thumbnails(unparked(one), room) for one in by_method]


def _scene(*, scene: str | Parked, room: float) -> str:
    return shrunk_scene(unparked(scene), room)


def picture_variables(evaluation: Evaluation, shown: list[int], has_error: bool) -> Variables:
    """A case that is not `shown` has empty ones."""
    request = evaluation.request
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
    if has_error:
        variables["error_picture"] = dims, errors, {"levels": error_levels(request).tolist()}
    return variables


def _volumes_in(evaluation: Evaluation, index: int) -> tuple[list, list]:
    """By method: the fixed and the warped volumes of one case."""
    warped = [unparked(method.cases[index].volume) for method in evaluation.methods.values()]
    if evaluation.request.space:
        return evaluation.fixed_volumes, warped
    return [unparked(evaluation.fixed_volumes[index])] * len(warped), warped


def _made_again(evaluation: Evaluation, plan: Plan, shown: list[int]) -> list[tuple[list, list]]:
    """`_volumes_in` for the first cases that are expected to fit. Their files are read again."""
    request = evaluation.request
    cases = [request.cases[index] for index in shown]
    totals = np.cumsum(_bytes_of_volumes(request, cases))
    cases = cases[: np.count_nonzero(totals <= request.options.viewer_bytes)]
    if not cases:
        return []
    request = replace(request, cases=cases)
    with warnings_sent_to(lambda _: None):  # they have been given already
        if request.space:
            return [(evaluation.fixed_volumes, warped) for warped in subject_volumes(request)]
        again = score_pairs(request, plan._replace(keeps_volumes=True))
    return [_volumes_in(again, index) for index in range(len(cases))]


def within_budget(
    by_case: Iterable[tuple[str, dict[str, CaseVolumes]]], n_bytes: float
) -> KeptVolumes:
    """As many of the first cases as fit. A volume that several have counts once."""
    kept = {}
    sizes: dict[str, int] = {}
    for case, by_method in by_case:
        sizes |= {one.name: one.n_bytes for both in by_method.values() for one in both}
        if sum(sizes.values()) > n_bytes:
            break
        kept[case] = by_method
    return kept


def kept_volumes(evaluation: Evaluation, plan: Plan, shown: list[int]) -> KeptVolumes:
    request = evaluation.request
    if plan.keeps_volumes:
        found = [_volumes_in(evaluation, index) for index in shown]
    else:
        found = _made_again(evaluation, plan, shown)
    names = request.case_names
    by_case = (
        (names[index], dict(zip(request.methods, map(CaseVolumes, *both), strict=True)))
        for index, both in zip(shown, found, strict=False)
    )
    return within_budget(by_case, request.options.viewer_bytes)


def volumes_of(result: xr.Dataset) -> KeptVolumes:
    return result.encoding.get(VOLUMES, {})


def by_name(kept: KeptVolumes) -> dict[str, Volume]:
    """Each volume once."""
    return {one.name: one for case in kept.values() for both in case.values() for one in both}
