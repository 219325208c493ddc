"""Figures and tables of the sensitivity study."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from regeval.io.figures import COLOURS, brightest, new_figure, show, styled
from regeval.report.validation import plot_against_displacement


@styled()
def modes_figure(modes: xr.DataArray, data: str) -> Figure:
    n_modes = modes.sizes["mode"]
    title = f"The first modes of the appearance model of {data}"
    figure, grid = new_figure(n_modes, 3, 0.5 + 2.2 * n_modes, title)
    figure.set_figwidth(5.6)
    greys = {"vmin": float(modes[0, 1].min()), "vmax": brightest(modes)}
    for (mode, column), axes in np.ndenumerate(grid):
        heading = "mean" if column == 1 else f"{modes.deviation.item(column):+g} s.d."
        show(axes, modes[mode, column], heading if mode == 0 else "", **greys)
        axes.set_ylabel(f"Mode {mode + 1}" if column == 0 else "")
    return figure


@styled()
def differences_figure(
    a: xr.DataArray, b: xr.DataArray, differences: xr.DataArray, data: str
) -> Figure:
    columns = differences.sizes["radius"] + 1
    height = min(1 + 22 / columns, 8)
    figure, grid = new_figure(3, columns, height, f"Shuffle differences between two of the {data}")
    show(grid[0, 0], a, "Image A")
    show(grid[1, 0], b, "Image B")
    grid[2, 0].remove()
    for (row, column), axes in np.ndenumerate(grid[:, 1:]):
        one = differences[row, column]
        title = f"r = {float(one.radius):g}" if row == 0 else ""
        drawn = show(axes, one, title, cmap="magma", vmin=0, vmax=brightest(differences[0, 0]))
        axes.set_ylabel(one.direction.item() if column == 0 else "")
    figure.colorbar(drawn, ax=grid[:, 1:], label="Difference (intensity s.d.)", shrink=0.6)
    return figure


@styled()
def degradations_figure(spoilt: xr.DataArray, data: str) -> Figure:
    title = f"One of the {data}, by mean displacement d in pixels"
    figure, (row,) = new_figure(1, len(spoilt), 0.7 + 8.6 / len(spoilt), title)
    for axes, image in zip(row, spoilt, strict=True):
        show(axes, image, f"d = {float(image.displacement):g}", vmax=brightest(spoilt))
    return figure


def _caption(results: xr.Dataset, data: str) -> str:
    return f"{results.n_subjects} {data}, {results.sizes['instance']} warp instances"


@styled()
def responses_figure(results: xr.Dataset, data: str) -> Figure:
    has_overlap = "overlap" in results
    title = f"{_caption(results, data)}: means and standard errors"
    figure, (row,) = new_figure(1, 3 if has_overlap else 2, 3.6, title)
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.22)}
    for axes, name in zip(row, ("generalisation", "specificity"), strict=False):
        plot_against_displacement(axes, results[name], "radius", "r = {}")
        axes.set_ylabel(f"{name.capitalize()} (intensity s.d.)")
        axes.legend(ncols=2, **below)
    if has_overlap:
        plot_against_displacement(row[2], results.overlap, "weighting")
        row[2].set_ylabel("Tanimoto overlap")
        row[2].legend(ncols=1, **below)
    return figure


@styled()
def sensitivity_figure(results: xr.Dataset, data: str) -> Figure:
    height = 1.2 + 0.2 * results.sizes["measure"]
    figure, ((axes,),) = new_figure(1, 1, height, f"Sensitivity: {_caption(results, data)}")
    for colour, family in zip(COLOURS, pd.unique(results.family.values), strict=False):
        bars = results.isel(measure=results.family.values == family)
        axes.barh(bars.measure.values, bars.sensitivity, xerr=bars.sensitivity_stderr, color=colour)
    axes.invert_yaxis()
    axes.set_xlabel(
        "Sensitivity (standard errors a pixel), with its jackknife error; larger is better"
    )
    return figure


def sensitivity_table(results: xr.Dataset) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "measure": results.measure.values,
            "sensitivity (s.e. a pixel)": results.sensitivity.values,
            "error": results.sensitivity_stderr.values,
            "smallest detectable displacement (pixels)": results.smallest_displacement.values,
        }
    )
