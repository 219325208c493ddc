"""The table of points: making it, and checking it when it comes back with the clicks."""

import math
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator
from itertools import count, product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from regeval.clicks.inputs import CasePoints, Inputs, ShownImage
from regeval.clicks.names import NAME, Point, is_named, point_name
from regeval.errors import InputError, brief, listed, warn
from regeval.io.landmarks import markups_text, placed_markups
from regeval.io.tables import NO_NUMBER, as_number, read_table
from regeval.output.files import MOST_NAME_BYTES, as_file_name
from regeval.output.text import as_typed, to_csv
from regeval.warps.fields import transformed

# What a spreadsheet or pandas may turn into a number, a date, a truth value or a blank.
_CONVERTIBLE = re.compile(
    r"(?:[\d\s.,:/%+$e-]|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)+"
    r"|true|false|n/?a|nan|null|none",
    re.IGNORECASE,
)

TABLE = "points.csv"
FIXED = "_fixed.mrk.json"


def point_table(
    inputs: Inputs, points: CasePoints, chances: np.ndarray, first: int
) -> pd.DataFrame:
    """Numbered from `first`."""
    names = np.array(inputs.request.case_names, object)
    cases = {column: names[getattr(points, column)] for column in inputs.case_columns}
    table = pd.DataFrame(cases)
    table[inputs.axes] = np.rint(points.voxels).astype(int)
    table["chance"] = [float(f"{chance:.4g}") for chance in chances]
    rows = zip(listed_points(inputs, table, count(first)), table.chance, strict=True)
    table.insert(0, "point", [point_name(inputs.record, *row) for row in rows])
    return table


def listed_points(inputs: Inputs, table: pd.DataFrame, numbers: Iterable[int]) -> Iterator[Point]:
    cases = map(tuple, table[inputs.case_columns].to_numpy())
    return map(Point, numbers, cases, table[inputs.axes].to_numpy(int).tolist())


def points_of(inputs: Inputs, table: pd.DataFrame) -> CasePoints:
    cases = [table[column].map(inputs.index_of).to_numpy(int) for column in inputs.case_columns]
    return CasePoints(cases[0], cases[-1], table[inputs.axes].to_numpy(int))


def numbers_of(table: pd.DataFrame) -> list[int]:
    return [int(name[1:].partition("-")[0]) for name in table.point]


def last_number(table: pd.DataFrame) -> int:
    return max(numbers_of(table), default=0)


class ClickRow(NamedTuple):
    """The cells of one point as text, by column; and what a message calls it."""

    cells: dict[str, str]
    where: str

    def numbers(self, columns: list[str], *, may_lack_all: bool = False) -> np.ndarray:
        """A blank cell is an error, unless all are blank and the row `may_lack_all`: then NaN."""
        numbers = np.full(len(columns), math.nan)
        for index, column in enumerate(columns):
            text = self.cells[column].strip()
            number = math.nan if text.casefold() in NO_NUMBER else as_number(text)
            if number is None:
                raise InputError(f"{self.where}: {column} should be a number, but is {brief(text)}")
            numbers[index] = number
        blank = [column for column, one in zip(columns, numbers, strict=True) if np.isnan(one)]
        if blank and not (may_lack_all and blank == columns):
            hint = f" To skip a point, leave {listed(columns)} all blank" * may_lack_all
            fault = f"the row is half filled, without {listed(blank)}"
            raise InputError(f"{self.where}: {fault}.{hint}")
        return numbers


def _rows_of_file(path: Path) -> Iterator[ClickRow]:
    table = read_table(path)
    titles = [title.replace(" ", "_") for title in table.header]
    for line in table.rows:
        cells = {title: table.text(line, column) for column, title in enumerate(titles)}
        yield ClickRow(cells, f"{path}, line {line}")


def _rows_of_frame(table: pd.DataFrame) -> Iterator[ClickRow]:
    table = table.reset_index() if table.index.name == "point" else table
    for label, row in zip(table.index, table.to_dict("records"), strict=True):
        cells = {str(key): "" if pd.isna(value) else str(value) for key, value in row.items()}
        yield ClickRow(cells, f"row {label} of the points")


def _check_inside(row: ClickRow, what: str, point: np.ndarray, image: ShownImage) -> None:
    if not image.holds(point):
        place = ", ".join(f"{index:g}" for index in point)
        size = "x".join(map(str, image.grid.shape))
        raise InputError(
            f"{row.where}: the {what} ({place}) lies outside {image.subject.source}, which has "
            f"{size} voxels. Give voxel indices, counted from 0"
        )


def _as_saved(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip()


class _RowReader:
    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        names = inputs.request.case_names
        self._by_cell = {_as_saved(name): name for name in names} | {name: name for name in names}
        self._convertible = [name for name in names if _CONVERTIBLE.fullmatch(name.strip())]
        self.columns = ["point", *inputs.case_columns, *inputs.axes, "chance"]
        self.columns += inputs.click_columns

    def _names_for(self, cell: str) -> list[str]:
        """The cases that a cell may once have named, the likeliest first."""
        texts = cell, _as_saved(as_typed(cell))
        exact = [self._by_cell[text] for text in texts if text in self._by_cell]
        number = as_number(cell)
        equal = [
            one for one in self._convertible if number is not None and as_number(one) == number
        ]
        is_converted = not cell or _CONVERTIBLE.fullmatch(cell)
        return exact + equal or (self._convertible if is_converted else [])

    def _cases(self, row: ClickRow, name: str, voxel: np.ndarray, chance: float) -> tuple[str, ...]:
        number = NAME.fullmatch(name)
        if not number:
            raise InputError(f"{row.where}: {brief(name)} is not the name of a suggested point")
        cells = [row.cells[column] for column in self._inputs.case_columns]
        choices = list(map(self._names_for, cells))
        record = self._inputs.record
        possible = product(*choices) if (voxel % 1 == 0).all() else ()
        points = [Point(int(number[1]), cases, list(map(int, voxel))) for cases in possible]
        for point in points:
            if is_named(name, record, point, chance):
                return point.cases
        if points and is_named(name, record, points[0], None):
            raise InputError(
                f"{row.where}: the chance of {name} has been changed, to {chance:g}. Has a "
                "spreadsheet taken its decimal point for a thousands separator?"
            )
        for cell, names in zip(cells, choices, strict=True):
            if not names:
                raise InputError(
                    f"{row.where}: this comparison has no case {brief(cell)}. Is the table from "
                    "another comparison?"
                )
        _check_inside(row, "point", voxel, self._inputs.fixed[self._inputs.index_of[choices[0][0]]])
        raise InputError(
            f"{row.where}: {name} is not a point of this comparison. The table is from another "
            "comparison, of other images or masks, or the row's case or voxel was changed"
        )

    def read(self, row: ClickRow) -> list:
        """The values of the `columns`, and the comment."""
        inputs = self._inputs
        if lacking := [column for column in self.columns if column not in row.cells]:
            raise InputError(
                f"{row.where}: there is no column {listed(lacking)}. Keep the columns of the "
                f"suggested points, and add {listed(inputs.click_columns)}"
            )
        voxel = row.numbers(inputs.axes)
        name = row.cells["point"].strip().lower()
        (chance,) = row.numbers(["chance"])
        if not 0 < chance < math.inf:
            raise InputError(f"{row.where}: the chance must be positive, not {chance:g}")
        cases = self._cases(row, name, voxel, chance)
        click = row.numbers(inputs.click_columns, may_lack_all=True)
        if not np.isnan(click).any():
            _check_inside(row, "click", click, inputs.moving[inputs.index_of[cases[-1]]])
        comment = as_typed(row.cells.get("comment", ""))
        return [name, *cases, *voxel.astype(int), chance, *click, comment]


def checked_table(inputs: Inputs, rows: list[ClickRow]) -> pd.DataFrame:
    reader = _RowReader(inputs)
    return pd.DataFrame(list(map(reader.read, rows)), columns=[*reader.columns, "comment"])


def still_valid(inputs: Inputs, table: pd.DataFrame) -> pd.DataFrame:
    """The rows of an earlier comparison's checked table that are about these same images."""
    if {*inputs.case_columns, *inputs.axes} != {"case", "moving_case", *"ijk"} & set(table):
        return table[:0]
    table = table[table[inputs.case_columns].isin(list(inputs.index_of)).all(axis=1)]
    points = listed_points(inputs, table, numbers_of(table))
    rows = zip(table.point, points, table.chance, strict=True)
    return table.loc[[is_named(name, inputs.record, point, chance) for name, point, chance in rows]]


def merged(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Each point once. Its last click counts, and a skip never takes the place of a click."""
    table = pd.concat([one for one in tables if len(one)], ignore_index=True)
    is_clicked = table.moving_i.notna()
    clicks = table[is_clicked].set_index("point").filter(regex="^moving_[ijk]$")
    spans = clicks.groupby("point").max() - clicks.groupby("point").min()
    if repeated := spans.index[(spans > 0.01).any(axis=1)].tolist():
        warn(f"points that were clicked twice count by their last click: {listed(repeated, 3)}")
    skips_first = pd.concat([table[~is_clicked], table[is_clicked]])
    latest = skips_first.drop_duplicates("point", keep="last")
    return latest.set_index("point").loc[table.point.unique()].reset_index()


def _to_slicer(image: ShownImage) -> np.ndarray:
    """From the file's voxels to RAS. Slicer places an image as ITK does."""
    return image.subject.places.get("itk", np.eye(4)) @ image.grid.affine


def markup_files(inputs: Inputs, suggested: object) -> dict[str, str]:
    """The text of each file, by its name."""
    unclicked = [ClickRow(cells | inputs.no_click, at) for cells, at in rows_of(inputs, suggested)]
    table = checked_table(inputs, unclicked).drop(columns=inputs.click_columns)
    files = {TABLE: to_csv(table)}
    points = points_of(inputs, table)
    in_volumes = np.pad(points.voxels.astype(float), [(0, 0), (0, 3 - points.voxels.shape[1])])
    for case, moving_case in set(zip(points.case, points.moving_case, strict=True)):
        rows = (points.case == case) & (points.moving_case == moving_case)
        fixed, moving = inputs.fixed[case], inputs.moving[moving_case]
        positions = transformed(in_volumes[rows], _to_slicer(fixed))
        names = table.point[rows].tolist()
        case_names = dict.fromkeys(inputs.cases[index].name for index in (case, moving_case))
        room = MOST_NAME_BYTES // len(case_names)
        stem = " in ".join(as_file_name(name, "+=", room) for name in case_names)
        files[stem + FIXED] = markups_text(names, positions, f"on {fixed.subject.source}")
        files[f"{stem}_moving.mrk.json"] = markups_text(names, None, f"on {moving.subject.source}")
    return files


def _placed_points(folder: Path) -> Iterator[tuple[str, np.ndarray, Path]]:
    files = [*folder.glob("*.mrk.json"), *folder.glob("*.fcsv")]
    for file in sorted(files, key=lambda file: file.stat().st_mtime):
        if not file.name.startswith(".") and not file.name.endswith((FIXED, "_fixed.fcsv")):
            yield from ((name, position, file) for name, position in placed_markups(file))


def _rows_of_markups(inputs: Inputs, folder: Path) -> Iterator[ClickRow]:
    """Of a folder of `markup_files`. A point that was not placed counts as skipped."""
    if not (folder / TABLE).is_file():
        raise InputError(f"{folder} has no {TABLE}, so it is not a folder of suggested markups")
    columns = inputs.click_columns
    rows = [ClickRow(inputs.no_click | cells, at) for cells, at in _rows_of_file(folder / TABLE)]
    table = checked_table(inputs, rows)
    places = {name: index for index, name in enumerate(table.point)}
    moving_cases = points_of(inputs, table).moving_case
    yield from rows
    for name, position, file in _placed_points(folder):
        if name not in places:
            raise InputError(
                f"{file}: {name!r} is not among the points of {TABLE}. Place the points that are "
                "listed, and add none"
            )
        from_slicer = np.linalg.inv(_to_slicer(inputs.moving[moving_cases[places[name]]]))
        click = dict(zip(columns, map(str, transformed(position, from_slicer)), strict=False))
        yield ClickRow(rows[places[name]].cells | click, f"{file}, point {name}")


def rows_of(inputs: Inputs, points: object) -> list[ClickRow]:
    if isinstance(points, pd.DataFrame):
        return list(_rows_of_frame(points))
    if isinstance(points, str | os.PathLike):
        path = Path(os.path.expanduser(points))
        return list(_rows_of_markups(inputs, path) if path.is_dir() else _rows_of_file(path))
    if isinstance(points, list | tuple):
        return [row for part in points for row in rows_of(inputs, part)]
    raise InputError(f"the points must be a DataFrame, a file or a folder, not {brief(points)}")
