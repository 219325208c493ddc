"""Figures and tables of the algorithm comparison."""

import math

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from regeval.comparison.ranking import ranks
from regeval.io.figures import brightest, new_figure, series_style, show, styled
from regeval.studies.algorithms import PAPER_SCORES, PAPER_VOLUMES

TITLES = {
    "overlap": "overlap, inverse volume",
    "complexity_overlap": "overlap, inverse volume and complexity",
    "specificity": "specificity",
}


def volumes_table(volumes: xr.DataArray) -> pd.DataFrame:
    """Table II."""
    names = volumes.label.values
    paper = [PAPER_VOLUMES.get(name.lower(), np.nan) for name in names]
    table = pd.DataFrame({"label": names, "volume (%)": volumes.values, "paper (%)": paper})
    return table.sort_values("volume (%)", ascending=False).dropna(axis="columns", how="all")


def _measure_rows(results: xr.Dataset, name: str) -> pd.DataFrame:
    """One measure's scores and ranks for each method, beside the paper's."""
    paper = PAPER_SCORES[[name]].rename(columns={name: "paper's score"})
    order, relative = ranks(PAPER_SCORES[name].to_numpy(), higher_is_better=name != "specificity")
    paper["paper's rank"] = order
    paper["paper's relative rank (%)"] = relative
    columns = {
        name: "score",
        f"{name}_stderr": "error",
        f"{name}_rank": "rank",
        f"{name}_relative_rank": "relative rank (%)",
    }
    ours = results[list(columns)].to_dataframe().rename(columns=columns)
    return ours.join(paper).reset_index().assign(measure=TITLES[name])


def scores_table(results: xr.Dataset) -> pd.DataFrame:
    """Table III, one row for each measure and method."""
    blocks = [_measure_rows(results, name) for name in TITLES if name in results]
    table = pd.concat(blocks)
    return table[["measure", *table.columns[:-1]]]


def voronoi_table(counts: xr.DataArray) -> pd.DataFrame:
    """Table I, with a row for each subject."""
    table = counts.to_series().unstack(["training", "registration"], sort=False)
    table.columns = [f"{name}, {training}" for training, name in table.columns]
    return table.reset_index()


@styled()
def means_figure(means: xr.DataArray, data: str) -> Figure:
    columns = len(means) if len(means) < 6 else 4
    rows = math.ceil(len(means) / columns)
    height = 0.4 + rows * 9 / columns
    title = f"Mean images of {data}, in the common frame"
    figure, grid = new_figure(rows, columns, height, title)
    for axes, image in zip(grid.flat, means, strict=False):
        show(axes, image, image.registration.item(), vmax=brightest(means))
    for axes in grid.flat[len(means) :]:
        axes.remove()
    return figure


@styled()
def agreement_figure(results: xr.Dataset, data: str) -> Figure:
    title = f"Specificity against overlap: {results.n_subjects} {data}"
    figure, ((scores, relative),) = new_figure(1, 2, 3.2, title)
    relative.plot([0, 100], [0, 100], color="0.7", linestyle="--", linewidth=0.8)
    for index, name in enumerate(results.registration.values):
        one = results.sel(registration=name)
        look = series_style(index)
        scores.errorbar(
            one.overlap,
            one.specificity,
            one.specificity_stderr,
            one.overlap_stderr,
            label=name,
            linestyle="",
            **look,
        )
        relative.plot(
            one.overlap_relative_rank, one.specificity_relative_rank, markersize=5, **look
        )
    scores.set(
        xlabel="Inverse-volume Tanimoto overlap",
        ylabel="Specificity (intensity s.d.)",
        title="Scores, with standard errors",
    )
    relative.set(xlabel="By overlap (%)", ylabel="By specificity (%)", title="Relative ranks")
    figure.legend(loc="outside right center")
    return figure


@styled()
def modes_figure(results: xr.Dataset, data: str) -> Figure:
    title = (
        f"Appearance models of {results.n_model_subjects} {data}, shuffle radius "
        f"{results.attrs['radius']:g}, with standard errors"
    )
    figure, (row,) = new_figure(1, 2, 3.2, title)
    for axes, measure in zip(row, ("specificity", "generalisation"), strict=True):
        for index, name in enumerate(results.registration.values):
            one = results.sel(registration=name)
            axes.errorbar(
                one.n_modes,
                one[f"model_{measure}"],
                one[f"model_{measure}_stderr"],
                label=name,
                **series_style(index),
            )
        axes.set(xlabel="Number of modes", ylabel=f"{measure.capitalize()} (intensity s.d.)")
        axes.xaxis.get_major_locator().set_params(integer=True)
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside right center")
    return figure
