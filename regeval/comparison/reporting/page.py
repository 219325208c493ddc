"""A comparison's page, and its summary in a notebook."""

import base64
import hashlib
import json
from collections import defaultdict
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.colors import to_hex

from regeval.comparison.record import left_out_reasons
from regeval.comparison.registry import PICTURES, decided_by, length_unit, ranked_by
from regeval.comparison.reporting import figures, tables
from regeval.comparison.reporting.verdict import advice, error_summary, verdict
from regeval.comparison.request import MOST_PICTURED
from regeval.comparison.stats.ranking import case_dim, in_order, n_cases
from regeval.engine.cache import digest
from regeval.errors import listed
from regeval.output.figures import png_of
from regeval.output.text import cell_text, render
from regeval.output.thumbnails import ERROR_COLOURS, JACOBIAN_COLOURS, MOST_GROWTH, UNITS_A_PIXEL

PACKAGE = "regeval.comparison.reporting"
ROWS_AT_ONCE = 500  # a browser takes seconds to lay out many more
MOST_FLAGGED = 10  # in a notebook
MOST_LEFT_OUT = 200  # for each reason


class CaseCard(NamedTuple):
    """One case under one method. `scene` is an index, and None if there are no pictures."""

    case: str
    method: str
    values: dict[str, Any]
    texts: dict[str, Any]
    outcome: str
    scene: int | None
    pictures: dict[str, str]


def gallery_of(result: xr.Dataset) -> dict[str, Any]:
    """The best method first, and each one's worst cases first. Equal scenes are sent once."""
    dim = case_dim(result)
    methods = in_order(result, decided_by(result))
    measures = tables.case_measures(result)
    titles = {}
    for key, measure in measures.items():
        titles[key] = tables.heading(result, measure) + tables.FOOLED * bool(measure.caution)
    titles["score"] = "Score"
    if "worst_position" in result:
        titles |= {"worst_position": "Worst place at", "error_model": "Model"}
    pictures = result[[name for name in PICTURES if name in result]]
    scenes: dict[str, int] = {}
    reviews = []
    for method in methods:
        values = tables.cases_of(result, method).to_dict("records")
        texts = tables.case_texts(result, method).to_dict("records")
        shown = (
            pictures.sel(registration=method).to_dataframe().to_dict("index") if pictures else {}
        )
        for row, text in zip(values, texts, strict=True):
            numbers = dict.fromkeys(measures, np.nan) | row
            reason = row.get("outcome_reason") or row.get("error_note")
            outcome = ": ".join(filter(None, (row.get("outcome"), reason)))
            found = shown.get(row[dim], {})
            scene = scenes.setdefault(found["scene"], len(scenes)) if found.get("picture") else None
            reviews.append(CaseCard(row[dim], method, numbers, text, outcome, scene, found))
    # A browser keeps marks under a key of these, so that they return only to the same results.
    scores = [(review.case, review.method, review.texts["score"]) for review in reviews]
    levels = result.error_picture.attrs["levels"] if "error_picture" in result else []
    brief = tables.brief_columns(result)
    if "worst_error" in result:  # the list has no room for both
        brief[brief.index("residual")] = "worst_error"
    return {
        "noun": dim,
        "methods": methods,
        "listed": [key for key, measure in measures.items() if measure.truth or key in brief],
        "titles": titles,
        "reviews": reviews,
        "n_pictured": len({review.case for review in reviews if review.scene is not None}),
        "is_large": result.sizes[dim] > MOST_PICTURED,
        "rows_at_once": ROWS_AT_ONCE,
        "marks_key": digest(repr(scores))[:16],
        "scenes": [json.loads(text) for text in scenes],
        "units_a_pixel": UNITS_A_PIXEL,
        "colours": list(map(to_hex, JACOBIAN_COLOURS / 255)),
        "most_growth": MOST_GROWTH,
        "error_colours": list(map(to_hex, ERROR_COLOURS / 255)),
        "error_levels": [f"{level:g}" for level in levels],
        "unit": length_unit(result),
    }


def _figures(result: xr.Dataset) -> dict[str, str]:
    """Each as a data URL."""
    has_rivals = result.sizes["registration"] > 1
    wanted = {}
    if has_rivals:
        wanted["ranking"] = figures.ranking_figure
    if has_rivals and "misfit" in result:
        wanted["distortion"] = figures.trade_figure
    if "mean_image" in result:
        wanted["images"] = figures.images_figure
    if n_cases(result) > 1:
        wanted["cases"] = figures.pairs_figure if "pair" in result.dims else figures.subjects_figure
    pngs = {name: base64.b64encode(png_of(draw(result), 150)) for name, draw in wanted.items()}
    return {name: f"data:image/png;base64,{png.decode()}" for name, png in pngs.items()}


def opening_of(result: xr.Dataset) -> dict[str, Any]:
    return {
        "verdict": verdict(result),
        "errors": error_summary(result),
        "advice": advice(result),
        "warnings": result.warning.values.tolist() if "warning" in result else [],
        "overview": tables.overview_table(result),
        "footnote": tables.FOOTNOTE,
    }


def page_script(name: str) -> str:
    """The script of this name after the code that both scripts use, in a block of its own."""
    parts = (files(PACKAGE).joinpath("templates", one) for one in ("csv.js", name))
    code = "".join(part.read_text(encoding="utf-8") for part in parts)
    return '"use strict";\n{\n' + code + "}\n"


def script_hash(script: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()


def page_around(result: xr.Dataset, summary: str) -> str:
    """One page that needs no other file. All but the clicking can be read without its scripts."""
    has_rivals = result.sizes["registration"] > 1
    script = page_script("review.js")
    settings = [
        (key.replace("_", " "), cell_text(value))
        for key, value in result.attrs.items()
        if key != "winner"
    ]
    regional = tables.regional_measure(result)
    has_structures = "structure" in result.dims
    left_out = defaultdict(list)
    for item, reason in left_out_reasons(result).items():
        left_out[reason].append(item)
    return render(
        PACKAGE,
        "comparison.html",
        title="Which registration is better?" if has_rivals else "Did it work?",
        summary=summary,
        score=ranked_by(result),
        figures=_figures(result),
        gallery=gallery_of(result) if "flagged" in result else None,
        script=script,
        script_hashes=[script_hash(page_script("clicking.js")), script_hash(script)],
        regions=(regional.title, tables.regions_table(result)) if regional else None,
        structures=tables.structure_summary(result, with_reasons=True) if has_structures else None,
        left_out=[(reason, listed(items, MOST_LEFT_OUT)) for reason, items in left_out.items()],
        settings=pd.DataFrame(settings, columns=["setting", "value"]),
    )


def notebook_summary(result: xr.Dataset, variables: str) -> str:
    """What the page opens with, the flagged cases, and folded away, xarray's own `variables`."""
    has_flags = "flagged" in result and result.flagged.any()
    flagged = tables.brief_cases(result).query("reason != ''") if has_flags else None
    shown = {"flagged": flagged, "most_flagged": MOST_FLAGGED, "variables": variables}
    return render(PACKAGE, "in_notebook.html", settled=None, **opening_of(result), **shown)
