"""Figures and tables of the validation study."""

import math
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from regeval.output.figures import (
    COLOURS,
    MARKERS,
    displayed_points,
    new_figure,
    series_style,
    show,
    spoken,
    styled,
)
from regeval.stack.stacks import grid_of, with_data
from regeval.studies.perturbed import mean_and_error
from regeval.studies.validation import LINEAR_FROM, PAPER_WEIGHTING

DISPLACEMENT = "Mean displacement d (pixels)"
SPECIFICITY = "Specificity (intensity s.d.)"


def plot_against_displacement(
    axes: Axes, values: xr.DataArray, series: str, label: str = "{}"
) -> None:
    """One curve for each entry of `series`, with standard errors across warp instances."""
    for index, name in enumerate(values[series].values):
        mean, error = mean_and_error(values.sel({series: name}))
        text = label.format(spoken(name))
        axes.errorbar(mean.displacement, mean, error, label=text, **series_style(index))
    axes.set_xlabel(DISPLACEMENT)


def _overlay_labels(axes: Axes, labels: xr.DataArray) -> None:
    ids = labels.to_numpy()
    _, ranks = np.unique(ids, return_inverse=True)
    shades = ranks * 0.618 % 1  # steps of the golden ratio keep successive labels apart
    overlay = with_data(labels, np.where(ids != 0, shades, np.nan))
    show(axes, overlay, cmap="viridis", vmin=0, vmax=1, alpha=0.6)


def _draw_knots(axes: Axes, example: xr.Dataset) -> None:
    grid = grid_of(example.before)
    starts = displayed_points(example.knots.values, grid)
    ends = displayed_points((example.knots + example.moves).values, grid)
    centre = displayed_points(example.centre.values[None], grid)[0]
    axes.add_artist(Circle(tuple(centre), example.radius, fill=False, color=COLOURS[2]))
    axes.plot(*starts.T, "o", color=COLOURS[1], scalex=False, scaley=False)
    arrows: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.008}
    axes.quiver(*starts.T, *(ends - starts).T, color=COLOURS[5], **arrows)


@styled()
def warp_figure(example: xr.Dataset, labels: xr.DataArray | None, data: str) -> Figure:
    """The texture paper's Figure 1."""
    title = f"A perturbation of one of the {data}"
    figure, ((labelled, knots, warped),) = new_figure(1, 3, 3.3, title)
    show(labelled, example.before, "Image" if labels is None else "Image and labels")
    if labels is not None:
        _overlay_labels(labelled, labels[0])
    show(knots, example.before, "Boundary, knots and their moves")
    if grid_of(example.before).ndim == 2:
        _draw_knots(knots, example)
    else:
        difference = np.abs(example.after.values - example.before.values)
        show(knots, with_data(example.before, difference), "Absolute change")
    show(warped, example.after, f"Warped, d = {example.displacement:g} pixels")
    return figure


def _scatter(axes: Axes, one: xr.Dataset) -> None:
    colours = mpl.colormaps["viridis"](np.linspace(0, 0.9, one.sizes["displacement"]))
    for index, level in enumerate(one.displacement.values):
        at = one.sel(displacement=level)
        look = {"fmt": MARKERS[index % len(MARKERS)], "color": colours[index], "capsize": 0}
        label = f"d = {level:g}"
        axes.errorbar(at.overlap, at.specificity, at.specificity_stderr, label=label, **look)
    unperturbed = float(one.specificity.isel(displacement=0).mean())
    axes.axhline(unperturbed, color="black", linestyle="--", linewidth=0.8, label="unperturbed")
    if "slope" in one:
        fitted = one.overlap.sel(displacement=slice(LINEAR_FROM, None))
        ends = np.array([fitted.min(), fitted.max()])
        line = float(one.intercept) + float(one.slope) * ends
        axes.plot(ends, line, color="0.6", zorder=0, label=f"fit for d ≥ {LINEAR_FROM}")
        correlation = f"r = {float(one.correlation):.3f}"
        axes.text(0.97, 0.95, correlation, ha="right", va="top", transform=axes.transAxes)


@styled()
def specificity_against_overlap(results: xr.Dataset, data: str) -> Figure:
    """The texture paper's Figure 2."""
    one = results.isel(group_size=0).sel(weighting=PAPER_WEIGHTING)
    size = int(one.group_size)
    title = f"{size} {data}, {results.n_samples:,} samples; a point is one warp instance"
    figure, ((axes,),) = new_figure(1, 1, 4.2, title)
    _scatter(axes, one)
    axes.set(xlabel="Complexity-weighted Tanimoto overlap", ylabel=SPECIFICITY)
    figure.legend(loc="outside right center", title="Displacement (pixels)")
    return figure


@styled()
def other_settings(results: xr.Dataset, data: str) -> Figure:
    """Figure 2 again, for the other weightings and group sizes."""
    first, *sizes = results.group_size.values
    panels = [(first, w) for w in results.weighting.values if w != PAPER_WEIGHTING]
    panels += [(size, PAPER_WEIGHTING) for size in sizes]
    rows = math.ceil(len(panels) / 3)
    figure, grid = new_figure(rows, 3, 1 + 2 * rows, f"Other weightings and group sizes, {data}")
    for axes, (size, weighting) in zip(grid.flat, panels, strict=False):
        _scatter(axes, results.sel(group_size=size, weighting=weighting))
        axes.set(title=f"N = {size}, {spoken(weighting)}", xlabel="Tanimoto overlap")
    for axes in grid.flat[len(panels) :]:
        axes.remove()
    for axes in grid[:, 0]:
        axes.set_ylabel(SPECIFICITY)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=7)
    return figure


def _enlarge_the_dip(axes: Axes, change: xr.DataArray) -> None:
    """The rise that follows is many times deeper, and would flatten it."""
    depth = -float(change.min())
    if depth > 0:
        lowest = change.min("group_size")
        risen = change.displacement[(lowest > 0) & (change.displacement > float(lowest.idxmin()))]
        axes.set_ylim(-1.5 * depth, 2 * depth)
        axes.set_xlim(-0.005, 1.05 * float(risen[0] if risen.size else change.displacement[-1]))


@styled()
def against_displacement(results: xr.Dataset, data: str) -> Figure:
    n_instances = results.sizes["instance"]
    title = f"Mean and standard error over {n_instances} warp instances of {data}"
    figure, (row,) = new_figure(1, 3 if "overlap" in results else 2, 3.8, title)
    plot_against_displacement(row[0], results.specificity, "group_size", "N = {}")
    row[0].set(ylabel=SPECIFICITY, title="Specificity")
    row[0].legend(loc="upper center", bbox_to_anchor=(0.5, -0.25), ncols=2)
    small = results.specificity.sel(displacement=slice(0, LINEAR_FROM))
    change = 100 * (small / small.isel(displacement=0, drop=True) - 1)
    plot_against_displacement(row[1], change, "group_size")
    row[1].axhline(0, color="black", linestyle="--", linewidth=0.8)
    row[1].set(ylabel="Change in specificity (%)", title="Sub-pixel warps, enlarged")
    _enlarge_the_dip(row[1], change.mean("instance"))
    if "overlap" in results:
        plot_against_displacement(row[2], results.overlap.isel(group_size=0), "weighting")
        row[2].set(
            ylabel="Tanimoto overlap",
            title=f"Overlap, N = {int(results.group_size[0])}",
            ylim=(0, 1),
        )
        row[2].legend(loc="upper center", bbox_to_anchor=(0.5, -0.25))
    return figure


def by_displacement(results: xr.Dataset) -> pd.DataFrame:
    """The main group's means, with standard errors across warp instances."""
    main = results.isel(group_size=0)
    curves = {"specificity": main.specificity}
    if "overlap" in main:
        curves["overlap"] = main.overlap.sel(weighting=PAPER_WEIGHTING)
    columns = {"displacement (pixels)": main.displacement.values}
    for name, values in curves.items():
        mean, error = mean_and_error(values)
        columns[name] = mean.values
        columns[f"{name} error"] = error.values
    return pd.DataFrame(columns)


def line_fits(results: xr.Dataset) -> pd.DataFrame:
    return results[["correlation", "slope", "intercept"]].to_dataframe().reset_index()
