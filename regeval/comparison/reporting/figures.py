"""Figures of the result of `compare` or `compare_pairs`."""

import math
import textwrap

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from regeval.comparison.evaluation import Measure
from regeval.comparison.registry import decided_by, ranked_by, truths_in
from regeval.comparison.reporting import tables
from regeval.comparison.stats.intervals import OF_A_GROUP
from regeval.comparison.stats.ranking import ENDS, OUTLIER_Z, in_order
from regeval.output.figures import (
    COLOURS,
    MARKERS,
    brightest,
    new_figure,
    series_style,
    show,
    styled,
)
from regeval.scores.pair_scorer import PAIR_DISTORTION_WEIGHT
from regeval.stack.stacks import middle_slice

MOST_COLUMNS = 5
# Beyond these a method is written in and not drawn, or it would squash the rest.
FAR_BEYOND_THE_REST = 10  # times the upper end of the median rival's interval
FAR_DISTORTED = 2
FAR_OFF_THE_SCALE = 1000  # times the best score


def _best_first(result: xr.Dataset) -> xr.Dataset:
    return tables.without_images(result).sortby(result.ranked_by)


def _wrapped(names: np.ndarray | list[str]) -> list[str]:
    return [textwrap.fill(str(name), 24, max_lines=3) for name in names]


def _draw_gaps(axes: Axes, result: xr.Dataset, measure: Measure, names: list[str]) -> None:
    best = in_order(result, measure)[0]
    gaps = tables.without_images(result).sel(registration=names, against=best)
    gap, low, high = (gaps[measure.prefix + end].values for end in ENDS)
    rows = np.arange(len(names))
    reach = np.nan_to_num([gap - low, high - gap], posinf=0)
    ends_of_rivals = np.abs(gap + reach[1])[np.array(names) != best]
    usual = np.quantile(ends_of_rivals, 0.5, method="lower") if len(names) > 1 else 0
    near = ~(gap >= min(tables.FAR_BEHIND, FAR_BEYOND_THE_REST * usual or tables.FAR_BEHIND))
    axes.errorbar(gap[near], rows[near], xerr=reach[:, near], fmt="o", color=COLOURS[0], ms=5)
    across_and_row = axes.get_yaxis_transform()
    for row in rows[~near]:
        text = f"{tables.rough_gap(gap[row], measure)} →"
        axes.text(1, row, text, color=COLOURS[0], transform=across_and_row, ha="right", va="center")
    if near.sum() == 1 < len(names):  # Only the best is drawn, so there is no scale.
        axes.set_xticks([0])
    axes.axvline(0, color="0.5", linestyle="--", linewidth=0.8)
    side = "less the highest" if measure.higher_is_better else "above the lowest"
    label = f"{measure.title} {side}"
    axes.set_xlabel(tables.heading(result, measure, label) if measure.truth else f"{label} (%)")


@styled()
def ranking_figure(result: xr.Dataset) -> Figure:
    """A panel for each of labels and landmarks, and one for the label-free score."""
    measures = [*truths_in(result), ranked_by(result)]
    names = in_order(result, decided_by(result))
    title = f"Differences from the best, with {tables.interval_name(result)}s; "
    title += "one that crosses zero is a tie"
    figure, (panels,) = new_figure(1, len(measures), 1.2 + 0.3 * len(names), title, sharey=True)
    for axes, measure in zip(panels, measures, strict=True):
        _draw_gaps(axes, result, measure, names)
    panels[0].set_yticks(np.arange(len(names)), _wrapped(names))
    panels[0].set_ylim(len(names) - 0.5, -0.5)
    return figure


@styled()
def trade_figure(result: xr.Dataset) -> Figure:
    """Misfit's two parts. Methods near the line of the lowest misfit balance them differently."""
    ordered = _best_first(result)
    names = _wrapped(ordered.registration.values)
    height = max(3.1, 0.6 + 0.17 * len(names))
    figure, ((axes,),) = new_figure(1, 1, height, "A closer match against a smoother warp")
    distortions = ordered.distortion.values
    near = (distortions <= FAR_DISTORTED) | (distortions == distortions.min())
    for index, name in enumerate(names):
        label = name if near[index] else f"{name} (distortion {distortions[index]:.1f})"
        # The markers move on by one each time that the colours start again.
        marker = MARKERS[(index + index // len(COLOURS)) % len(MARKERS)]
        style = series_style(index) | {"marker": marker, "linestyle": "", "markersize": 6}
        axes.plot(distortions[index], ordered.mismatch[index], label=label, **style)
    right = 1.15 * max(distortions[near].max(), 0.1)
    line = np.linspace(0, right)
    weight = PAIR_DISTORTION_WEIGHT if "pair" in result.dims else OF_A_GROUP.distortion_weight
    level = ordered.misfit.min().item() * np.exp(-weight * line)
    axes.plot(line, level, "--", color="0.5", linewidth=0.8, label="the lowest misfit")
    axes.set_xlim(-0.03 * right, right)
    axes.set_ylim(bottom=0)
    axes.set_xlabel("Distortion (mean strain of the fields)")
    axes.set_ylabel("Mismatch (share of detail unexplained)")
    # Given outright, since a legend leaves out names that start with an underscore.
    lines = axes.get_lines()
    figure.legend(lines, [str(line.get_label()) for line in lines], loc="outside right center")
    return figure


@styled()
def images_figure(result: xr.Dataset) -> Figure:
    """Each method's mean and variance images, on one scale; of volumes, the middle slice."""
    names = _best_first(result).registration.values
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


def _cases_figure(
    scores: xr.DataArray, marked: np.ndarray, title: str, labels: tuple[str, str], x_label: str
) -> Figure:
    """A row of points for each method. The `labels` are of the usual and of the `marked` ones."""
    n_methods, n_each = scores.shape
    rows = np.arange(n_methods)
    figure, ((axes,),) = new_figure(1, 1, 1.2 + 0.4 * n_methods, title)
    heights = rows[:, None] + np.linspace(-0.2, 0.2, n_each)
    values = scores.values
    axes.plot(values[~marked], heights[~marked], "o", color=COLOURS[0], label=labels[0])
    axes.plot(values[marked], heights[marked], "^", color=COLOURS[1], markersize=6, label=labels[1])
    axes.set_yticks(rows, _wrapped(scores.registration.values))
    axes.set_xlabel(x_label)
    axes.set_ylim(n_methods - 0.5, -0.5)
    figure.legend(loc="outside right center")
    return figure


@styled()
def subjects_figure(result: xr.Dataset) -> Figure:
    ordered = _best_first(result)
    return _cases_figure(
        ordered.subject_score,
        ordered.outlier_z.values > OUTLIER_Z,
        "Each subject's distance from the others",
        ("subject", f"outlier (z > {OUTLIER_Z})"),
        "Root mean square distance to the mean of the others (s.d.)",
    )


@styled()
def pairs_figure(result: xr.Dataset) -> Figure:
    ordered = _best_first(result)
    means = ordered[result.ranked_by]
    is_near = means <= FAR_OFF_THE_SCALE * means.min()
    title = "Each pair's score"
    if not is_near.all():
        title += f" (without {int((~is_near).sum())} of the methods, far off the scale)"
    near = ordered.sel(registration=is_near)
    flagged = near.flagged.values > 0
    label = f"{ranked_by(result).title} (lower is better)"
    figure = _cases_figure(near.score, flagged, title, ("pair", "flagged"), label)
    if near.score.max() > 20 * near.score.min():
        axes = figure.axes[0]
        axes.set_xscale("log")
        # The usual labels are in LaTeX, which the style shows as it is typed.
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
    return figure
