"""Tables that name labels or sort them into classes."""

from pathlib import Path

from regeval.errors import InputError
from regeval.io.compendium import DATA
from regeval.io.paths import PathLike
from regeval.io.tables import Table, as_number, number_columns, read_table

_ID_COLUMNS = ("index", "id", "label number", "label id", "number", "no.", "value", "idx", "label")
_NAME_COLUMNS = ("name", "label name", "structure", "region", "label", "description")
_CLASS_COLUMNS = ("class", "group")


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


def _whole_name(table: Table, line: int, column: int, n_after: int) -> str:
    """Where spaces part the cells, a name runs on to the row's colours or its end."""
    row = table.rows[line]
    if not table.is_spaced:
        return table.text(line, column)
    return " ".join(row[column : max(len(row) - n_after, column + 1)])


def _n_closing_numbers(cells: list[str]) -> int:
    words = [i for i, cell in enumerate(cells) if as_number(cell) is None]
    count = len(cells) - (words[-1] + 1 if words else 0)
    return count if count >= 3 else 0  # fewer are part of the name, as in Area 17


def _by_id(table: Table, wanted: tuple[str, ...]) -> dict[int, str]:
    id_column, text_column = _id_and_text_columns(table, wanted)
    n_after = _n_cells_after_the_name(table, text_column)
    found: dict[int, str] = {}
    for line in table.rows:
        number = table.number(line, id_column)
        text = _whole_name(table, line, text_column, n_after)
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
