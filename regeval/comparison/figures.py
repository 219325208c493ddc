"""Figures of the result of `compare`."""

import textwrap

import numpy as np
import xarray as xr
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from regeval.comparison.summary import MEASURES
from regeval.core.stacks import middle_slice
from regeval.io.figures import COLOURS, brightest, new_figure, show, styled
from regeval.measures.subjects import OUTLIER_Z


def _wrapped(names: np.ndarray) -> list[str]:
    return [textwrap.fill(str(name), 24, max_lines=3) for name in names]


@styled()
def ranking_figure(result: xr.Dataset) -> Figure:
    ordered = result.sortby(result.ranked_by)
    gaps, rows = (
        ordered.sel(against=ordered.registration.item(0)),
        np.arange(result.sizes["registration"]),
    )
    title = (
        f"{MEASURES[result.ranked_by][0]} above the lowest, with "
        f"{100 * result.confidence:g}% intervals over subjects"
    )
    figure, ((axes,),) = new_figure(1, 1, 1.2 + 0.3 * len(rows), title)
    reach = [gaps.difference - gaps.difference_low, gaps.difference_high - gaps.difference]
    axes.errorbar(gaps.difference, rows, xerr=reach, fmt="o", color=COLOURS[0], markersize=5)
    axes.axvline(0, color="0.5", linestyle="--", linewidth=0.8)
    axes.set_yticks(rows, _wrapped(ordered.registration.values))
    axes.set(
        xlabel="Difference (%); an interval that crosses zero is a tie",
        ylim=(len(rows) - 0.5, -0.5),
    )
    return figure


@styled()
def images_figure(result: xr.Dataset) -> Figure:
    """Each method's mean and variance images, on one scale; of volumes, the middle slice."""
    ordered = result.sortby(result.ranked_by)
    means, variances = (middle_slice(ordered[name]) for name in ("mean_image", "variance_image"))
    columns = min(len(means), 5)
    bands = -(-len(means) // columns)
    figure, grid = new_figure(
        2 * bands,
        columns,
        bands * min(0.6 + 15.5 / columns, 5),
        "Mean images, and the variance between subjects",
    )
    figure.set_figwidth(min(1.6 + 2 * columns, figure.get_figwidth()))
    for index, name in enumerate(_wrapped(ordered.registration.values)):
        top, bottom = grid[2 * (index // columns) :, index % columns][:2]
        show(top, means[index], name, vmin=float(means.min()), vmax=brightest(means))
        drawn = show(
            bottom,
            variances[index],
            cmap="magma",
            norm=PowerNorm(0.5, 0, brightest(variances) or 1),
        )
    figure.colorbar(drawn, ax=grid, label="Variance (images have variance 1)", shrink=0.6)
    for axes in grid[-2:, len(means) - (bands - 1) * columns :].flat:
        axes.set_visible(False)
    return figure


@styled()
def subjects_figure(result: xr.Dataset) -> Figure:
    ordered = result.sortby(result.ranked_by)
    rows = np.arange(result.sizes["registration"])
    figure, ((axes,),) = new_figure(
        1, 1, 1.2 + 0.4 * len(rows), "Each subject's distance from the others"
    )
    spread = np.linspace(-0.2, 0.2, result.sizes["subject"])
    for row, scores, z in zip(
        rows, ordered.subject_score.values, ordered.outlier_z.values, strict=True
    ):
        far = z > OUTLIER_Z
        axes.plot(
            scores[~far],
            row + spread[~far],
            "o",
            color=COLOURS[0],
            label=None if row else "subject",
        )
        axes.plot(
            scores[far],
            row + spread[far],
            "^",
            color=COLOURS[1],
            markersize=6,
            label=None if row else f"outlier (z > {OUTLIER_Z})",
        )
    axes.set_yticks(rows, _wrapped(ordered.registration.values))
    axes.set(
        xlabel="Root mean square distance to the mean of the others (s.d.)",
        ylim=(len(rows) - 0.5, -0.5),
    )
    figure.legend(loc="outside right center")
    return figure
