"""HTML pages, and the folder that `compare --out` fills."""

import base64
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
import xarray as xr

from regeval import __version__
from regeval.io.atomic import write_text
from regeval.io.results import save_results
from regeval.report import scores
from regeval.report.comparison import images_figure, ranking_figure, subjects_figure
from regeval.report.output import png_of, save_table
from regeval.report.tables import cell_text


def render(template: str, **values: Any) -> str:
    loader = jinja2.PackageLoader("regeval.report")
    templates = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    templates.filters["cell"] = cell_text
    return templates.get_template(template).render(version=__version__, **values)


def comparison_page(result: xr.Dataset) -> str:
    """One page that needs no other file, and no script."""
    figures = {"ranking": ranking_figure, "images": images_figure, "subjects": subjects_figure}
    shown = [name for name in scores.measures_in(result) if name != "dice"]
    settings = [
        (key.replace("_", " "), cell_text(value))
        for key, value in result.attrs.items()
        if key != "winner"
    ]
    return render(
        "comparison.html",
        title="Which registration is better?",
        verdict=scores.verdict(result),
        warnings=result.warning.values.tolist(),
        robust="robust_specificity" in result,
        figures={
            name: "data:image/png;base64," + base64.b64encode(png_of(draw(result), 200)).decode()
            for name, draw in figures.items()
        },
        rankings=[
            (scores.ranking_title(name), scores.ranking_table(result, name)) for name in shown
        ],
        regions=scores.regions_table(result) if "region" in result.dims else None,
        outliers=scores.outliers_table(result),
        settings=pd.DataFrame(settings, columns=["setting", "value"]),
    )


def save_comparison(result: xr.Dataset, folder: Path) -> Path:
    """Write the results, the tables and the page; return the page's path."""
    save_results(result, folder / "results.nc")
    tables = {
        "comparison": scores.comparison_table(result),
        "differences": scores.differences_table(result),
        "subjects": result[["subject_score", "outlier_z"]].to_dataframe().reset_index(),
    }
    if "region" in result.dims:
        tables["regions"] = scores.regions_table(result)
    for name, table in tables.items():
        save_table(table, folder / "tables" / name)
    write_text(folder / "report.html", comparison_page(result))
    return folder / "report.html"
