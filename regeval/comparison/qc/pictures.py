"""Which cases the page has pictures of, and those pictures as variables of a result."""

from contextlib import AbstractContextManager

import numpy as np
import xarray as xr

from regeval.comparison.evaluate.error import error_levels
from regeval.comparison.evaluate.results import Evaluation
from regeval.comparison.measure import Variables
from regeval.comparison.qc.flags import REASONS
from regeval.comparison.request import Request
from regeval.comparison.stats.ranking import DIM
from regeval.core.names import drawn_order
from regeval.engine.rows import Parked, RowStore, row_store, unparked
from regeval.engine.tasks import compute, task
from regeval.io.thumbnails.camera import Thumbnails
from regeval.io.thumbnails.shrinking import room_for_an_image, shrunk_scene, shrunk_thumbnails

MOST_PICTURED = 300  # cases; beyond that, this many flagged ones at most
N_WORST = 50  # of those that are not flagged
N_SAMPLED = 50
BYTES_A_CASE = 50_000  # of one method's pictures at full size


def picture_store(request: Request) -> AbstractContextManager[RowStore]:
    n_sets = len(request.cases) * (len(request.methods) + 1)
    return row_store(request.options.pictures * BYTES_A_CASE * n_sets)


def pictured_cases(names: list[str], reasons: np.ndarray, scores: np.ndarray) -> list[int]:
    """From `reasons` and `scores` (methods, cases). The methods take turns, so that one which fails
    everywhere does not hide the few failures of another."""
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
