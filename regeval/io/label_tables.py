"""Tables that name labels or sort them into classes."""

from pathlib import Path

from regeval.errors import InputError
from regeval.io.compendium import DATA
from regeval.io.paths import PathLike
from regeval.io.tables import Table, as_number, read_table

_ID_COLUMNS = ("index", "id", "label number", "label id", "number", "no.", "value", "idx", "label")
_NAME_COLUMNS = ("name", "label name", "structure", "region", "label", "description")
_CLASS_COLUMNS = ("class", "group")


def _by_id(table: Table, wanted: tuple[str, ...]) -> dict[int, str]:
    """Where the header does not say, ids are the first numbers and words the first text."""
    first = next(
        row for row in table.rows.values() if any(as_number(cell) is not None for cell in row)
    )
    numbers = [column for column, cell in enumerate(first) if as_number(cell) is not None]
    named = [table.column([name]) for name in _ID_COLUMNS]
    id_column = next((column for column in named if column in numbers), numbers[0])
    others = [column for column, cell in enumerate(first) if cell and column != id_column]
    choices = [table.column([name]) for name in wanted] + [c for c in others if c not in numbers]
    text_column = next((c for c in choices + others if c not in (None, id_column)), None)
    if text_column is None:
        raise InputError(f"{table.path}: no {wanted[0]} column was found")
    found: dict[int, str] = {}
    for line in table.rows:
        number, text = table.number(line, id_column), table.text(line, text_column)
        if not number.is_integer():
            raise InputError(f"{table.path}, line {line}: label {number} is not a whole number")
        if found.setdefault(int(number), text) != text:
            raise InputError(f"{table.path}, line {line}: label {int(number)} is listed twice")
    return {label: text for label, text in found.items() if text and text != "n/a"}


def read_label_names(path: PathLike) -> dict[int, str]:
    """Names by id, from a FreeSurfer colour table, a CSV file or a BIDS `dseg.tsv`."""
    return _by_id(read_table(Path(path)), _NAME_COLUMNS)


def read_label_groups(source: PathLike) -> dict[int, str]:
    """Classes by id, from a table with `id` and `class` columns or a bundled one's name."""
    bundled = {path.stem: path for path in (DATA / "groupings").glob("*.csv")}
    if source not in bundled and not Path(source).is_file():
        raise InputError(
            f"{source}: no such file, nor a bundled grouping ({', '.join(sorted(bundled))})"
        )
    return _by_id(read_table(bundled.get(str(source), Path(source))), _CLASS_COLUMNS)
