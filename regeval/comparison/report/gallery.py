"""The cases of a comparison, as its page lists and shows them."""

import json
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from regeval.comparison.qc.pictures import MOST_PICTURED
from regeval.comparison.registry import PICTURES, decided_by, length_unit
from regeval.comparison.report.quality import case_measures, case_texts, cases_of
from regeval.comparison.report.tables import FOOLED, brief_columns, heading
from regeval.comparison.stats.decision import case_dim, in_order
from regeval.engine.cache import digest
from regeval.io.thumbnails.camera import ERROR_COLOURS, JACOBIAN_COLOURS, MOST_GROWTH
from regeval.io.thumbnails.contours import UNITS_A_PIXEL

ROWS_AT_ONCE = 500  # a browser takes seconds to lay out many more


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
    outcome: str
    scene: int | None
    pictures: dict[str, str]


def _marks_key(reviews: list[Review]) -> str:
    """A browser keeps marks under it, so that they return only to the same results."""
    cases = [(review.case, review.method, review.numbers["score"].text) for review in reviews]
    return digest(repr(cases))[:16]


def _hex(colours: np.ndarray) -> list[str]:
    return ["#{:02x}{:02x}{:02x}".format(*colour) for colour in colours]


def gallery_of(result: xr.Dataset) -> dict[str, Any]:
    """The best method first, and each one's worst cases first. Equal scenes are sent once."""
    dim = case_dim(result)
    methods = in_order(result, decided_by(result))
    measures = case_measures(result)
    titles = {
        key: heading(result, one) + FOOLED * bool(one.caution) for key, one in measures.items()
    }
    titles["score"] = "Score"
    pictures = result[[name for name in PICTURES if name in result]]
    scenes: dict[str, int] = {}
    reviews = []
    for method in methods:
        values = cases_of(result, method).to_dict("records")
        texts = case_texts(result, method).to_dict("records")
        shown = (
            pictures.sel(registration=method).to_dataframe().to_dict("index") if pictures else {}
        )
        for row, text in zip(values, texts, strict=True):
            numbers = {
                key: Number(titles[key], row.get(key, np.nan), text[key]) for key in measures
            }
            outcome = ": ".join(filter(None, (row.get("outcome"), row.get("error_note"))))
            found = shown.get(row[dim], {})
            scene = scenes.setdefault(found["scene"], len(scenes)) if found.get("picture") else None
            reviews.append(Review(row[dim], method, row["reason"], numbers, outcome, scene, found))
    levels = result.error_picture.attrs["levels"] if "error_picture" in result else []
    brief = brief_columns(result)
    return {
        "noun": dim,
        "methods": methods,
        "listed": [key for key, measure in measures.items() if measure.truth or key in brief],
        "reviews": reviews,
        "n_pictured": len({review.case for review in reviews if review.scene is not None}),
        "is_large": result.sizes[dim] > MOST_PICTURED,
        "rows_at_once": ROWS_AT_ONCE,
        "marks_key": _marks_key(reviews),
        "scenes": [json.loads(text) for text in scenes],
        "units_a_pixel": UNITS_A_PIXEL,
        "colours": _hex(JACOBIAN_COLOURS),
        "most_growth": MOST_GROWTH,
        "error_colours": _hex(ERROR_COLOURS),
        "error_levels": [f"{level:g}" for level in levels],
        "unit": length_unit(result),
    }
