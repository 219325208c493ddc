"""Figures and tables of the sensitivity study."""

import textwrap
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from regeval.output.figures import COLOURS, brightest, new_figure, show, styled
from regeval.report.validation import plot_against_displacement
from regeval.studies.perturbed import mean_and_error
from regeval.studies.sensitivities import SIGMAS, checked_sigmas
from regeval.studies.sensitivity import BEST_RADII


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
def sensitivity_figure(
    results: xr.Dataset, data: str, sigmas: Sequence[str] = tuple(SIGMAS)
) -> Figure:
    """A panel for each definition of σ. Texture specificity is on neither paper's chart."""
    sigmas = checked_sigmas(sigmas)
    height = 1.5 + 0.2 * results.sizes["measure"]
    title = f"Sensitivity, with its jackknife error: {_caption(results, data)}"
    figure, (row,) = new_figure(1, len(sigmas), height, title, sharey=True)
    for axes, sigma in zip(row, sigmas, strict=True):
        at_sigma = results.sel(sigma=sigma)
        for colour, family in zip(COLOURS, pd.unique(at_sigma.family.values), strict=False):
            bars = at_sigma.isel(measure=at_sigma.family.values == family)
            axes.barh(
                bars.measure.values,
                bars.sensitivities,
                xerr=bars.sensitivities_stderr,
                color=colour,
            )
        _keep_in_scale(axes, at_sigma)
        axes.set_title(textwrap.fill(f"σ is {SIGMAS[sigma]}", 36))
        axes.set_xlabel("Change for a pixel of displacement (σ)")
    row[0].invert_yaxis()
    return figure


def _keep_in_scale(axes: Axes, at_sigma: xr.Dataset) -> None:
    """Many samples make texture specificity's own error so small that its bar dwarfs the rest."""
    tops = (at_sigma.sensitivities + at_sigma.sensitivities_stderr).to_series()
    texture = float(at_sigma.sensitivities.sel(measure="texture specificity"))
    right = 1.1 * tops.drop("texture specificity").max()
    if texture > 2 * right > 0:
        axes.set_xlim(right=right)
        place = {"ha": "right", "va": "center_baseline", "color": "white", "weight": "bold"}
        axes.text(
            0.98 * right, tops.index.get_loc("texture specificity"), f"{texture:,.0f} →", place
        )


def sensitivity_table(results: xr.Dataset, sigmas: Sequence[str] = tuple(SIGMAS)) -> pd.DataFrame:
    columns = {"measure": results.measure.values}
    for sigma in checked_sigmas(sigmas):
        at_sigma = results.sel(sigma=sigma)
        columns[f"sensitivity ({sigma} σ a pixel)"] = at_sigma.sensitivities.values
        columns[f"error ({sigma})"] = at_sigma.sensitivities_stderr.values
        smallest = 1 / at_sigma.sensitivities.where(at_sigma.sensitivities > 0)
        columns[f"smallest displacement seen ({sigma}; pixels)"] = smallest.values
    return pd.DataFrame(columns)


@styled()
def controls_figure(results: xr.Dataset, data: str) -> Figure:
    appearance = results.control_specificity.sel(radius=BEST_RADII[0], method="nearest")
    panels = {
        f"Appearance specificity, r = {float(appearance.radius):g}\n(intensity s.d.)": appearance,
        "Texture specificity\n(intensity s.d.)": results.control_texture_specificity,
    }
    if "control_overlap" in results:
        overlap = results.control_overlap.sel(weighting="inverse_volume")
        panels["Tanimoto overlap\n(inverse volume)"] = overlap
    largest = float(results.displacement[-1])
    title = f"What a warp of {largest:g} pixels changes: {_caption(results, data)}"
    figure, (row,) = new_figure(1, len(panels), 2.3, title, sharey=True)
    for axes, (label, values) in zip(row, panels.items(), strict=True):
        mean, error = mean_and_error(values)
        axes.barh(values.condition.values, mean, xerr=error, color=["0.6", *COLOURS[:3]])
        axes.axvline(float(mean[0]), color="black", linestyle="--", linewidth=0.8)
        axes.set_xlabel(label)
    row[0].invert_yaxis()
    row[0].set_ylabel("What is perturbed")
    return figure
