"""The cases of a comparison, as its page lists and shows them."""

import json
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from regeval.comparison.contours import UNITS_A_PIXEL
from regeval.comparison.decision import case_dim, in_order
from regeval.comparison.overview import FOOLED
from regeval.comparison.pictures import JACOBIAN_COLOURS, MOST_GROWTH
from regeval.comparison.quality import cases_of
from regeval.comparison.verdict import decided_by, unit_of
from regeval.engine.cache import digest

# Each number's title and form. Only the first few fit in the list beside the pictures.
NUMBERS = {
    "score": ("Score", "{:.3f}"),
    "residual": ("Residual ({})", "{:.1f}"),
    "dice": ("Dice", "{:.3f}"),
    "landmark_error": ("Landmark error ({})", "{:.2f}"),
    "correlation": (f"Correlation{FOOLED}", "{:.3f}"),
    "local_correlation": (f"Local correlation{FOOLED}", "{:.3f}"),
    "mutual_information": (f"Mutual information{FOOLED}", "{:.3f}"),
    "folded_share": (f"Folds{FOOLED}", "{:.2%}"),
}
IN_THE_LIST = ("score", "residual", "dice", "landmark_error")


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


def _number(name: str, value: float, unit: str) -> Number:
    title, form = NUMBERS[name]
    if abs(value) >= 1000:
        form = "{:,.0f}"
    return Number(title.format(unit), value, "-" if pd.isna(value) else form.format(value))


def _pictures_of(result: xr.Dataset, name: str) -> pd.DataFrame | None:
    if "picture" not in result:
        return None
    return result[["scene", "picture", "jacobian_picture"]].sel(registration=name).to_dataframe()


def _marks_key(reviews: list[Review]) -> str:
    """A browser keeps marks under it, so that they return only to the same results."""
    cases = [(own.case, own.method, own.numbers["score"].text) for own in reviews]
    return digest(repr(cases))[:16]


def gallery_of(result: xr.Dataset) -> dict[str, Any]:
    """The best method first, and each one's worst cases first. Equal scenes are sent once."""
    dim = case_dim(result)
    methods = in_order(result, decided_by(result))
    tables = {name: cases_of(result, name) for name in methods}
    names = [key for key in NUMBERS if any(key in table for table in tables.values())]
    scenes: dict[str, int] = {}
    reviews = []
    for method, table in tables.items():
        pictures = _pictures_of(result, method)
        for row in table.reindex(columns=[dim, "reason", *names]).to_dict("records"):
            numbers = {key: _number(key, row[key], unit_of(result)) for key in names}
            review = Review(row[dim], method, row["reason"], numbers, None, "", "")
            if pictures is not None:
                own = pictures.loc[row[dim]]
                scene = scenes.setdefault(own.scene, len(scenes))
                review = review._replace(
                    scene=scene, picture=own.picture, jacobian=own.jacobian_picture
                )
            reviews.append(review)
    return {
        "noun": dim,
        "methods": methods,
        "listed": [name for name in names if name in IN_THE_LIST],
        "reviews": reviews,
        "marks_key": _marks_key(reviews),
        "scenes": [json.loads(text) for text in scenes],
        "units_a_pixel": UNITS_A_PIXEL,
        "colours": ["#{:02x}{:02x}{:02x}".format(*colour) for colour in JACOBIAN_COLOURS],
        "most_growth": MOST_GROWTH,
    }
