"""Tables of landmarks."""

from pathlib import Path

import pandas as pd

from regeval.errors import InputError, check_choice
from regeval.io.paths import PathLike
from regeval.io.tables import Table, as_number, read_table

_AXIS_NAMES = (("x", "y", "z"), ("r", "a", "s"), ("l", "p", "s"))


def _coordinate_columns(table: Table) -> tuple[list[int], str | None]:
    """The columns, and the space if their names give it."""
    short = [
        name.replace("(", " ").replace("[", " ").removesuffix(" mm").split(" ")[0]
        for name in table.header
    ]
    for axes, space in zip(_AXIS_NAMES, (None, "ras", "lps"), strict=True):
        if all(axis in short for axis in axes[:2]):
            return [short.index(axis) for axis in axes if axis in short], space
    numbers = [
        i for i, cell in enumerate(next(iter(table.rows.values()))) if as_number(cell) is not None
    ]
    if len(numbers) not in (2, 3):
        raise InputError(
            f"{table.path}: rows hold {len(numbers)} numbers; name the coordinates' columns "
            "x, y and z"
        )
    return numbers, None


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
    points = pd.DataFrame(
        [[table.number(line, c) for c in columns] for line in table.rows],
        columns=list("xyz")[: len(columns)],
    )
    if (named_space or space) == "lps":
        points[["x", "y"]] *= -1
    first = next(iter(table.rows.values()))
    words = [i for i, cell in enumerate(first) if cell and as_number(cell) is None]
    name_column = table.column(("name", "label", "landmark", "id"))
    if name_column is not None or words:
        points.index = pd.Index(
            [
                table.text(line, words[0] if name_column is None else name_column)
                for line in table.rows
            ]
        )
        if points.index.has_duplicates:
            raise InputError(
                f"{path}: the landmark {points.index[points.index.duplicated()][0]!r} is "
                "listed twice"
            )
    return points
