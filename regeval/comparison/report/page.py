"""A comparison's page, its summary in a notebook, and the folder that `--out` fills."""

import base64
import hashlib
import os
import re
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from regeval.comparison.inputs.record import STORED_AS
from regeval.comparison.registry import PICTURES, is_a_whole_comparison, ranked_by
from regeval.comparison.report import figures, tables
from regeval.comparison.report.clicking import clicking_if_open
from regeval.comparison.report.error import error_summary
from regeval.comparison.report.gallery import gallery_of
from regeval.comparison.report.left_out import by_reason, left_out
from regeval.comparison.report.settlement import settled_footnote, settled_table, settled_verdict
from regeval.comparison.report.verdict import BY_CLICKING, advice, verdict
from regeval.comparison.settling.rounds import COMPARISON, is_a_settlement
from regeval.comparison.stats.decision import n_cases
from regeval.errors import InputError
from regeval.io.atomic import write_text
from regeval.io.figures import png_of
from regeval.io.pages import SIGNATURE, render
from regeval.io.paths import PathLike
from regeval.io.results import save_results
from regeval.io.table_text import cell_text, save_table

PACKAGE = "regeval.comparison.report"
MOST_FLAGGED = 10  # in a notebook
MOST_LEFT_OUT = 200  # for each reason
# What `regeval settle` replaces. Users' text cannot imitate these, since it is escaped.
_SUMMARY = re.compile(r"<!-- summary -->.*<!-- end of summary -->", re.DOTALL)
_CLICKING_HASH = re.compile(r"(?<=script-src ')sha256-[^']*")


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


def _opening(result: xr.Dataset) -> dict[str, Any]:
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


def _script(name: str) -> str:
    """In a block of its own, with what both scripts use."""
    parts = (files(PACKAGE).joinpath("templates", one) for one in ("csv.js", name))
    return (
        '"use strict";\n{\n' + "".join(part.read_text(encoding="utf-8") for part in parts) + "}\n"
    )


def _hash(script: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()


def _settled(settlement: xr.Dataset) -> dict[str, Any]:
    return {
        "verdict": settled_verdict(settlement),
        "table": settled_table(settlement),
        "footnote": settled_footnote(settlement),
    }


def _summary(result: xr.Dataset, settlement: xr.Dataset | None, clicking: dict | str) -> str:
    """`clicking` is the points to click, or a note on why there are none."""
    opening = _opening(result)
    if settlement is not None:
        opening["advice"] = []
    elif isinstance(clicking, dict):
        opening["advice"] = [line for line in opening["advice"] if line != BY_CLICKING]
    settled = None if settlement is None else _settled(settlement)
    shown = {"settled": settled, "clicking": clicking, "script": _script("clicking.js")}
    return render(PACKAGE, "summary.html", **opening, **shown)


def comparison_page(result: xr.Dataset, summary: str | None = None) -> str:
    """One page that needs no other file. All but the clicking can be read without its scripts."""
    script = _script("review.js")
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
        summary=summary or _summary(result, None, clicking_if_open(result, None)),
        score=ranked_by(result),
        figures=_figures(result),
        gallery=gallery_of(result) if "flagged" in result else None,
        script=script,
        script_hashes=[_hash(_script("clicking.js")), _hash(script)],
        regions=(regional.title, tables.regions_table(result)) if regional else None,
        structures=tables.structure_summary(result) if "structure" in result.dims else None,
        left_out=by_reason(left_out(result), MOST_LEFT_OUT),
        settings=pd.DataFrame(settings, columns=["setting", "value"]),
    )


def with_clicking(
    page: str, result: xr.Dataset, settlement: xr.Dataset | None, clicking: dict | str
) -> str:
    """A saved page with a new summary. It alone has the cases' pictures, so the rest stays."""
    summary = _summary(result, settlement, clicking)
    if not _SUMMARY.search(page):
        return comparison_page(result, summary)
    page = _CLICKING_HASH.sub(_hash(_script("clicking.js")), page, count=1)
    return _SUMMARY.sub(lambda _: summary, page)


def settlement_summary(settlement: xr.Dataset, variables: str) -> str:
    return render(PACKAGE, "in_notebook.html", settled=_settled(settlement), variables=variables)


def notebook_summary(result: xr.Dataset, variables: str) -> str:
    """What the page opens with, the flagged cases, and folded away, xarray's own `variables`."""
    flagged = None
    if "flagged" in result and result.flagged.any():
        table = tables.quality_table(result, as_text=True)
        columns = ["registration", table.columns[1], *tables.brief_columns(result), "reason"]
        flagged = table.loc[table.flagged, columns]
    shown = {"flagged": flagged, "most_flagged": MOST_FLAGGED, "variables": variables}
    return render(PACKAGE, "in_notebook.html", settled=None, **_opening(result), **shown)


def save_page(result: xr.Dataset, path: PathLike) -> Path:
    """Write a comparison as one HTML file: its verdict, its scores, and every case to look at.

    If the verdict is open, the page has points to click for `settle`.

    Parameters
    ----------
    result
        Of `compare_pairs`; or of `compare`, which needs `pictures=True` to show its subjects; or
        of `settle`.
    path
        The file. It replaces only an earlier page of regeval's.

    Returns
    -------
    pathlib.Path
        The file.
    """
    settlement = result if isinstance(result, xr.Dataset) and is_a_settlement(result) else None
    if settlement is not None:
        result = settlement.encoding.get(COMPARISON, result)
    if not isinstance(result, xr.Dataset) or not is_a_whole_comparison(result):
        raise InputError("a page needs the whole result of compare or compare_pairs")
    file = Path(os.path.expanduser(path))
    if os.path.lexists(file) and not (file.is_file() and SIGNATURE in file.read_bytes()):
        raise InputError(f"{file} exists and is not a page of regeval's; choose another name")
    summary = _summary(result, settlement, clicking_if_open(result, settlement))
    write_text(file, comparison_page(result, summary))
    return file


def save_comparison(result: xr.Dataset, folder: Path, inputs: str | None = None) -> Path:
    """Write the results, the tables and the page, which alone has the pictures; return its path.

    `inputs` is their record, as JSON.
    """
    stored = result.drop_vars(PICTURES, errors="ignore").assign_attrs({STORED_AS: inputs})
    save_results(stored, folder / "results.nc")
    for name, table in tables.saved_tables(result).items():
        save_table(table, folder / "tables" / name)
    write_text(folder / "report.html", comparison_page(result))
    return folder / "report.html"
