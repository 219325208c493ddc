"""The table for a paper: one row a method, as LaTeX, Markdown, CSV and HTML."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from html import escape
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from regeval.comparison.evaluation import arrow_for, length_text
from regeval.comparison.registry import ranked_by
from regeval.comparison.reporting.verdict import favoured_methods, in_words
from regeval.comparison.request import UNREGISTERED
from regeval.comparison.stats.by_case import (
    COLUMNS,
    Column,
    against_the_best,
    averaged,
    case_values,
    columns_of,
    rows_of,
)
from regeval.comparison.stats.ranking import case_dim, n_cases
from regeval.output.text import latex_text, markdown_text, to_csv, to_text

NONE = "-"
LONGEST_NAME = 20  # characters; a longer one wraps
COLUMN_CHARACTERS = 60  # that fit one column of a two-column page


class Cell(NamedTuple):
    text: str
    is_best: bool = False
    differs: bool = False


@dataclass(frozen=True, eq=False)
class PaperTable:
    """What `paper_table` returns.

    Attributes
    ----------
    values
        A row for each method, with every number at full precision.
    caption
        What is averaged and tested, and on how many cases.
    """

    values: pd.DataFrame
    caption: str
    _columns: dict[str, list[Cell]]

    def _rows(self, text_of: Callable[[str], str], bold: str, mark: str) -> list[list[str]]:
        def written(cell: Cell) -> str:
            text = text_of(cell.text)
            return (bold.format(text) if cell.is_best else text) + mark * cell.differs

        return [list(map(written, row)) for row in zip(*self._columns.values(), strict=True)]

    def to_latex(self) -> str:
        """A float for the booktabs package. With graphicx too, it shrinks if it would not fit."""
        rows = self._rows(latex_text, r"\textbf{{{}}}", r"\rlap{$^*$}")
        widths = [max(len(cell.text) for cell in cells) for cells in self._columns.values()]
        names = "l" if widths[0] <= LONGEST_NAME else r"p{10em}"
        is_wide = min(widths[0], LONGEST_NAME) + sum(np.maximum(widths[1:], 8)) > COLUMN_CHARACTERS
        kind = "table*" if is_wide else "table"
        # The first word of each heading, above the rest.
        headings = zip(*(heading.partition(" ")[::2] for heading in self._columns), strict=True)
        head = [" & ".join(map(latex_text, line)) + r" \\" for line in headings]
        body = [" & ".join(row) + r" \\" for row in rows]
        if self.values.index[0] == UNREGISTERED:
            body.insert(1, r"\midrule")
        lines = [
            r"% Needs \usepackage{booktabs}, and to shrink to the width, \usepackage{graphicx}.",
            rf"\begin{{{kind}}}",
            r"\centering",
            rf"\caption{{{latex_text(self.caption)}}}",
            r"\label{tab:registration}\smallskip",
            r"\small\setlength{\tabcolsep}{4pt}\providecommand{\resizebox}[3]{#3}",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{{names}{'c' * (len(widths) - 1)}}}",
            *(r"\toprule", *head, r"\midrule", *body, r"\bottomrule"),
            r"\end{tabular}}",
            rf"\end{{{kind}}}",
        ]
        return "\n".join(lines) + "\n"

    def to_markdown(self) -> str:
        """The table, and below it the caption."""
        rule = [":--", *["--:"] * (len(self._columns) - 1)]
        rows = [list(self._columns), rule, *self._rows(markdown_text, "**{}**", r"\*")]
        lines = [f"| {' | '.join(row)} |" for row in rows]
        return "\n".join([*lines, "", markdown_text(self.caption), ""])

    def to_csv(self) -> str:
        """The `values`."""
        return to_csv(self.values.reset_index())

    def __repr__(self) -> str:
        table = pd.DataFrame(self._rows(str, "[{}]", "*"), columns=list(self._columns))
        return f"{to_text(table)}\n\n{self.caption.replace('in bold', 'in brackets')}"

    def _repr_html_(self) -> str:
        head = "".join(f"<th>{escape(heading)}</th>" for heading in self._columns)
        rows = self._rows(escape, "<b>{}</b>", "*")
        body = "".join(f"<tr><td>{'</td><td>'.join(row)}</td></tr>" for row in rows)
        table = f"<table><tr>{head}</tr>{body}</table><p>{escape(self.caption)}</p>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}</div>'


def _texts(column: Column, averages: pd.Series, deviations: pd.Series, least: float) -> list[str]:
    """Nothing above zero is written as zero, nor an estimate below the `least` that can be told."""
    largest = averages[np.isfinite(averages)].max()
    is_small_length = column.is_tested and 0 < largest < 0.1
    decimals = column.decimals + (-math.floor(math.log10(largest)) if is_small_length else 0)

    def text_of(average: float, deviation: float) -> str:
        if not math.isfinite(average):
            return NONE if math.isnan(average) else "∞"
        if average < least:
            return length_text(average, least)
        if not column.is_truth and 0 < average < 10**-decimals / 2:
            return f"< {10**-decimals:.{decimals}f}"
        spread = f" ± {deviation:.{decimals}f}" if column.is_truth and deviation >= 0 else ""
        return f"{average:.{decimals}f}{spread}"

    return list(map(text_of, averages, deviations))


def _caption(result: xr.Dataset, by_case: dict[str, pd.DataFrame]) -> str:
    noun = case_dim(result)
    n_all = n_cases(result)
    counts = {key: int(values.notna().any().sum()) for key, values in by_case.items()}
    names = {key: COLUMNS[key].title for key in COLUMNS if COLUMNS[key].is_truth}
    names |= {"score": "the label-free score", "error": "the estimated error"}
    tested = [key for key in names if key in by_case]
    sentences = [f"Registration results on {n_all} {noun}{'s' * (n_all > 1)}."]
    if n_all > 1:
        truths = [f"{names[key]} (n = {counts[key]})" for key in tested if COLUMNS[key].is_truth]
        sentences += [f"Mean ± SD over the {noun}s of {in_words(truths)}."] if truths else []
        sentences.append(
            "The label-free score is a geometric mean, the estimated error a median, and any "
            "other value a mean."
        )
    if "dice" in by_case:
        between = " between it and the other subjects" * (noun == "subject")
        sentences.append(f"Each {noun} counts with its mean over the structures{between}.")
    if "hd95" in by_case and np.isinf(by_case["hd95"]).any(axis=None):
        sentences.append("HD95 is infinite where a method lost a structure.")
    if "error" in by_case and (n_lacking := int(by_case["error"][1:].isna().any().sum())):
        sentences.append(f"In {n_lacking} of the {noun}s some method's error has no estimate.")
    if n_failed := int(result.get("n_failed", xr.DataArray(0)).sum()):
        sentences.append(f"Cases with any of {n_failed} failed registrations are left out for all.")
    if result.sizes["registration"] > 1:
        sentences.append("The best method of each column is in bold.")
        sentences += _about_the_tests(result, {names[key]: counts[key] for key in tested})
    return " ".join(sentences + favoured_methods(result))


def _about_the_tests(result: xr.Dataset, counts: dict[str, int]) -> list[str]:
    level = 1 - result.confidence
    noun = case_dim(result)
    too_few = [name for name, count in counts.items() if 2 * 0.5**count >= level]
    tested = [name for name in counts if name not in too_few]
    sentences = []
    if tested:
        sentences.append(
            f"For {in_words(tested)}, * marks a method that differs from the best at p < "
            f"{level:.2g}, by two-sided Wilcoxon signed-rank tests on the {noun}s' values, with "
            "Holm's correction over the methods of the column."
        )
    if tested and noun == "subject":
        sentences.append("A group's subjects are scored against each other, so p is approximate.")
    if too_few:
        sentences.append(f"There are too few {noun}s for a test of {in_words(too_few)}.")
    return sentences


def paper_table_of(result: xr.Dataset) -> PaperTable:
    rows = pd.Index(rows_of(result), name="method")
    by_case = case_values(result)
    # Specificity is of a whole group, and has no value for a subject.
    of_the_group = {"score": result[ranked_by(result).name].to_series().to_frame().reindex(rows)}
    resolution = result.get("error_resolution", result.get("residual_resolution"))
    values = pd.DataFrame(index=rows)
    columns = {"Method": list(map(Cell, rows))}
    for key, column in columns_of(result).items():
        cases = by_case.get(key, of_the_group.get(key))
        if cases is None:
            continue
        averages = values[f"{key}_{column.average}"] = averaged(cases, column.average)
        deviations = cases.replace(np.inf, np.nan).std(axis=1).where(np.isfinite(averages))
        if column.is_truth:
            values[f"{key}_sd"] = deviations
        if key == "sdlogj":  # That of a matrix is zero but for rounding, which must not rank it.
            averages = averages.round(4)
        merits = averages.drop(UNREGISTERED, errors="ignore").dropna()
        merits = merits if column.higher_is_better else -merits
        p_values = pd.Series(np.nan, rows)
        if column.is_tested and key in by_case:
            p_values = against_the_best(cases, merits.idxmax()) if len(merits) else p_values
            values[f"{key}_n"] = cases.count(axis=1)
            values[f"{key}_p"] = p_values
        is_best = rows.isin(merits.index[merits == merits.max()]) & (merits.nunique() > 1)
        is_best &= column.higher_is_better is not None
        least = resolution.to_series().median() if key == "error" and resolution is not None else 0
        texts = _texts(column, averages, deviations, least)
        heading = column.heading(result) + arrow_for(column.higher_is_better)
        columns[heading] = list(map(Cell, texts, is_best, p_values < 1 - result.confidence))
    return PaperTable(values, _caption(result, by_case), columns)
