"""Figures of the result of `compare`."""

import math
import textwrap

import numpy as np
import xarray as xr
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from regeval.comparison.outliers import OUTLIER_Z
from regeval.comparison.summary import MEASURES, best_first
from regeval.core.stacks import middle_slice
from regeval.io.figures import COLOURS, brightest, new_figure, show, styled

MOST_COLUMNS = 5


def _wrapped(names: np.ndarray) -> list[str]:
    return [textwrap.fill(str(name), 24, max_lines=3) for name in names]


@styled()
def ranking_figure(result: xr.Dataset) -> Figure:
    ordered = best_first(result)
    gaps = ordered.sel(against=ordered.registration.item(0))
    rows = np.arange(result.sizes["registration"])
    title = (
        f"{MEASURES[result.ranked_by][0]} above the lowest, with "
        f"{100 * result.confidence:g}% intervals over subjects"
    )
    figure, ((axes,),) = new_figure(1, 1, 1.2 + 0.3 * len(rows), title)
    reach = [gaps.difference - gaps.difference_low, gaps.difference_high - gaps.difference]
    axes.errorbar(gaps.difference, rows, xerr=reach, fmt="o", color=COLOURS[0], markersize=5)
    axes.axvline(0, color="0.5", linestyle="--", linewidth=0.8)
    axes.set_yticks(rows, _wrapped(ordered.registration.values))
    axes.set_xlabel("Difference (%); an interval that crosses zero is a tie")
    axes.set_ylim(len(rows) - 0.5, -0.5)
    return figure


@styled()
def images_figure(result: xr.Dataset) -> Figure:
    """Each method's mean and variance images, on one scale; of volumes, the middle slice."""
    names = best_first(result).registration.values
    means = middle_slice(result.mean_image).sel(registration=names)
    variances = middle_slice(result.variance_image).sel(registration=names)
    n_columns = min(len(names), MOST_COLUMNS)
    n_bands = math.ceil(len(names) / n_columns)
    height = n_bands * min(0.6 + 15.5 / n_columns, 5)
    title = "Mean images, and the variance between subjects"
    figure, grid = new_figure(2 * n_bands, n_columns, height, title)
    figure.set_figwidth(min(1.6 + 2 * n_columns, figure.get_figwidth()))
    variance_scale = PowerNorm(0.5, 0, brightest(variances) or 1)
    for index, name in enumerate(_wrapped(names)):
        band, column = divmod(index, n_columns)
        top, bottom = grid[2 * band : 2 * band + 2, column]
        show(top, means[index], name, vmin=float(means.min()), vmax=brightest(means))
        drawn = show(bottom, variances[index], cmap="magma", norm=variance_scale)
    figure.colorbar(drawn, ax=grid, label="Variance (images have variance 1)", shrink=0.6)
    n_in_last_band = len(names) - (n_bands - 1) * n_columns
    for axes in grid[-2:, n_in_last_band:].flat:
        axes.set_visible(False)
    return figure


@styled()
def subjects_figure(result: xr.Dataset) -> Figure:
    ordered = best_first(result)
    rows = np.arange(result.sizes["registration"])
    title = "Each subject's distance from the others"
    figure, ((axes,),) = new_figure(1, 1, 1.2 + 0.4 * len(rows), title)
    heights = rows[:, None] + np.linspace(-0.2, 0.2, result.sizes["subject"])
    scores = ordered.subject_score.values
    far = ordered.outlier_z.values > OUTLIER_Z
    axes.plot(scores[~far], heights[~far], "o", color=COLOURS[0], label="subject")
    label = f"outlier (z > {OUTLIER_Z})"
    axes.plot(scores[far], heights[far], "^", color=COLOURS[1], markersize=6, label=label)
    axes.set_yticks(rows, _wrapped(ordered.registration.values))
    axes.set_xlabel("Root mean square distance to the mean of the others (s.d.)")
    axes.set_ylim(len(rows) - 0.5, -0.5)
    figure.legend(loc="outside right center")
    return figure
