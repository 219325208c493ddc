"""Tables and pages in which a user's text stays text: CSV, LaTeX, plain text and HTML."""

import math
import re
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from regeval import __version__
from regeval.output.files import write_text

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
    "↑": r"$\uparrow$",
    "↓": r"$\downarrow$",
    "∞": r"$\infty$",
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
_FORMULA_START = re.compile(r"\s*[=+\-@]|[\t\r]")
# A sign alone is harmless too.
_NUMBER = re.compile(r" *[+-]?([\d.]*|[\d.]+e[+-]?\d+|inf|infinity|nan) *", re.IGNORECASE)

SIGNATURE = b"Made with regeval"  # at the foot of every page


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
    if decimals > 8 or abs(value) >= 1e7:
        return f"{value:.4g} ± {error:.2g}"
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def cell_text(cell: Any) -> str:
    if not isinstance(cell, float):
        return str(cell)
    if math.isnan(cell):
        return "-"
    return f"{cell:.0f}" if abs(cell) >= 1e4 else f"{cell:.4g}"


def _not_a_formula(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula. A number is left as it is.

    >>> [_not_a_formula(cell) for cell in ("-1.5e-07", "-inf", "-1+A1")]
    ['-1.5e-07', '-inf', "'-1+A1"]
    """
    if not isinstance(cell, str) or _NUMBER.fullmatch(cell):
        return cell
    return "'" + cell if _FORMULA_START.match(cell) else cell


def as_typed(cell: str) -> str:
    """Without the apostrophe that kept it from being a formula.

    >>> as_typed("'=1+1"), as_typed("'tis")
    ('=1+1', "'tis")
    """
    return cell[1:] if cell.startswith("'") and _FORMULA_START.match(cell[1:]) else cell


def to_csv(table: pd.DataFrame) -> str:
    safe = table.map(_not_a_formula).rename(columns=_not_a_formula)
    return safe.to_csv(index=False, lineterminator="\n")


def latex_text(text: str) -> str:
    return text.translate(str.maketrans(_LATEX))


def markdown_text(text: str) -> str:
    """With what Markdown would take for its own escaped.

    >>> print(markdown_text("a_b | *c*"))
    a\\_b \\| \\*c\\*
    """
    return re.sub(r"[\\`*_|\[\]<>&$~]", r"\\\g<0>", re.sub(r"[\r\n]", " ", text))


def _rows(table: pd.DataFrame) -> list[list[str]]:
    rows = (table.columns, *table.itertuples(index=False))
    return [[cell_text(cell) for cell in row] for row in rows]


def _widths(rows: list[list[str]]) -> list[int]:
    return [max(map(len, column)) for column in zip(*rows, strict=True)]


def _latex_column(dtype: Any, width: int) -> str:
    if dtype.kind in "iuf":
        return "r"
    return "l" if width < 25 else r"p{0.25\linewidth}"


def to_latex(table: pd.DataFrame) -> str:
    """A `tabular` for the booktabs package. Columns of sentences wrap."""
    rows = _rows(table)
    types_and_widths = zip(table.dtypes, _widths(rows), strict=True)
    columns = "".join(_latex_column(dtype, width) for dtype, width in types_and_widths)
    head, *body = (" & ".join(map(latex_text, row)) + r" \\" for row in rows)
    start = rf"\begin{{tabular}}{{{columns}}}"
    end = r"\end{tabular}"
    return "\n".join([start, r"\toprule", head, r"\midrule", *body, r"\bottomrule", end, ""])


def to_text(table: pd.DataFrame, most_rows: int | None = None) -> str:
    rows = _rows(table[:most_rows])
    widths = _widths(rows)
    rows.insert(1, ["-" * width for width in widths])
    lines = ["  ".join(map(str.ljust, row, widths)) for row in rows]
    if most_rows and len(table) > most_rows:
        lines.append(f"... and {len(table) - most_rows:,} more")
    return "\n".join(line.rstrip() for line in lines)


def save_table(table: pd.DataFrame, stem: Path) -> None:
    write_text(stem.with_name(f"{stem.name}.csv"), to_csv(table))
    write_text(stem.with_name(f"{stem.name}.tex"), to_latex(table))


def render(package: str, template: str, **values: object) -> str:
    """Fill one of `package`'s templates, which may build on those of this package."""
    loaders = [jinja2.PackageLoader(name) for name in (package, "regeval.output")]
    templates = jinja2.Environment(
        loader=jinja2.ChoiceLoader(loaders), autoescape=True, undefined=jinja2.StrictUndefined
    )
    templates.filters["cell"] = cell_text
    return templates.get_template(template).render(version=__version__, **values)
