"""HTML pages, and the folder that `compare --out` fills."""

import base64
from pathlib import Path

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from regeval.comparison import summary
from regeval.comparison.figures import images_figure, ranking_figure, subjects_figure, trade_figure
from regeval.comparison.verdict import advice, verdict
from regeval.io.atomic import write_text
from regeval.io.figures import png_of
from regeval.io.pages import render
from regeval.io.results import save_results
from regeval.io.table_text import cell_text, save_table


def _inline(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(png_of(figure, 200)).decode()


def comparison_page(result: xr.Dataset) -> str:
    """One page that needs no other file, and no script."""
    figures = {"ranking": ranking_figure, "images": images_figure, "subjects": subjects_figure}
    if "misfit" in result:
        figures["trade"] = trade_figure
    shown = summary.shown_measures(result)
    settings = [
        (key.replace("_", " "), cell_text(value))
        for key, value in result.attrs.items()
        if key != "winner"
    ]
    return render(
        "regeval.comparison",
        "comparison.html",
        title="Which registration is better?",
        verdict=verdict(result),
        advice=advice(result),
        warnings=result.warning.values.tolist(),
        by_misfit=result.ranked_by == "misfit",
        figures={name: _inline(draw(result)) for name, draw in figures.items()},
        rankings=[
            (summary.ranking_title(name), summary.ranking_table(result, name)) for name in shown
        ],
        regions=summary.regions_table(result) if "region" in result.dims else None,
        outliers=summary.outliers_table(result),
        settings=pd.DataFrame(settings, columns=["setting", "value"]),
    )


def save_comparison(result: xr.Dataset, folder: Path) -> Path:
    """Write the results, the tables and the page; return the page's path."""
    save_results(result, folder / "results.nc")
    tables = {
        "comparison": summary.comparison_table(result),
        "differences": summary.differences_table(result),
        "subjects": result[["subject_score", "outlier_z"]].to_dataframe().reset_index(),
    }
    if "region" in result.dims:
        tables["regions"] = summary.regions_table(result)
    for name, table in tables.items():
        save_table(table, folder / "tables" / name)
    write_text(folder / "report.html", comparison_page(result))
    return folder / "report.html"
