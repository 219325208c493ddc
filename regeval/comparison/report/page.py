"""A comparison's page, its summary in a notebook, and the folder that `--out` fills."""

import base64
import hashlib
import os
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from regeval.comparison.registry import PICTURES, is_a_whole_comparison, ranked_by
from regeval.comparison.report import figures, tables
from regeval.comparison.report.error import error_summary
from regeval.comparison.report.gallery import gallery_of
from regeval.comparison.report.verdict import advice, verdict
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


def comparison_page(result: xr.Dataset) -> str:
    """One page that needs no other file. Its script only adds to what can be read without."""
    script = files(PACKAGE).joinpath("templates", "review.js").read_text(encoding="utf-8")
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
        **_opening(result),
        score=ranked_by(result),
        figures=_figures(result),
        gallery=gallery_of(result) if "flagged" in result else None,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        regions=(regional.title, tables.regions_table(result)) if regional else None,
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
    return render(PACKAGE, "in_notebook.html", **_opening(result), **shown)


def save_page(result: xr.Dataset, path: PathLike) -> Path:
    """Write a comparison as one HTML file: its verdict, its scores, and every case to look at.

    Parameters
    ----------
    result
        Of `compare_pairs`; or of `compare`, which needs `pictures=True` to show its subjects.
    path
        The file. It replaces only an earlier page of regeval's.

    Returns
    -------
    pathlib.Path
        The file.
    """
    if not isinstance(result, xr.Dataset) or not is_a_whole_comparison(result):
        raise InputError("a page needs the whole result of compare or compare_pairs")
    file = Path(os.path.expanduser(path))
    if os.path.lexists(file) and not (file.is_file() and SIGNATURE in file.read_bytes()):
        raise InputError(f"{file} exists and is not a page of regeval's; choose another name")
    write_text(file, comparison_page(result))
    return file


def save_comparison(result: xr.Dataset, folder: Path) -> Path:
    """Write the results, the tables and the page, which alone has the pictures; return its path."""
    save_results(result.drop_vars(PICTURES, errors="ignore"), folder / "results.nc")
    for name, table in tables.saved_tables(result).items():
        save_table(table, folder / "tables" / name)
    write_text(folder / "report.html", comparison_page(result))
    return folder / "report.html"
