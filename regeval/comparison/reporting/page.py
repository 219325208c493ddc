"""A comparison's page, and its summary in a notebook."""

import base64
import hashlib
import json
from collections import defaultdict
from html import escape
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.colors import to_hex

from regeval.comparison.pictures import KeptVolumes, by_name, volumes_of
from regeval.comparison.record import FINGERPRINTS, left_out_reasons
from regeval.comparison.registry import PICTURES, decided_by, length_unit, ranked_by
from regeval.comparison.reporting import figures, tables
from regeval.comparison.reporting.units import MICRONS, MICRONS_A_MM, in_readers_units
from regeval.comparison.reporting.verdict import advice, error_summary, verdict
from regeval.comparison.request import MOST_PICTURED
from regeval.comparison.stats.ranking import case_dim, in_order, n_cases
from regeval.engine.cache import digest
from regeval.errors import listed
from regeval.output.figures import png_of
from regeval.output.text import cell_text, render
from regeval.output.thumbnails import ERROR_COLOURS, JACOBIAN_COLOURS, MOST_GROWTH, UNITS_A_PIXEL

PACKAGE = "regeval.comparison.reporting"
REPLACED = "regeval_replaced"  # the key of a result's encoding
ROWS_AT_ONCE = 500  # a browser takes seconds to lay out many more
MOST_FLAGGED = 10  # in a notebook
MOST_LEFT_OUT = 200  # for each reason

# The files of each script, after the code that both use.
SHARED = ("csv.js", "storage.js", "planes.js")
CLICKING = ("clicks.js", "clicking.js")
REVIEW = ("volumes.js", "viewer.js", "list.js", "marks.js", "review.js")


class CaseCard(NamedTuple):
    """One case under one method. `scene` is an index, and None if there are no pictures.

    A mark holds while the `fingerprint` stays the same. `volumes` has the names of the two.
    """

    case: str
    method: str
    values: dict[str, Any]
    texts: dict[str, Any]
    outcome: str
    scene: int | None
    pictures: dict[str, str]
    fingerprint: str
    volumes: list[str]


def gallery_of(
    result: xr.Dataset, volumes: KeptVolumes, *, verbose: bool = False
) -> dict[str, Any]:
    """The best method first, and each one's worst cases first. Equal scenes are sent once."""
    dim = case_dim(result)
    methods = in_order(result, decided_by(result))
    measures = tables.case_measures(result)
    measures = {key: one for key, one in measures.items() if verbose or not one.is_extra}
    if "error" in measures:  # two lengths would seem to contradict each other
        measures.pop("residual", None)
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
        fingerprints = result.encoding.get(FINGERPRINTS, {}).get(method, {})
        for row, text in zip(values, texts, strict=True):
            numbers = dict.fromkeys(measures, np.nan) | row
            reason = row.get("outcome_reason") or row.get("error_note")
            outcome = ": ".join(filter(None, (row.get("outcome"), reason)))
            found = shown.get(row[dim], {})
            scene = scenes.setdefault(found["scene"], len(scenes)) if found.get("picture") else None
            # A result of release 0.2 has no fingerprints, so its scores stand in for them.
            fingerprint = fingerprints.get(row[dim]) or digest(method, text["score"])[:12]
            names = [one.name for one in volumes.get(row[dim], {}).get(method, ())]
            shown_as = numbers, text, outcome, scene, found
            reviews.append(CaseCard(row[dim], method, *shown_as, fingerprint, names))
    levels = result.error_picture.attrs["levels"] if "error_picture" in result else []
    map_factor = MICRONS_A_MM if length_unit(result) == MICRONS else 1  # maps are stored in mm
    brief = tables.brief_columns(result)
    brief.append("worst_error")
    return {
        "noun": dim,
        "methods": methods,
        "listed": [key for key, measure in measures.items() if measure.truth or key in brief],
        "titles": titles,
        "reviews": reviews,
        "n_pictured": len({review.case for review in reviews if review.scene is not None}),
        "is_large": result.sizes[dim] > MOST_PICTURED,
        "rows_at_once": ROWS_AT_ONCE,
        "former_marks": _former_marks(result.encoding.get(REPLACED), reviews),
        "scenes": [json.loads(text) for text in scenes],
        "units_a_pixel": UNITS_A_PIXEL,
        "colours": list(map(to_hex, JACOBIAN_COLOURS / 255)),
        "most_growth": MOST_GROWTH,
        "error_colours": list(map(to_hex, ERROR_COLOURS / 255)),
        "error_levels": [f"{level * map_factor:g}" for level in levels],
        "unit": length_unit(result),
        "map_factor": map_factor,
    }


def _former_marks(replaced: xr.Dataset | None, reviews: list[CaseCard]) -> dict[str, Any]:
    """Release 0.2 kept a page's marks under one `key`, by row. `rows` has each one's row today.

    If the result has `replaced` one of that release, its rows may have had another order.
    """

    def rows_of(cards: list[CaseCard]) -> list[tuple]:
        return [(card.case, card.method, card.texts["score"]) for card in cards]

    former = rows_of(reviews if replaced is None else gallery_of(replaced, {})["reviews"])
    places = {row: index for index, row in enumerate(rows_of(reviews))}
    rows = None if replaced is None else list(map(places.get, former))
    return {"key": digest(repr(former))[:16], "rows": rows}


def _figures(result: xr.Dataset, verbose: bool) -> dict[str, str]:
    """Each as a data URL."""
    has_rivals = result.sizes["registration"] > 1
    wanted = {}
    if has_rivals:
        wanted["ranking"] = figures.ranking_figure
    if verbose and has_rivals and "misfit" in result:
        wanted["distortion"] = figures.trade_figure
    if "mean_image" in result:
        wanted["images"] = figures.images_figure
    if n_cases(result) > 1:
        wanted["cases"] = figures.pairs_figure if "pair" in result.dims else figures.subjects_figure
    pngs = {name: base64.b64encode(png_of(draw(result), 150)) for name, draw in wanted.items()}
    return {name: f"data:image/png;base64,{png.decode()}" for name, png in pngs.items()}


def opening_of(result: xr.Dataset, *, verbose: bool = False) -> dict[str, Any]:
    result = in_readers_units(result)
    overview = tables.overview_table(result, verbose=verbose)
    has_fooled = overview.columns.str.endswith(tables.FOOLED).any()
    return {
        "verdict": verdict(result),
        "errors": error_summary(result),
        "advice": advice(result),
        "warnings": result.warning.values.tolist() if "warning" in result else [],
        "overview": overview,
        "footnote": f"{tables.FOOTNOTE} {tables.ARROWS}" if has_fooled else tables.ARROWS,
    }


def page_script(names: tuple[str, ...]) -> str:
    """In a block of its own."""
    parts = (files(PACKAGE).joinpath("templates", one) for one in (*SHARED, *names))
    code = "".join(part.read_text(encoding="utf-8") for part in parts)
    return '"use strict";\n{\n' + code + "}\n"


def script_hash(script: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()


def page_around(result: xr.Dataset, summary: str, viewer: str, *, verbose: bool) -> str:
    """One page that can be read alone, and without scripts. Volumes lie in the folder `viewer`."""
    result = in_readers_units(result)
    has_rivals = result.sizes["registration"] > 1
    script = page_script(REVIEW)
    volumes = volumes_of(result) if viewer else {}
    settings = [
        (key.replace("_", " "), cell_text(value))
        for key, value in result.attrs.items()
        if key != "winner" and (verbose or key not in ("ranked_by", "decided_by"))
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
        figures=_figures(result, verbose),
        viewer=viewer,
        gallery=gallery_of(result, volumes, verbose=verbose) if "flagged" in result else None,
        script=script,
        script_hashes=[script_hash(page_script(CLICKING)), script_hash(script)],
        regions=(regional.title, tables.regions_table(result)) if regional else None,
        structures=tables.structure_summary(result, with_reasons=True) if has_structures else None,
        left_out=[(reason, listed(items, MOST_LEFT_OUT)) for reason, items in left_out.items()],
        settings=pd.DataFrame(settings, columns=["setting", "value"]),
    )


def cases_in_a_frame(result: xr.Dataset, volumes: KeptVolumes) -> str:
    """For a notebook: the page's cases with the `volumes` among them, apart from its styles."""
    script = page_script(REVIEW)
    page = render(
        PACKAGE,
        "framed.html",
        title="Cases",
        viewer="",
        gallery=gallery_of(in_readers_units(result), volumes),
        volumes={name: volume.as_json() for name, volume in by_name(volumes).items()},
        script=script,
        script_hashes=[script_hash(script)],
    )
    style = "width: 100%; height: 46rem; border: 0"
    return f'<div><iframe title="Cases" style="{style}" srcdoc="{escape(page)}"></iframe></div>'


def notebook_summary(result: xr.Dataset, variables: str) -> str:
    """What the page opens with, the flagged cases, and folded away, xarray's own `variables`."""
    result = in_readers_units(result)
    has_flags = "flagged" in result and result.flagged.any()
    flagged = tables.brief_cases(result).query("reason != ''") if has_flags else None
    shown = {"flagged": flagged, "most_flagged": MOST_FLAGGED, "variables": variables}
    return render(PACKAGE, "in_notebook.html", settled=None, **opening_of(result), **shown)
