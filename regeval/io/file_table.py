"""A CSV or TSV table that names each subject's files outright."""

import csv
import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from regeval.core.ledger import leave_out
from regeval.errors import InputError, listed
from regeval.io.text import read_text

_SOURCE = re.compile(r"(.+\.(?:csv|tsv))(?::(.+))?", re.IGNORECASE | re.DOTALL)
_SUBJECT_COLUMNS = ("subject", "participant_id", "subject_id", "name", "id")


class FileColumn(NamedTuple):
    """Each subject's cell. Paths in the cells are taken from the table's own folder."""

    table: Path
    cells: dict[str, str]

    def path(self, text: str) -> Path:
        path = self.table.parent / os.path.expanduser(text.strip())
        if not os.path.exists(path):
            # A table that was written on Windows.
            path = self.table.parent / text.strip().replace("\\", "/")
        if not os.path.exists(path):
            raise InputError(f"{self.table}: it names {text.strip()}, which is not there")
        return path


def _rows(table: Path) -> list[list[str]]:
    lines = [line for line in read_text(table).splitlines() if not re.match(r"#\s|sep=", line)]
    try:
        splits = [
            [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter)]
            for delimiter in ",\t;"
        ]
    except csv.Error as error:
        raise InputError(f"{table}: not a table ({error})") from None
    splits = [[row for row in rows if sum(map(bool, row))] for rows in splits]

    def from_the_header(rows: list[list[str]]) -> list[list[str]]:
        is_header = [any(cell.casefold() in _SUBJECT_COLUMNS for cell in row) for row in rows]
        return rows[is_header.index(True) :] if any(is_header) else []

    rows = max(map(from_the_header, splits), key=lambda rows: len(rows[0]) if rows else 0)
    if len(rows) < 2:
        raise InputError(f"{table}: a table of files needs a column named subject, and rows below")
    return rows


def file_column(source: object, usual: Sequence[str]) -> FileColumn | None:
    """What `TABLE:COLUMN` stands for, or `TABLE` alone if it has one of the `usual` columns."""
    text = os.fspath(source) if isinstance(source, str | os.PathLike) else ""
    match = _SOURCE.fullmatch(os.path.expanduser(text))
    if not match or not (match[2] or usual) or not os.path.isfile(match[1]):
        return None
    table = Path(match[1])
    titles, *rows = _rows(table)
    header = [title.casefold() for title in titles]
    subject = next(header.index(name) for name in _SUBJECT_COLUMNS if name in header)
    wanted = [match[2].casefold()] if match[2] else usual
    column = next((header.index(name) for name in wanted if name in header), None)
    if column is None:
        raise InputError(
            f"{table}: has no column {wanted[0]!r}. Name one of {listed(filter(None, titles), 9)}, "
            f"as in {table}:{titles[-1]}"
        )
    cells: dict[str, str] = {}
    for row in rows:
        if row[0].startswith("#") and len(row) < len(header):  # a comment, and not a name
            continue
        padded = row + [""] * len(header)
        name = unicodedata.normalize("NFC", padded[subject])  # as names from paths are
        if not name or name in cells:
            raise InputError(f"{table}: the subject {name!r} is blank or listed twice")
        cells[name] = padded[column]
    filled = {name: cell for name, cell in cells.items() if cell not in ("", "n/a")}
    leave_out(
        (f"{table}:{titles[column]}, {one}" for one in cells if one not in filled), "an empty cell"
    )
    if not filled:
        raise InputError(f"{table}: the column {titles[column]!r} is empty")
    return FileColumn(table, filled)
