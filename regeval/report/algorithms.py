"""Figures and tables of the algorithm comparison."""

import math

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from regeval.comparison.stats.ranking import ranks
from regeval.output.figures import brightest, new_figure, series_style, show, spoken, styled
from regeval.studies.algorithms import PAPER_SCORES, PAPER_VOLUMES
from regeval.studies.appearance_comparison import BASELINE, MDL_VARIANTS, RARELY, WITHOUT_REFERENCES

TITLES = {
    "overlap": "overlap, inverse volume",
    "complexity_overlap": "overlap, inverse volume and complexity",
    "specificity": "specificity",
}
SCORE_COLUMNS = {
    "": "score",
    "_stderr": "error",
    "_rank": "rank",
    "_relative_rank": "relative rank (%)",
}
MODEL_MEASURES = {
    "specificity": "Specificity",
    WITHOUT_REFERENCES: "Specificity, without references",
    "generalisation": "Generalisation",
}


def volumes_table(volumes: xr.DataArray) -> pd.DataFrame:
    """Table II."""
    names = volumes.label.values
    paper = [PAPER_VOLUMES.get(name.lower(), np.nan) for name in names]
    table = pd.DataFrame({"label": names, "volume (%)": volumes.values, "paper (%)": paper})
    return table.sort_values("volume (%)", ascending=False).dropna(axis="columns", how="all")


def scores_table(results: xr.Dataset) -> pd.DataFrame:
    """Table III, one row for each measure and method, beside the paper's scores and ranks."""
    blocks = []
    for name in (name for name in TITLES if name in results):
        paper = PAPER_SCORES[[name]].rename(columns={name: "paper's score"})
        order, relative = ranks(PAPER_SCORES[name].values, higher_is_better=name != "specificity")
        paper["paper's rank"] = order
        paper["paper's relative rank (%)"] = relative
        columns = {name + ending: heading for ending, heading in SCORE_COLUMNS.items()}
        ours = results[list(columns)].to_dataframe().rename(columns=columns)
        blocks.append(ours.join(paper).reset_index().assign(measure=TITLES[name]))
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


def _draw_against(
    axes: Axes, results: xr.Dataset, measure: str, names: list[str], base: str
) -> None:
    """In per cent of the `base` method's score, whose own error is the band round zero."""
    every = results.registration.values.tolist()
    scale = 100 / results[f"model_{measure}"].sel(registration=base, drop=True)
    values = scale * results[f"model_{measure}"] - 100
    errors = scale * results[f"model_{measure}_stderr"]
    band = errors.sel(registration=base)
    places = np.arange(results.sizes["n_modes"])
    look = series_style(every.index(base))
    axes.fill_between(places, -band, band, color=look["color"], alpha=0.15, linewidth=0)
    axes.plot(places, 0 * places, label=base, **look)
    for name, nudge in zip(names, np.linspace(-0.12, 0.12, len(names)), strict=True):
        gaps = values.sel(registration=name)
        look = series_style(every.index(name))
        axes.errorbar(places + nudge, gaps, errors.sel(registration=name), label=name, **look)
    axes.set_xticks(places, results.n_modes.values)


@styled()
def modes_figure(results: xr.Dataset, data: str) -> Figure:
    """The papers' Figure 13, and below it every method against affine.

    The number of modes moves the scores far more than the method does, so gaps are drawn.
    """
    every = results.registration.values.tolist()
    last = "affine" if "affine" in every else every[-1]
    contests = {last: [name for name in every if name != last]}
    if BASELINE in every and (variants := [name for name in MDL_VARIANTS if name in every]):
        contests = {BASELINE: variants} | contests
    title = (
        f"Appearance models of {results.n_model_subjects} {data}, shuffle radius "
        f"{results.attrs['radius']:g}, with standard errors; lower is better"
    )
    titles = {key: title for key, title in MODEL_MEASURES.items() if f"model_{key}" in results}
    height = 1.2 + 2.3 * len(contests)
    figure, grid = new_figure(len(contests), len(titles), height, title, sharex=True)
    for row, (base, names) in zip(grid, contests.items(), strict=True):
        row[0].set_ylabel(f"Above {base} (%)")
        for axes, measure in zip(row, titles, strict=True):
            _draw_against(axes, results, measure, names, base)
    for top, bottom, words in zip(grid[0], grid[-1], titles.values(), strict=True):
        top.set_title(words)
        bottom.set_xlabel("Number of modes")
    figure.legend(*grid[-1, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def modes_table(results: xr.Dataset) -> pd.DataFrame:
    names = [str(name) for name in results.data_vars if str(name).startswith("model_")]
    table = results[names].to_dataframe().reset_index()
    return table.rename(columns=lambda name: spoken(name.removeprefix("model_")))


@styled()
def voronoi_figure(counts: xr.DataArray, data: str) -> Figure:
    n_subjects = counts.sizes["subject"]
    title = f"Voronoi cells of {n_subjects} {data}: mean and range over the methods"
    figure, ((axes,),) = new_figure(1, 1, 3.0, title)
    ranks_from_one = 1 + np.arange(n_subjects)
    for index, training in enumerate(counts.training.values):
        by_method = counts.sel(training=training).transpose("registration", "subject").values
        shares = np.sort(by_method)[:, ::-1] * n_subjects / by_method.sum(axis=1, keepdims=True)
        look = series_style(index)
        axes.plot(ranks_from_one, shares.mean(axis=0), label=training, **look)
        reach = shares.min(axis=0), shares.max(axis=0)
        axes.fill_between(ranks_from_one, *reach, color=look["color"], alpha=0.15, linewidth=0)
    axes.axhline(RARELY, color="black", linestyle="--", linewidth=0.8, label="rarely the nearest")
    axes.set_yscale("symlog", linthresh=RARELY, linscale=0.3)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.set(xlabel="Training image, from the fullest cell", ylabel="Samples (even shares)")
    axes.set_ylim(bottom=0)
    figure.legend(loc="outside right center")
    return figure
