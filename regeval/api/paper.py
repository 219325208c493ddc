"""For a paper: the table, the box plots and the methods paragraph of a comparison."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr

from regeval.api.results import whole_comparison
from regeval.comparison.reporting import box_plots
from regeval.comparison.reporting.methods_text import methods_text
from regeval.comparison.reporting.paper_table import PaperTable, paper_table_of
from regeval.comparison.reporting.units import in_readers_units
from regeval.comparison.run_times import add_run_times
from regeval.comparison.stats.by_case import case_values
from regeval.errors import InputError, check_choice
from regeval.output.figures import styled
from regeval.output.files import write_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PAPER = "paper"  # the folder, inside that of `--out`
FILES = [f"{PAPER}/{name}" for name in ("table.tex", "table.md", "table.csv", "methods.txt")]


def paper_table(
    result: xr.Dataset,
    *,
    run_times: Mapping[str, float | Sequence[float] | Mapping[str, float]] | None = None,
) -> PaperTable:
    """The table that a paper reports: a row for each method, and one for no registration.

    It has the mean ± SD of Dice, HD95 and TRE where there is truth, the label-free score, the
    estimated error, the share of folds, SDlogJ and any run times. The best of a column is bold, and
    a star marks those that differ from it by a paired Wilcoxon test with Holm's correction.

    Parameters
    ----------
    result
        Of `compare`, `compare_pairs` or `open_results`.
    run_times
        By method, the seconds for one case: a number, one for each case, or those by the cases'
        names. Those that `register` measured are there already.

    Returns
    -------
    PaperTable
        With `to_latex()`, `to_markdown()` and `to_csv()`, its `caption`, and its numbers as the
        DataFrame `values`.

    Examples
    --------
    >>> import numpy as np, regeval
    >>> from scipy.ndimage import gaussian_filter
    >>> image = gaussian_filter(np.random.default_rng(0).normal(size=(64, 64)), 2)
    >>> fields = {"mine": np.full((64, 64, 2), [3, 0])}
    >>> result = regeval.compare_pairs(image, np.roll(image, 3, axis=0), fields)
    >>> paper_table(result).values.error_median.round().to_dict()
    {'unregistered': 3.0, 'mine': 0.0}
    """
    comparison = whole_comparison(result, "a table").copy()
    add_run_times(comparison, {} if run_times is None else run_times)
    return paper_table_of(in_readers_units(comparison))


def box_plot(
    result: xr.Dataset, measure: str | None = None, *, by: str = "method", ax: Axes | None = None
) -> Axes:
    """Draw the cases' values of one measure, as a box for each method.

    Parameters
    ----------
    result
        As for `paper_table`.
    measure
        "dice", "hd95", "tre", "score", "error", "folds", "sdlogj" or "time"; or one of your own
        `measures`. By default it is the first of these that the result has.
    by
        "method"; or "structure", for a group of boxes for each, of "dice", "hd95" or "error".
    ax
        Where to draw. By default it is a new figure of pyplot's.

    Returns
    -------
    matplotlib.axes.Axes
    """
    comparison = in_readers_units(whole_comparison(result, "a box plot"))
    check_choice("by", by, ("method", "structure"))
    present = list((case_values if by == "method" else box_plots.structure_values)(comparison))
    if not present:
        lack = "labels" if by == "structure" else "fields, or diagnose=True"
        raise InputError(f"a box plot by {by} needs a comparison with {lack}")
    key = present[0] if measure is None else measure
    check_choice("measure of this result", key, present)
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(layout="constrained")
    draw = box_plots.draw_by_method if by == "method" else box_plots.draw_by_structure
    draw(comparison, key, ax)
    return ax


def methods_paragraph(result: xr.Dataset) -> str:
    """A paragraph for a paper's methods with this comparison's settings, and what it cites.

    Parameters
    ----------
    result
        As for `paper_table`.
    """
    return methods_text(in_readers_units(whole_comparison(result, "a methods paragraph")))


def save_for_a_paper(result: xr.Dataset, folder: Path) -> None:
    result = in_readers_units(result)
    table = paper_table_of(result)
    texts = table.to_latex(), table.to_markdown(), table.to_csv(), methods_text(result)
    for name, text in zip(FILES, texts, strict=True):
        write_text(folder / name, text)
    for name, figure in box_plots.paper_figures(result).items():
        with styled():
            figure.savefig(folder / PAPER / f"{name}.png", dpi=300)
            figure.set_layout_engine("none")  # it has been laid out
            figure.savefig(folder / PAPER / f"{name}.pdf", metadata={"CreationDate": None})
