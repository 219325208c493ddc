"""Box plots for a paper, by method and by structure."""

import textwrap
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from regeval.comparison.request import UNREGISTERED
from regeval.comparison.stats.by_case import BY_STRUCTURE, along_rows, case_values, columns_of
from regeval.comparison.stats.ranking import DIM, case_dim
from regeval.output.figures import COLOURS, PAGE_WIDTH, new_figure, styled

HATCHES = ("", "////", "....", "xxxx")  # for when the colours start again
GREY = "0.85"
WIDEST_RANGE = 30  # of the largest value over the smallest, before the axis turns logarithmic
MOST_INCHES = 60


def _look(names: list[str], name: str) -> dict[str, Any]:
    if name == UNREGISTERED:
        return {"facecolor": GREY, "hatch": ""}
    colours = COLOURS[:6]  # a median would not show on black
    turn, index = divmod(names.index(name) - (UNREGISTERED in names), len(colours))
    return {"facecolor": colours[index], "hatch": HATCHES[turn % len(HATCHES)]}


def _draw_boxes(axes: Axes, rows: np.ndarray, places: Any, width: float, looks: list[dict]) -> None:
    """Whiskers reach 1.5 interquartile ranges. An infinite distance cannot be drawn."""
    drawn = axes.boxplot(
        [row[np.isfinite(row)] for row in rows],
        positions=places,
        widths=width,
        orientation="horizontal",
        patch_artist=True,
        manage_ticks=False,
        boxprops={"linewidth": 0.6},
        whiskerprops={"linewidth": 0.6},
        capprops={"linewidth": 0.6},
        medianprops={"color": "black", "linewidth": 1.2},
        flierprops={"markersize": 2.5, "markeredgewidth": 0.5},
    )
    for box, look in zip(drawn["boxes"], looks, strict=True):
        box.set(**look)


def _label(axes: Axes, names: list[str], values: np.ndarray, heading: str) -> None:
    labels = [textwrap.fill(str(name), 24, max_lines=3) for name in names]
    axes.set_yticks(range(len(names)), labels, parse_math=False)
    axes.set_ylim(len(names) - 0.5, -0.5)
    n_lost = np.isinf(values).sum()
    axes.set_xlabel(heading + f"\n{n_lost} infinite, not shown" * bool(n_lost))
    finite = values[np.isfinite(values)]
    if heading != "Dice" and 0 < WIDEST_RANGE * finite.min(initial=np.inf) < finite.max(initial=0):
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")


@styled()
def draw_by_method(result: xr.Dataset, key: str, axes: Axes) -> None:
    table = case_values(result)[key]
    names = table.index.tolist()
    looks = [_look(names, name) for name in names]
    _draw_boxes(axes, table.to_numpy(), range(len(names)), 0.6, looks)
    _label(axes, names, table.to_numpy(), columns_of(result)[key].heading(result))


def structure_values(result: xr.Dataset) -> dict[str, xr.DataArray]:
    """By column, those that the result has, with dims (method, structure, case)."""
    found = {key: along_rows(result, variables) for key, variables in BY_STRUCTURE.items()}
    order = DIM, ..., case_dim(result)
    return {key: one.transpose(*order) for key, one in found.items() if one is not None}


@styled()
def draw_by_structure(result: xr.Dataset, key: str, axes: Axes, *, legend: bool = True) -> None:
    values = structure_values(result)[key]
    methods = values[DIM].to_numpy().tolist()
    structures = values[values.dims[1]].to_numpy().tolist()
    step = 0.84 / len(methods)
    for index, (name, rows) in enumerate(zip(methods, values.to_numpy(), strict=True)):
        places = np.arange(len(structures)) + step * (index - (len(methods) - 1) / 2)
        _draw_boxes(axes, rows, places, 0.85 * step, [_look(methods, name)] * len(structures))
    for border in np.arange(1, len(structures)) - 0.5:
        axes.axhline(border, color=GREY, linewidth=0.5)
    _label(axes, structures, values.to_numpy(), columns_of(result)[key].heading(result))
    if legend:
        patches = [
            Patch(edgecolor="black", linewidth=0.6, **_look(methods, one)) for one in methods
        ]
        labels = [textwrap.fill(name, 24, max_lines=3) for name in methods]
        axes.legend(patches, labels, loc="upper left", bbox_to_anchor=(1, 1))


@styled()
def paper_figures(result: xr.Dataset) -> dict[str, Figure]:
    """By their files' names. Each has a panel for every measure of accuracy."""
    figures = {}
    columns = columns_of(result)
    by_case = {key: one for key, one in case_values(result).items() if columns[key].is_tested}
    if by_case:
        height = 0.7 + 0.25 * len(next(iter(by_case.values())))
        figure, (panels,) = new_figure(1, len(by_case), height, sharey=True)
        figure.set_figwidth(min(1.2 + 2.2 * len(by_case), PAGE_WIDTH))
        for key, axes in zip(by_case, panels, strict=True):
            draw_by_method(result, key, axes)
        figures["by_method"] = figure
    if by_structure := structure_values(result):
        n_methods, n_structures, _ = next(iter(by_structure.values())).shape
        height = 0.7 + max(n_structures * (0.1 + 0.1 * n_methods), 0.2 * n_methods)
        figure, (panels,) = new_figure(1, len(by_structure), min(height, MOST_INCHES), sharey=True)
        for key, axes in zip(by_structure, panels, strict=True):
            draw_by_structure(result, key, axes, legend=axes is panels[-1])
        figures["by_structure"] = figure
    return figures
