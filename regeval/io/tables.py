"""Small text tables, however an editor or a spreadsheet saved them."""

import csv
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from regeval.errors import InputError
from regeval.io.text import read_text, reading

NO_NUMBER = ("", "na", "n/a", "nan")
_COLUMN_WORDS = {"id", "index", "name", "label", "class", "x", "y", "z"}
_COMMENT = re.compile(r'\s*"?#|sep=.\s*$')  # or Excel's note of the delimiter
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")


def as_number(cell: str) -> float | None:
    """A cell's number, with a decimal point or comma.

    >>> as_number("−1,5"), as_number("left")
    (-1.5, None)
    """
    cell = cell.replace("−", "-")
    return float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else None


@dataclass(frozen=True)
class Table:
    """Rows of cells by line number, and the lower-case names of the columns if it has any."""

    path: Path
    header: list[str]
    rows: dict[int, list[str]]
    is_spaced: bool = False  # its cells are parted by spaces, which a name may hold too

    def column(self, names: Collection[str]) -> int | None:
        """The column under the first of `names` that the header has."""
        return next((self.header.index(name) for name in names if name in self.header), None)

    def text(self, line: int, column: int) -> str:
        row = self.rows[line]
        return row[column] if column < len(row) else ""

    def number(self, line: int, column: int) -> float:
        value = as_number(self.text(line, column))
        if value is None:
            raise InputError(
                f"{self.path}, line {line}: column {column + 1} should be a number, "
                f"but is {self.text(line, column)!r}"
            )
        return value


def _words(line: str) -> list[str]:
    """What is between quotes stays whole.

    >>> _words('7  "Left Amygdala" 255')
    ['7', 'Left Amygdala', '255']
    """
    return [quoted or bare for quoted, bare in re.findall(r'"(.*?)"(?!\S)|(\S+)', line)]


def _split(lines: list[str], delimiter: str) -> dict[int, list[str]]:
    """Rows by the line that they start on. A quoted cell may go on over several."""
    rows = {}
    numbered = enumerate(lines, 1)
    for number, line in numbered:
        if _COMMENT.match(line):
            continue
        if delimiter == " ":
            rows[number] = _words(line)
            continue
        rest = chain([line], (later for _, later in numbered))
        cells = next(csv.reader(rest, delimiter=delimiter, skipinitialspace=True), [])
        rows[number] = [cell.strip() for cell in cells]
    return {line: row for line, row in rows.items() if any(row)}


def number_columns(row: list[str]) -> list[int]:
    """Which of a row's cells are numbers."""
    return [column for column, cell in enumerate(row) if as_number(cell) is not None]


def _has_a_number(row: list[str]) -> bool:
    return any(as_number(cell) is not None for cell in row)


def _rows_with_numbers(rows: dict[int, list[str]]) -> int:
    return sum(1 for row in rows.values() if len(row) > 1 and _has_a_number(row))


def _names_columns(row: list[str]) -> bool:
    return sum(cell.lower() in _COLUMN_WORDS for cell in row) > 1


def _header_line(rows: dict[int, list[str]]) -> int:
    """The line of the columns' names; without one, a line number just above the first row."""
    n_numbers = {line: len(number_columns(row)) for line, row in rows.items()}
    tally = Counter(count for count in n_numbers.values() if count)
    usual, _ = tally.most_common(1)[0]
    wide = [line for line, row in rows.items() if sum(map(bool, row)) > 1]
    first = next(line for line in (*wide, *rows) if n_numbers[line] >= min(usual, 2))
    above = [line for line in wide if line < first]
    titled = [line for line in above if _names_columns(rows[line])]
    if titled:
        return titled[-1]
    return above[-1] if above else first - 1


def read_table(path: Path) -> Table:
    """Read a table whose rows each hold a number. Titles, comments and empty rows are skipped."""
    lines = read_text(path).splitlines(keepends=True)
    with reading(path):
        # Commas come after semicolons and tabs, since beside those they are decimal commas.
        splits = [_split(lines, delimiter) for delimiter in ";\t|, "]
    starts = max(splits[:-1], key=_rows_with_numbers).keys()
    splits[-1] = {line: row for line, row in splits[-1].items() if line in starts}
    rows = max(splits, key=_rows_with_numbers)
    if not _rows_with_numbers(rows):
        raise InputError(f"{path}: no rows of a table were found")
    header_line = _header_line(rows)
    header = [re.sub(r"[\s_]+", " ", cell.casefold()) for cell in rows.get(header_line, [])]
    body = {line: row for line, row in rows.items() if line > header_line}
    is_spaced = rows is splits[-1]
    for line, row in body.items():
        if (
            header
            and not (is_spaced and len(number_columns(row)) <= len(header))
            and _has_a_number(row[len(header) :])
        ):
            raise InputError(
                f"{path}, line {line}: has more cells than the header. With decimal commas, "
                "separate the cells by semicolons"
            )
    return Table(path, header, body, is_spaced)
