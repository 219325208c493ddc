"""Tables as CSV, LaTeX and plain text, in which a user's text stays text."""

import math
import re
from pathlib import Path
from typing import Any

import pandas as pd

from regeval.io.atomic import write_text

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "±": r"$\pm$",
    "≥": r"$\geq$",
    "≤": r"$\leq$",
    "×": r"$\times$",
    "−": "$-$",
    "²": "$^2$",
    "ρ": r"$\rho$",
    "σ": r"$\sigma$",
    "\n": " ",
    "\r": " ",
}
# A sign alone is harmless too.
_NUMBER = re.compile(r" *[+-]?([\d.]*|[\d.]+e[+-]?\d+|inf|infinity|nan) *", re.IGNORECASE)


def with_error(value: float, error: float) -> str:
    """Round a value to its error's second digit.

    >>> with_error(1.92481, 0.00077), with_error(1234.5, 150), with_error(0.5, float("nan"))
    ('1.92481 ± 0.00077', '1234 ± 150', '0.5')
    """
    if not math.isfinite(value):
        return "-"
    if not error > 0:
        return f"{value:.4g}"
    decimals = max(1 - math.floor(math.log10(error)), 0)
    if decimals > 8:
        return f"{value:.4g} ± {error:.2g}"
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def cell_text(cell: Any) -> str:
    if isinstance(cell, float):
        return "-" if math.isnan(cell) else f"{cell:.0f}" if abs(cell) >= 1e4 else f"{cell:.4g}"
    return str(cell)


def _not_a_formula(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula. A number is left as it is.

    >>> [_not_a_formula(cell) for cell in ("-1.5e-07", "-inf", "-1+A1")]
    ['-1.5e-07', '-inf', "'-1+A1"]
    """
    risky = isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell)
    return "'" + cell if risky and not _NUMBER.fullmatch(cell) else cell


def to_csv(table: pd.DataFrame) -> str:
    safe = table.map(_not_a_formula).rename(columns=_not_a_formula)
    return safe.to_csv(index=False, lineterminator="\n")


def latex_text(text: str) -> str:
    return text.translate(str.maketrans(_LATEX))


def _rows(table: pd.DataFrame) -> list[list[str]]:
    return [[cell_text(c) for c in row] for row in (table.columns, *table.itertuples(index=False))]


def to_latex(table: pd.DataFrame) -> str:
    """A `tabular` for the booktabs package. Columns of sentences wrap."""
    rows = _rows(table)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    columns = "".join(
        "r" if kind.kind in "iuf" else "l" if width < 25 else r"p{0.25\linewidth}"
        for kind, width in zip(table.dtypes, widths, strict=True)
    )
    head, *body = (" & ".join(map(latex_text, row)) + r" \\" for row in rows)
    start, end = rf"\begin{{tabular}}{{{columns}}}", r"\end{tabular}"
    return "\n".join([start, r"\toprule", head, r"\midrule", *body, r"\bottomrule", end, ""])


def to_text(table: pd.DataFrame) -> str:
    rows = _rows(table)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def save_table(table: pd.DataFrame, stem: Path) -> None:
    write_text(stem.with_name(f"{stem.name}.csv"), to_csv(table))
    write_text(stem.with_name(f"{stem.name}.tex"), to_latex(table))
