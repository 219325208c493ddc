"""Figures and tables of the MDL experiments."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from regeval.core.stacks import grid_of, with_data
from regeval.io.figures import (
    COLOURS,
    PAGE_WIDTH,
    displayed_points,
    new_figure,
    series_style,
    show,
    styled,
)
from regeval.studies.missing_data import TOLERANCE

GREYS = {"vmin": 0, "vmax": 255}


def _show_iterations(row: np.ndarray, fit: xr.Dataset, unit: str) -> None:
    steps = np.linspace(0, fit.sizes["iteration"] - 1, len(row)).astype(int)
    for axes, step in zip(row, steps, strict=True):
        show(axes, fit.iteration_reference[step], f"Iteration {step}", **GREYS)
        axes.set_xlabel(unit.format(float(fit.iteration_length[step])))


@styled()
def five_slices_figure(slices: xr.DataArray, fit: xr.Dataset, data: str) -> Figure:
    """The paper's Figure 2."""
    figure = Figure(figsize=(PAGE_WIDTH, 5.6), layout="constrained")
    figure.suptitle(f"MDL registration of {len(slices)} {data}, with {fit.sizes['knot']} knots")
    top, middle, bottom = figure.subfigures(3, 1)  # type: ignore[misc]
    knots = displayed_points(fit.knots.values, grid_of(slices))
    for axes, image in zip(top.subplots(1, len(slices)), slices, strict=True):
        show(axes, image, image.subject.item(), **GREYS)
        axes.plot(*knots.T, "o", color=COLOURS[1], scalex=False, scaley=False)
    axes = middle.subplots()
    axes.plot(fit.iteration_length / slices.size, **series_style(0))
    axes.set(xlabel="Iteration (one image each)", ylabel="Nats a pixel")
    references = bottom.subplots(1, 6)
    _show_iterations(references, fit, "")
    references[0].set_ylabel("Reference")
    return figure


@styled()
def hidden_copies_figure(copies: xr.DataArray, fit: xr.Dataset, data: str) -> Figure:
    """The paper's Figure 3."""
    title = f"Translated, partly hidden copies of one of the {data}, and their mean as they align"
    figure, (top, bottom) = new_figure(2, len(copies), 1 + 14.5 / len(copies), title)
    for axes, image in zip(top, copies, strict=True):
        show(axes, image, f"Copy {image.subject.item()}", **GREYS)
    _show_iterations(bottom, fit, "{:,.0f} nats")
    return figure


@styled()
def references_figure(seed_image: xr.DataArray, fits: dict[str, xr.Dataset]) -> Figure:
    """The paper's Figure 4, with further kinds of reference."""
    title = "References against the seed image: length, and mean absolute error"
    figure, (row,) = new_figure(1, len(fits) + 1, 2.1, title)
    show(row[0], seed_image, "seed", **GREYS)
    for axes, (kind, fit) in zip(row[1:], fits.items(), strict=True):
        show(axes, fit.reference, kind, **GREYS)
        axes.set_xlabel(f"{float(fit.value):,.0f} nats\n{float(fit.image_error):.1f} levels")
    return figure


@styled()
def selection_figure(slices: xr.DataArray, counts: xr.Dataset) -> Figure:
    """The paper's Figure 5."""
    title = "One reference against two, for translated copies of two seed images"
    figure, (top, bottom) = new_figure(2, 3, 4.4, title)
    figure.set_figwidth(5.6)
    difference = np.abs(slices.values[0].astype(int) - slices.values[1])
    show(top[0], slices[0], "Seed 1", **GREYS)
    show(top[1], slices[1], "Seed 2", **GREYS)
    show(top[2], with_data(slices[0], difference), "Absolute difference", **GREYS)
    mixed = counts.sel(n_seeds=2)
    for axes, (count, group) in zip(bottom, ((2, 0), (2, 1), (1, 0)), strict=True):
        chosen = mixed.sel(n_references=count, group=group)
        show(axes, chosen.reference, f"Reference {group + 1} of {count}", **GREYS)
        axes.set_xlabel(f"{float(chosen.length):,.0f} nats in all")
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
            places = 100 * sweep.fraction + 0.6 * (index - 2)  # side by side, so the bars show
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
        "mean length (nats)": sweep.length.mean("trial"),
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
