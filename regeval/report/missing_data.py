"""Figures and tables of the MDL experiments."""

import math

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from regeval.output.figures import (
    COLOURS,
    PAGE_WIDTH,
    brightest,
    displayed_points,
    new_figure,
    series_style,
    show,
    styled,
)
from regeval.stack.stacks import grid_of, with_data
from regeval.studies.missing_data import TOLERANCE, WITH_MASKS, sharpening

GREYS = {"vmin": 0, "vmax": 255}
NOT_COMPARABLE = "length not comparable"  # it leaves out the masks


@styled()
def five_slices_figure(
    slices: xr.DataArray, fit: xr.Dataset, data: str, refined: xr.Dataset | None = None
) -> Figure:
    """The paper's Figure 2. Its means look alike, so the spread round them is shown too.

    A `refined` fit, with more knots, is the next stage that the paper describes.
    """
    figure = Figure(figsize=(PAGE_WIDTH, 5.6), layout="constrained")
    figure.suptitle(f"MDL registration of {len(slices)} {data}")
    top, bottom = figure.subfigures(2, 1, height_ratios=[1, 2.5])  # type: ignore[misc]
    knots = displayed_points(fit.knots.values, grid_of(slices))
    for index, axes in enumerate(top.subplots(1, len(slices))):
        show(axes, slices[index], f"Subject {index + 1}", **GREYS)
        axes.plot(*knots.T, "o", color=COLOURS[1], scalex=False, scaley=False)
    left, right = bottom.subfigures(1, 2, width_ratios=[1, 2.7])
    axes = left.subplots()
    axes.plot(fit.iteration_length / slices.size, **series_style(0))
    axes.set(xlabel="Iteration (one image each)", ylabel="Nats a pixel")
    axes.set_title(f"With {fit.sizes['knot']} knots")
    fits = [fit] if refined is None else [fit, refined]
    stages = {f"{fit.sizes['knot']} knots": sharpening(fit) for fit in fits}
    start = next(iter(stages.values())).sel(stage="start")
    states = {"Affine": start} | {title: one.sel(stage="end") for title, one in stages.items()}
    means, spreads = right.subplots(2, len(states))
    most = brightest(start.spread_image)
    for upper, lower, (title, state) in zip(means, spreads, states.items(), strict=True):
        show(upper, state.mean_image, title, vmin=0, vmax=brightest(start.mean_image))
        upper.set_xlabel(f"gradient {float(state.sharpness / start.sharpness):.0%}")
        drawn = show(lower, state.spread_image, cmap="magma", vmin=0, vmax=most)
        lower.set_xlabel(f"mean {float(state.spread_image.mean()):.1f}")
    means[0].set_ylabel("Mean")
    spreads[0].set_ylabel("Spread")
    right.colorbar(drawn, ax=spreads, label="s.d. (grey levels)", location="bottom", shrink=0.6)
    return figure


@styled()
def hidden_copies_figure(copies: xr.DataArray, fit: xr.Dataset, data: str) -> Figure:
    """The paper's Figure 3."""
    title = f"Translated, partly hidden copies of one of the {data}, and their mean as they align"
    figure, (top, bottom) = new_figure(2, len(copies), 1 + 14.5 / len(copies), title)
    for axes, image in zip(top, copies, strict=True):
        show(axes, image, f"Copy {image.subject.item()}", **GREYS)
    steps = np.linspace(0, fit.sizes["iteration"] - 1, len(bottom)).astype(int)
    for axes, step in zip(bottom, steps, strict=True):
        show(axes, fit.iteration_reference[step], f"Iteration {step}", **GREYS)
        axes.set_xlabel(f"{float(fit.iteration_length[step]):,.0f} nats")
    return figure


@styled()
def references_figure(seed_image: xr.DataArray, fits: dict[str, xr.Dataset]) -> Figure:
    """The paper's Figure 4, with further kinds of reference."""
    title = "References against the seed image: length, and mean absolute error"
    n_columns = math.ceil((len(fits) + 1) / 2)
    figure, grid = new_figure(2, n_columns, 1.4 + 14 / n_columns, title)
    seed_axes, *others = grid.flat
    show(seed_axes, seed_image, "seed", **GREYS)
    for axes, (kind, fit) in zip(others, fits.items(), strict=False):
        show(axes, fit.reference, kind, **GREYS)
        length = NOT_COMPARABLE if kind == WITH_MASKS else f"{float(fit.value):,.0f} nats"
        axes.set_xlabel(f"{length}\n{float(fit.image_error):.1f} levels")
    for axes in others[len(fits) :]:
        axes.remove()
    return figure


@styled()
def selection_figure(slices: xr.DataArray, counts: xr.Dataset) -> Figure:
    """The paper's Figure 5, with each reference under the seed that its copies came from."""
    title = "One reference against two, for translated copies of two seed images"
    figure, (top, bottom) = new_figure(2, 3, 4.4, title)
    figure.set_figwidth(5.6)
    difference = np.abs(slices.values[0].astype(int) - slices.values[1])
    show(top[0], slices[0], "Seed 1", **GREYS)
    show(top[1], slices[1], "Seed 2", **GREYS)
    drawn = show(top[2], with_data(slices[0], difference), "Absolute difference", cmap="magma")
    figure.colorbar(drawn, ax=top[2], label="grey levels", shrink=0.8)
    one, two = (counts.sel(n_seeds=2, n_references=count) for count in (1, 2))
    # The groups are numbered as their copies happen to come.
    n_agreeing = int((two.assignment == two.origin).sum())
    groups = (0, 1) if 2 * n_agreeing >= two.origin.size else (1, 0)
    for number, group in enumerate(groups):
        caption = f"Reference for seed {number + 1}"
        show(bottom[number], two.reference.sel(group=group), caption, **GREYS)
        bottom[number].set_xlabel(f"{float(two.length):,.0f} nats with both")
    show(bottom[2], one.reference.sel(group=0), "One for all", **GREYS)
    bottom[2].set_xlabel(f"{float(one.length):,.0f} nats")
    return figure


@styled()
def sweep_figure(sweep: xr.Dataset) -> Figure:
    title = f"Where it breaks: medians and ranges over {sweep.sizes['trial']} trials"
    figure, (row,) = new_figure(1, 2, 3.2, title)
    for axes, name in zip(row, ("shift_error", "image_error"), strict=True):
        for index, kind in enumerate(sweep.kind.values):
            values = sweep[name].sel(kind=kind)
            middle = values.median("trial")
            spread = [middle - values.min("trial"), values.max("trial") - middle]
            places = 100 * sweep.fraction + 0.6 * (index - 2.5)  # side by side, so the bars show
            axes.errorbar(places, middle, spread, label=kind, **series_style(index))
        axes.set(xlabel="Brain hidden in each copy (%)", yscale="log")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("")
    label = f"{TOLERANCE} pixels"
    row[0].axhline(TOLERANCE, color="black", linestyle="--", linewidth=0.8, label=label)
    row[0].set_ylabel("Worst relative translation error (pixels)")
    row[1].set_ylabel("Error of the reference (grey levels)")
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside right center")
    return figure


def parts_table(fit: xr.Dataset) -> pd.DataFrame:
    return pd.DataFrame({"part": fit.part.values, "length (nats)": fit.length.values})


def sweep_table(sweep: xr.Dataset) -> pd.DataFrame:
    columns = {
        "worst shift error (pixels)": sweep.shift_error.max("trial"),
        "mean image error (levels)": sweep.image_error.mean("trial"),
        "mean length (nats)": sweep.length.mean("trial").where(sweep.kind != WITH_MASKS),
    }
    table = xr.Dataset(columns).to_dataframe().reset_index()
    return table.rename(columns={"kind": "reference"})


def selection_table(counts: xr.Dataset) -> pd.DataFrame:
    names = {
        "n_seeds": "seed images",
        "n_references": "references",
        "length": "length (nats)",
        "assignment_length": "of which assignment (nats)",
    }
    table = counts[["length", "assignment_length"]].to_dataframe().reset_index()
    return table.rename(columns=names)


def savings_table(counts: xr.Dataset, gap: float, others: xr.DataArray) -> pd.DataFrame:
    one, two = counts.length.sel(n_seeds=2).values
    savings = others.to_series()
    savings[gap] = 1 - two / one
    table = (100 * savings.sort_index()).rename("saved by a second reference (%)")
    return table.rename_axis("gap (mm)").reset_index()
