"""The part of a page in which points are clicked."""

import json
from dataclasses import replace
from typing import Any

import pandas as pd
import xarray as xr

from regeval.comparison.inputs.record import record_of
from regeval.comparison.request import Request
from regeval.comparison.settling.rounds import Review
from regeval.comparison.settling.sampling import N_ROUNDS
from regeval.comparison.settling.table import click_columns
from regeval.comparison.settling.views import views_of
from regeval.engine.deferred import remembered
from regeval.engine.rows import MEMORY_BYTES
from regeval.errors import InputError

# Points need every field again. That takes long in a large study, so there they wait to be asked.
MOST_CASES = 300
MOST_GROUP_VOXELS = 3e7


def ready_for_clicking(request: Request) -> Request:
    """Its images and fields will stay in memory for the points, if all of them fit."""
    if len(request.cases) > MOST_CASES:
        return request
    inputs = [given for case in request.cases for given in case.inputs.values()]
    fixed = {case.fixed: None for case in request.cases if case.fixed}
    subjects = [one for given in inputs for one in (given.image, given.field)]
    subjects += [one for side in fixed for one in (side.image, side.mask)]
    distinct = {id(one.data): one for one in subjects if one}
    n_values = sum(one.grid.size * one.grid.ndim for one in distinct.values())
    if len(request.methods) < 2 or "fields" not in request.provides or 4 * n_values > MEMORY_BYTES:
        return request
    voxels = dict(zip(distinct, remembered([one.data for one in distinct.values()]), strict=True))

    def kept(subject: Any) -> Any:
        return subject and subject._replace(data=voxels[id(subject.data)])

    sides = {side: replace(side, image=kept(side.image), mask=kept(side.mask)) for side in fixed}
    cases = []
    for case in request.cases:
        by_method = {
            method: replace(given, image=kept(given.image), field=kept(given.field))
            for method, given in case.inputs.items()
        }
        side = case.fixed and sides[case.fixed]
        cases.append(replace(case, inputs=by_method, fixed=side, moving=kept(case.moving)))
    return replace(request, cases=cases)


def _records(table: pd.DataFrame) -> list[dict]:
    """As JSON has them, with null for NaN."""
    return json.loads(table.to_json(orient="records"))


def clicking_for(review: Review, points: pd.DataFrame | None = None) -> dict[str, Any]:
    """The next round's `points`, by default the suggested ones, and the earlier rounds' clicks."""
    points = review.suggested() if points is None else points
    views = views_of(review.inputs, points, review.contenders)
    return {
        "key": review.inputs.record.identity,
        "columns": list(points),
        "click_columns": click_columns(review.inputs),
        "earlier": [row for table in review.earlier_clicks for row in _records(table)],
        "points": [{"row": row, **one} for row, one in zip(_records(points), views, strict=True)],
    }


def wants_more_clicks(settlement: xr.Dataset) -> bool:
    return bool(settlement.unbeaten.sum() > 1 and settlement.n_rounds < N_ROUNDS)


def clicking_if_open(result: xr.Dataset, settlement: xr.Dataset | None) -> dict[str, Any] | str:
    """Or else a note on why there are no points, which is empty if none are needed."""
    is_open = not result.winner if settlement is None else wants_more_clicks(settlement)
    if not is_open or record_of(result) is None:
        return ""
    try:
        review = Review.of(result if settlement is None else settlement)
        request = review.inputs.request
        n_voxels = request.reference.grid.size * len(request.cases)
        is_large = len(request.cases) > MOST_CASES or (
            request.space and n_voxels > MOST_GROUP_VOXELS
        )
        if is_large and settlement is None:
            return "This study is large, so its points are drawn on request: regeval settle FOLDER."
        return clicking_for(review)
    except InputError as error:
        return f"There are no points to click: {error}."
