"""The cases of a comparison, as its page lists and shows them."""

import json
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from regeval.comparison.measure import Measure
from regeval.comparison.registry import decided_by
from regeval.comparison.report.quality import case_measures, cases_of
from regeval.comparison.report.tables import FOOLED, heading
from regeval.comparison.stats.decision import case_dim, in_order
from regeval.engine.cache import digest
from regeval.io.thumbnails.camera import JACOBIAN_COLOURS, MOST_GROWTH
from regeval.io.thumbnails.contours import UNITS_A_PIXEL

ALWAYS_LISTED = ("score", "residual")  # beside the pictures, where only a few numbers fit


class Number(NamedTuple):
    title: str
    value: float
    text: str


class Review(NamedTuple):
    """One case under one method. `scene` is an index, and None if there are no pictures."""

    case: str
    method: str
    reason: str
    numbers: dict[str, Number]
    scene: int | None
    picture: str
    jacobian: str


def _number(title: str, measure: Measure, value: float) -> Number:
    form = "{:,.0f}" if abs(value) >= 1000 else measure.form
    return Number(title, value, "-" if pd.isna(value) else form.format(value))


def _pictures_of(result: xr.Dataset, name: str) -> pd.DataFrame | None:
    if "picture" not in result:
        return None
    return result[["scene", "picture", "jacobian_picture"]].sel(registration=name).to_dataframe()


def _marks_key(reviews: list[Review]) -> str:
    """A browser keeps marks under it, so that they return only to the same results."""
    cases = [(review.case, review.method, review.numbers["score"].text) for review in reviews]
    return digest(repr(cases))[:16]


def gallery_of(result: xr.Dataset) -> dict[str, Any]:
    """The best method first, and each one's worst cases first. Equal scenes are sent once."""
    dim = case_dim(result)
    methods = in_order(result, decided_by(result))
    tables = {name: cases_of(result, name) for name in methods}
    measures = case_measures(result)
    titles = {
        key: heading(result, one) + FOOLED * bool(one.caution) for key, one in measures.items()
    }
    titles["score"] = "Score"
    scenes: dict[str, int] = {}
    reviews = []
    for method, table in tables.items():
        pictures = _pictures_of(result, method)
        for row in table.reindex(columns=[dim, "reason", *measures]).to_dict("records"):
            numbers = {key: _number(titles[key], one, row[key]) for key, one in measures.items()}
            review = Review(row[dim], method, row["reason"], numbers, None, "", "")
            if pictures is not None:
                shown = pictures.loc[row[dim]]
                scene = scenes.setdefault(shown.scene, len(scenes))
                review = review._replace(
                    scene=scene, picture=shown.picture, jacobian=shown.jacobian_picture
                )
            reviews.append(review)
    return {
        "noun": dim,
        "methods": methods,
        "listed": [key for key, one in measures.items() if one.is_ranked or key in ALWAYS_LISTED],
        "reviews": reviews,
        "marks_key": _marks_key(reviews),
        "scenes": [json.loads(text) for text in scenes],
        "units_a_pixel": UNITS_A_PIXEL,
        "colours": ["#{:02x}{:02x}{:02x}".format(*colour) for colour in JACOBIAN_COLOURS],
        "most_growth": MOST_GROWTH,
    }
