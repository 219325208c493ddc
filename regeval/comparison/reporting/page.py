"""A comparison's page, and its summary in a notebook."""

import base64
import hashlib
import json
from collections.abc import Callable
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from regeval.comparison.registry import PICTURES, decided_by, length_unit, ranked_by
from regeval.comparison.reporting import figures, tables
from regeval.comparison.reporting.tables import (
    FOOLED,
    brief_columns,
    by_reason,
    case_measures,
    case_texts,
    cases_of,
    heading,
    left_out,
)
from regeval.comparison.reporting.verdict import advice, error_summary, verdict
from regeval.comparison.request import MOST_PICTURED
from regeval.comparison.stats.ranking import case_dim, in_order, n_cases
from regeval.engine.cache import digest
from regeval.output.figures import png_of
from regeval.output.text import cell_text, render
from regeval.output.thumbnails import ERROR_COLOURS, JACOBIAN_COLOURS, MOST_GROWTH, UNITS_A_PIXEL

ROWS_AT_ONCE = 500  # a browser takes seconds to lay out many more

PACKAGE = "regeval.comparison.reporting"
MOST_FLAGGED = 10  # in a notebook
MOST_LEFT_OUT = 200  # for each reason


class Number(NamedTuple):
    title: str
    value: float
    text: str


class CaseCard(NamedTuple):
    """One case under one method. `scene` is an index, and None if there are no pictures."""

    case: str
    method: str
    reason: str
    numbers: dict[str, Number]
    outcome: str
    scene: int | None
    pictures: dict[str, str]


def _marks_key(reviews: list[CaseCard]) -> str:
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
            reviews.append(
                CaseCard(row[dim], method, row["reason"], numbers, outcome, scene, found)
            )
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


def _inline(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(png_of(figure, 150)).decode()


def _figures(result: xr.Dataset) -> dict[str, str]:
    has_rivals = result.sizes["registration"] > 1
    wanted: dict[str, Callable[[xr.Dataset], Figure]] = {}
    if has_rivals:
        wanted["ranking"] = figures.ranking_figure
    if has_rivals and "misfit" in result:
        wanted["distortion"] = figures.trade_figure
    if "mean_image" in result:
        wanted["images"] = figures.images_figure
    if n_cases(result) > 1:
        wanted["cases"] = figures.pairs_figure if "pair" in result.dims else figures.subjects_figure
    return {name: _inline(draw(result)) for name, draw in wanted.items()}


def opening_of(result: xr.Dataset) -> dict[str, Any]:
    return {
        "verdict": verdict(result),
        "errors": error_summary(result),
        "advice": advice(result),
        "warnings": result.warning.values.tolist() if "warning" in result else [],
        "overview": tables.overview_table(result),
        "footnote": tables.FOOTNOTE,
    }


def _title(result: xr.Dataset) -> str:
    return "Which registration is better?" if result.sizes["registration"] > 1 else "Did it work?"


def page_script(name: str) -> str:
    """In a block of its own, with what both scripts use."""
    parts = (files(PACKAGE).joinpath("templates", one) for one in ("csv.js", name))
    return (
        '"use strict";\n{\n' + "".join(part.read_text(encoding="utf-8") for part in parts) + "}\n"
    )


def script_hash(script: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()


def page_around(result: xr.Dataset, summary: str) -> str:
    """One page that needs no other file. All but the clicking can be read without its scripts."""
    script = page_script("review.js")
    settings = [
        (key.replace("_", " "), cell_text(value))
        for key, value in result.attrs.items()
        if key != "winner"
    ]
    regional = tables.regional_measure(result)
    return render(
        PACKAGE,
        "comparison.html",
        title=_title(result),
        summary=summary,
        score=ranked_by(result),
        figures=_figures(result),
        gallery=gallery_of(result) if "flagged" in result else None,
        script=script,
        script_hashes=[script_hash(page_script("clicking.js")), script_hash(script)],
        regions=(regional.title, tables.regions_table(result)) if regional else None,
        structures=tables.structure_summary(result) if "structure" in result.dims else None,
        left_out=by_reason(left_out(result), MOST_LEFT_OUT),
        settings=pd.DataFrame(settings, columns=["setting", "value"]),
    )


def notebook_summary(result: xr.Dataset, variables: str) -> str:
    """What the page opens with, the flagged cases, and folded away, xarray's own `variables`."""
    flagged = None
    if "flagged" in result and result.flagged.any():
        table = tables.quality_table(result, as_text=True)
        columns = ["registration", table.columns[1], *tables.brief_columns(result), "reason"]
        flagged = table.loc[table.flagged, columns]
    shown = {"flagged": flagged, "most_flagged": MOST_FLAGGED, "variables": variables}
    return render(PACKAGE, "in_notebook.html", settled=None, **opening_of(result), **shown)
