"""Tables of landmarks."""

from pathlib import Path

import pandas as pd

from regeval.errors import InputError, check_choice
from regeval.io.images import names_for
from regeval.io.paths import PathLike, Source, find_files
from regeval.io.tables import Table, as_number, number_columns, read_table

TABLES = (".csv", ".tsv", ".txt")
_AXIS_NAMES = (("x", "y", "z"), ("r", "a", "s"), ("l", "p", "s"))


def _first_row(table: Table) -> list[str]:
    return next(iter(table.rows.values()))


def _without_unit(name: str) -> str:
    spaced = name.replace("(", " ").replace("[", " ")
    return spaced.removesuffix(" mm").split(" ")[0]


def _coordinate_columns(table: Table) -> tuple[list[int], str | None]:
    """The columns, and the space if their names give it."""
    short = [_without_unit(name) for name in table.header]
    for axes, space in zip(_AXIS_NAMES, (None, "ras", "lps"), strict=True):
        if all(axis in short for axis in axes[:2]):
            return [short.index(axis) for axis in axes if axis in short], space
    numbers = number_columns(_first_row(table))
    if len(numbers) not in (2, 3):
        raise InputError(
            f"{table.path}: rows hold {len(numbers)} numbers; name the coordinates' columns "
            "x, y and z"
        )
    return numbers, None


def _name_column(table: Table) -> int | None:
    """The column that the header says holds names, or else the first that holds text."""
    named = table.column(("name", "label", "landmark", "id"))
    if named is not None:
        return named
    words = (i for i, cell in enumerate(_first_row(table)) if cell and as_number(cell) is None)
    return next(words, None)


def read_landmarks(path: PathLike, space: str = "ras") -> pd.DataFrame:
    """Landmarks in RAS millimetres, indexed by name if the table has names.

    Parameters
    ----------
    path
        A table with columns x, y and z (or r, a, s or l, p, s), and perhaps `name` or `label`.
    space
        What x, y and z are in: "ras", or "lps" as ITK, ANTs and Slicer write them.
    """
    check_choice("landmark space", space, ("ras", "lps"))
    table = read_table(Path(path))
    columns, named_space = _coordinate_columns(table)
    rows = [[table.number(line, column) for column in columns] for line in table.rows]
    points = pd.DataFrame(rows, columns=list("xyz")[: len(columns)])
    if (named_space or space) == "lps":
        points[["x", "y"]] *= -1
    name_column = _name_column(table)
    if name_column is not None:
        points.index = pd.Index([table.text(line, name_column) for line in table.rows])
        if points.index.has_duplicates:
            repeated = points.index[points.index.duplicated()]
            raise InputError(f"{path}: the landmark {repeated[0]!r} is listed twice")
    return points


def landmarks_by_subject(source: Source, space: str) -> dict[str, pd.DataFrame]:
    files = find_files(source, TABLES)
    tables = [read_landmarks(file, space) for file in files]
    return dict(zip(names_for(files), tables, strict=True))
