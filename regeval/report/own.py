"""Figures and tables of a researcher's own measures, beside specificity."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from regeval.output.figures import new_figure, series_style, styled
from regeval.report.validation import DISPLACEMENT
from regeval.studies.own import DIM
from regeval.studies.perturbed import mean_and_error
from regeval.studies.validation import LINEAR_FROM, PAPER_WEIGHTING, POINTS


def _with_specificity(results: xr.Dataset) -> xr.DataArray:
    theirs = results.specificity.isel(group_size=0, drop=True, missing_dims="ignore")
    return xr.concat([theirs.expand_dims({DIM: ["specificity"]}), results.own_score], DIM)


def validation_table(results: xr.Dataset) -> pd.DataFrame:
    """Each measure's correlations, over the displacements that the paper fits its line to."""
    fitted = results.sel(displacement=slice(LINEAR_FROM, None))
    scores = _with_specificity(fitted)
    displacements = fitted.displacement.broadcast_like(scores)
    columns = {"r with displacement": xr.corr(scores, displacements, POINTS)}
    if "overlap" in fitted:
        overlap = fitted.overlap.isel(group_size=0).sel(weighting=PAPER_WEIGHTING)
        columns["r with overlap"] = xr.corr(scores, overlap, POINTS)
        within = xr.corr(scores, overlap, "instance").mean("displacement")
        columns["r with overlap, at one displacement"] = within
    table = pd.DataFrame({title: values.to_series() for title, values in columns.items()})
    return table.rename_axis("measure").reset_index()


@styled()
def validation_figure(results: xr.Dataset, data: str) -> Figure:
    scores = _with_specificity(results)
    title = f"Mean and standard error over {results.sizes['instance']} warp instances of {data}"
    n_rows = 1 + ("overlap" in results)
    figure, grid = new_figure(n_rows, len(scores), 0.6 + 2.2 * n_rows, title)
    for column, values in zip(grid.T, scores, strict=True):
        mean, error = mean_and_error(values)
        column[0].errorbar(mean.displacement, mean, error, **series_style(0))
        column[0].set_xlabel(DISPLACEMENT)
        if "overlap" in results:
            overlap = results.overlap.isel(group_size=0).sel(weighting=PAPER_WEIGHTING)
            place, reach = mean_and_error(overlap)
            column[1].errorbar(place, mean, error, reach, **series_style(1))
            column[1].set_xlabel("Tanimoto overlap")
        for axes in column:
            axes.set_ylabel(values[DIM].item(), parse_math=False)
    return figure


def comparison_table(results: xr.Dataset) -> pd.DataFrame:
    """A row for each measure: its value for each method, and how it follows overlap over them."""
    table = pd.DataFrame(_with_specificity(results).transpose(DIM, "registration").to_pandas())
    if "overlap" in results and results.sizes["registration"] > 2:
        with np.errstate(invalid="ignore"):
            by_ranks = table.rank(axis=1).corrwith(results.overlap.to_series().rank(), axis=1)
        table["Spearman's ρ with overlap"] = by_ranks
    return table.rename_axis(index="measure", columns=None).reset_index()
