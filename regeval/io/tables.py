"""Small text tables, however an editor saved them, such as the names and classes of labels."""

import csv
import math
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from regeval.errors import InputError, listed, warn
from regeval.io.paths import DATA
from regeval.io.text import read_text, reading
from regeval.stack.inputs import PathLike
from regeval.stack.skipped import leave_out

MOST_BYTES = 2**24
NO_NUMBER = ("", "na", "n/a", "nan")
_COLUMN_WORDS = {"id", "index", "name", "label", "class", "x", "y", "z"}
_COMMENT = re.compile(r'\s*"?#|sep=.\s*$')  # or Excel's note of the delimiter
_HASHED_NAME = re.compile(r"#[^\s#]")
_FAILED_FORMULA = re.compile(r"#(N/A|NAME\?|[A-Z/0]+!)")  # as a spreadsheet shows it
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?")

_ID_COLUMNS = ("index", "id", "label number", "label id", "number", "no.", "value", "idx", "label")
_NAME_COLUMNS = ("name", "label name", "structure", "region", "label", "description")
_CLASS_COLUMNS = ("class", "group")


def as_number(cell: str) -> float | None:
    """A cell's number, with a decimal point or comma.

    >>> as_number("−1,5"), as_number("left")
    (-1.5, None)
    """
    cell = cell.replace("−", "-")
    number = float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else math.nan
    return number if math.isfinite(number) else None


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
    return [quoted or bare for quoted, bare in re.findall(r'"(.{0,999}?)"(?!\S)|(\S+)', line)]


class _Split(NamedTuple):
    """Rows of cells, by the line that they start on."""

    rows: dict[int, list[str]]
    comments: dict[int, list[str]]

    def n_rows_with_numbers(self) -> int:
        return sum(1 for row in self.rows.values() if len(row) > 1 and _has_a_number(row))


def _split(lines: list[str], delimiter: str) -> _Split:
    """A quoted cell may go on over several lines, but not in a comment."""
    found = _Split({}, {})
    numbered = enumerate(lines, 1)
    for number, line in numbered:
        is_comment = bool(_COMMENT.match(line)) and not _FAILED_FORMULA.match(line.lstrip('" '))
        if delimiter == " ":
            cells = _words(line)
        else:
            rest = chain([line], () if is_comment else (later for _, later in numbered))
            cells = next(csv.reader(rest, delimiter=delimiter, skipinitialspace=True), [])
        if any(cells := [cell.strip() for cell in cells]):
            found[is_comment][number] = cells
    return _with_hashed_names(found)


def _with_hashed_names(found: _Split) -> _Split:
    """A row such as `#1,2,3` is no comment, if the others have names and numbers where it has."""
    usual = Counter(tuple(number_columns(row)) for row in found.rows.values() if _has_a_number(row))
    columns = usual.most_common(1)[0][0] if usual else None
    named = {
        line: row
        for line, row in found.comments.items()
        if _HASHED_NAME.match(row[0]) and _has_a_number(row)
        if columns in (None, tuple(number_columns(row)))
    }
    comments = {line: row for line, row in found.comments.items() if line not in named}
    return _Split(dict(sorted((found.rows | named).items())), comments)


def number_columns(row: list[str]) -> list[int]:
    """Which of a row's cells are numbers."""
    return [column for column, cell in enumerate(row) if as_number(cell) is not None]


def _has_a_number(row: list[str]) -> bool:
    return any(as_number(cell) is not None for cell in row)


def _names_columns(row: list[str]) -> bool:
    return sum(cell.lower() in _COLUMN_WORDS for cell in row) > 1


def is_a_value(cell: str) -> bool:
    """A number, or what stands for one that could not be had."""
    is_lacking = cell.casefold().lstrip("+-") in (*NO_NUMBER[1:], "inf")
    return as_number(cell) is not None or is_lacking or bool(_FAILED_FORMULA.match(cell))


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
    # A row with a number or a NaN where the others have numbers is one of them, and is faulty.
    columns = number_columns(rows[first])
    while above and any(is_a_value(cell) for i, cell in enumerate(rows[above[-1]]) if i in columns):
        first = above.pop()
    return above[-1] if above else first - 1


def _best_split(lines: list[str]) -> tuple[_Split, bool]:
    """The split that gives the most rows with numbers, and whether it is by spaces."""
    # Commas come after semicolons and tabs, since beside those they are decimal commas.
    best = max((_split(lines, delimiter) for delimiter in ";\t|,"), key=_Split.n_rows_with_numbers)
    n_best = best.n_rows_with_numbers()
    rows, comments = _split(lines, " ")
    starts = {*best.rows, *best.comments} if n_best else rows
    spaced = _Split({line: row for line, row in rows.items() if line in starts}, comments)
    return (spaced, True) if spaced.n_rows_with_numbers() > n_best else (best, False)


def _account_for(path: Path, split: _Split, header_line: int) -> None:
    def with_numbers(rows: dict[int, list[str]]) -> list[str]:
        return [
            f"{path}, line {line}" for line, row in rows.items() if len(number_columns(row)) > 1
        ]

    leave_out(with_numbers(split.comments), "a comment")
    above = {line: row for line, row in split.rows.items() if line < header_line}
    leave_out(with_numbers(above), "above the table")
    firsts = [row[0] for line, row in split.rows.items() if line > header_line]
    hashed = [cell for cell in firsts if cell.startswith("#") and not is_a_value(cell)]
    if 0 < len(hashed) < len(firsts):
        warn(f"{path}: {listed(hashed)} is taken as a name. In a comment, put a space after the #")


def read_table(path: Path) -> Table:
    """Read a table whose rows each hold a number. Titles, comments and empty rows are skipped."""
    with reading(path):
        if path.stat().st_size > MOST_BYTES:
            raise InputError(f"{path}: is too large for a table, at over {MOST_BYTES >> 20} MB")
        split, is_spaced = _best_split([f"{line}\n" for line in read_text(path).split("\n")])
    rows = split.rows
    if not split.n_rows_with_numbers():
        raise InputError(f"{path}: no rows of a table were found")
    header_line = _header_line(rows)
    _account_for(path, split, header_line)
    header = [re.sub(r"[\s_]+", " ", cell.casefold()) for cell in rows.get(header_line, [])]
    body = {line: row for line, row in rows.items() if line > header_line}
    for line, row in body.items():
        has_spaced_name = is_spaced and len(number_columns(row)) <= len(header)
        if header and not has_spaced_name and _has_a_number(row[len(header) :]):
            raise InputError(
                f"{path}, line {line}: has more cells than the header. With decimal commas, "
                "separate the cells by semicolons"
            )
    return Table(path, header, body, is_spaced)


def _id_and_text_columns(table: Table, wanted: tuple[str, ...]) -> tuple[int, int]:
    """Where the header does not say, ids are the first numbers and words the first text."""
    first = next(row for row in table.rows.values() if number_columns(row))
    numbers = number_columns(first)
    named_ids = [table.column([name]) for name in _ID_COLUMNS]
    id_column = next((column for column in named_ids if column in numbers), numbers[0])
    named_texts = [table.column([name]) for name in wanted]
    filled = [column for column, cell in enumerate(first) if cell]
    words = [column for column in filled if column not in numbers]
    for column in (*named_texts, *words, *filled):
        if column is not None and column != id_column:
            return id_column, column
    raise InputError(f"{table.path}: no {wanted[0]} column was found")


def _n_cells_after_the_name(table: Table, column: int) -> int:
    if table.header:
        return max(len(table.header) - column - 1, 0)
    return min(_n_closing_numbers(row[column + 1 :]) for row in table.rows.values())


def _n_closing_numbers(cells: list[str]) -> int:
    words = [i for i, cell in enumerate(cells) if as_number(cell) is None]
    count = len(cells) - (words[-1] + 1 if words else 0)
    return count if count >= 3 else 0  # fewer are part of the name, as in Area 17


def _by_id(table: Table, wanted: tuple[str, ...]) -> dict[int, str]:
    id_column, text_column = _id_and_text_columns(table, wanted)
    n_after = _n_cells_after_the_name(table, text_column)
    found: dict[int, str] = {}
    for line, row in table.rows.items():
        number = table.number(line, id_column)
        # Where spaces part the cells, a name runs on to the row's colours or its end.
        stop = len(row) - n_after if table.is_spaced else 0
        text = " ".join(row[text_column : max(stop, text_column + 1)])
        if not number.is_integer():
            raise InputError(f"{table.path}, line {line}: label {number} is not a whole number")
        if found.setdefault(int(number), text) != text:
            raise InputError(f"{table.path}, line {line}: label {int(number)} is listed twice")
    return {label: text for label, text in found.items() if text and text != "n/a"}


def read_label_names(path: PathLike) -> dict[int, str]:
    """The labels' names by id. Labels with no name, or "n/a", are left out.

    Parameters
    ----------
    path
        A colour table of FreeSurfer, Slicer or ITK-SNAP, a CSV file or a BIDS `dseg.tsv`.
    """
    return _by_id(read_table(Path(path)), _NAME_COLUMNS)


def read_label_groups(source: PathLike) -> dict[int, str]:
    """Classes by id, from a table with `id` and `class` columns or a bundled one's name."""
    bundled = {path.stem: path for path in (DATA / "groupings").glob("*.csv")}
    if source not in bundled and not Path(source).is_file():
        raise InputError(
            f"{source}: no such file, nor a bundled grouping ({', '.join(sorted(bundled))})"
        )
    path = bundled.get(str(source), Path(source))
    return _by_id(read_table(path), _CLASS_COLUMNS)
