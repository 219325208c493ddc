"""Landmarks, from tables and from the files of Slicer, elastix, ANTs and ImageJ."""

import csv
import json
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from io import StringIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from regeval.errors import InputError, check_choice, listed, warn
from regeval.io.formats.tiff import COARSEST_SCAN
from regeval.io.images import named_files
from regeval.io.paths import Source
from regeval.io.tables import NO_NUMBER, Table, as_number, is_a_value, number_columns, read_table
from regeval.io.text import MILLIMETRES, read_text, reading
from regeval.stack.grid import Grid
from regeval.stack.inputs import PathLike
from regeval.stack.skipped import leave_out, reports_skipped

TABLES = (".csv", ".tsv", ".txt", ".fcsv", ".json", ".pts")
SPACES = ("ras", "lps", "voxel", "voxel1", "imagej")
_AXES = {"xyz": None, "ras": "ras", "lps": "lps", "ijk": "voxel"}
_MARKUPS_SCHEMA = (
    "https://raw.githubusercontent.com/slicer/slicer/master/Modules/Loadable/Markups/Resources/"
    "Schema/markups-schema-v1.0.3.json#"
)
_LPS_TO_RAS = np.array([-1, -1, 1])
_SLICER_SPACES = {"0": "ras", "RAS": "ras", "1": "lps", "LPS": "lps", "2": "voxel", "IJK": "voxel"}
_COUNTERS = ("", "id", "index", "no", "no.", "number", "point")
_BIGWARP_ROW = re.compile(r'\s*"[^"]*","(true|false)"(,"[^"]*"){4,6}\s*\n')
_IN_VOXELS = re.compile(r"vox(el)?s?|idx|index")
_IN_PIXELS = re.compile(r"px|pix(el)?s?")
_TITLE = re.compile(r"(?:(?:coord|pos|position|point) )?(\w)(?:[ (\[]+([^ )\]]+)[)\]]?)?")
# The rows that a spreadsheet, or ImageJ's Summarize, puts under a table.
_SUMMARIES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("total", "totals", "grand total", "sum"), np.sum),
    **dict.fromkeys(("mean", "average"), np.mean),
    "median": np.median,
    "sd": partial(np.std, ddof=1),
    "min": np.min,
    "max": np.max,
}


class _Points(NamedTuple):
    """`space` is None where the file does not say. Unnamed rows may have `numbers`."""

    rows: list[list[float]]
    names: list[str] | None
    space: str | None
    numbers: list[int] | None = None
    has_unit: bool = False


class ByPair(dict[tuple[str, str], pd.DataFrame]):
    """Landmarks that belong to a pair, by the sources of its fixed and its moving image."""


def _leave_out_unplaced(path: Path, names: list[str], is_expected: bool = False) -> None:
    warning = f"{path}: {len(names)} of its points were never placed, or skipped: {listed(names)}"
    items = (f"{path}, point {name}" for name in names)
    leave_out(items, "was never placed", "" if is_expected else warning)


def _usual_number_columns(table: Table) -> list[int]:
    """Those in which at least half of the rows with numbers have one."""
    by_row = list(filter(None, map(number_columns, table.rows.values())))
    counts = Counter(column for columns in by_row for column in columns)
    return sorted(column for column, count in counts.items() if 2 * count >= len(by_row))


def _space_and_scale(
    table: Table, unit: str, space: str | None, asked: str
) -> tuple[str | None, float]:
    if _IN_VOXELS.fullmatch(unit):
        return "voxel", 1
    if _IN_PIXELS.fullmatch(unit):
        return space or "imagej", 1
    if unit in ("", "ras", "lps"):
        return unit or space, 1
    if unit not in MILLIMETRES:
        raise InputError(f"{table.path}: the unit {unit!r} is not known; use mm, um or voxels")
    return space or ("lps" if asked == "lps" else "ras"), MILLIMETRES[unit]


def _titled_columns(table: Table, asked: str) -> tuple[list[int], str | None, float] | None:
    """The columns, their space and their scale. Of two sets, that in the asked units is taken."""
    sets: dict[tuple[str, str], dict[str, int]] = {}
    for column, title in enumerate(table.header):
        if match := _TITLE.fullmatch(title):
            for axes in (axes for axes in _AXES if match[1] in axes):
                sets.setdefault((axes, match[2] or ""), {}).setdefault(match[1], column)
    for first, second in (("row", "column"), ("row", "col"), ("axis-0", "axis-1")):
        if {first, second} <= set(table.header):
            titles = zip("ijk", (first, second, "axis-2"), strict=True)
            sets["ijk", ""] = {a: table.header.index(t) for a, t in titles if t in table.header}
    found = []
    for (axes, unit), by_axis in sets.items():
        if set(axes[:2]) <= by_axis.keys():
            columns = [by_axis[axis] for axis in axes if axis in by_axis]
            found.append((columns, *_space_and_scale(table, unit, _AXES[axes], asked)))
    wants_millimetres = asked in ("ras", "lps")
    found.sort(key=lambda one: (one[1] in (None, "ras", "lps")) != wants_millimetres)
    return found[0] if found else None


def _tool_of(table: Table, asked: str) -> str | None:
    """The space that a tool's layout of plain x, y and z implies."""
    is_counted = table.column([""]) in _usual_number_columns(table)
    if (table.header[:1] == [""] or is_counted) and "z" not in table.header and asked == "ras":
        warn(f"{table.path}: read as ImageJ's table, in pixels with X the column")
        return "imagej"
    if table.header[:4] == list("xyzt") and asked == "ras":
        warn(f"{table.path}: read as ANTs' table, in LPS. If RAS, title its columns r, a, s")
        return "lps"
    return None


def _name_column(table: Table) -> int | None:
    """The column that the header says holds names, or else the first that holds text."""
    is_ants = table.header[:4] == list("xyzt")  # whose `label` is a class, shared by many points
    titles = ("name", "landmark", "id") if is_ants else ("name", "label", "landmark", "id")
    named = table.column(titles)
    if named is not None or is_ants:
        return named
    first_row = next(iter(table.rows.values()))
    for column, cell in enumerate(first_row):
        # A stray word in a column of numbers is a fault, and no name.
        if cell and not is_a_value(cell) and column not in _usual_number_columns(table):
            # Nor is a remark that all rows share.
            texts = {table.text(line, column) for line in table.rows}
            if len(texts) >= min(len(table.rows), 2):
                return column
    return None


def _placed_lines(table: Table, columns: list[int], name_column: int) -> list[int]:
    """A point that was not found may be listed by its name, without coordinates."""
    unplaced = {
        line: name
        for line in table.rows
        if (name := table.text(line, name_column))
        and all(table.text(line, column).casefold() in NO_NUMBER for column in columns)
    }
    warning = f"{table.path}: points without coordinates are left out: {listed(unplaced.values())}"
    leave_out((f"{table.path}, line {line}" for line in unplaced), "has no coordinates", warning)
    return [line for line in table.rows if line not in unplaced]


def _without_undefined(table: Table) -> Table:
    """Slicer's table gives coordinates to a point that is not `defined`, too."""
    column = table.column(["defined"])
    if column is None:
        return table
    cells = {line: table.text(line, column).casefold() for line in table.rows}
    unplaced = [line for line, cell in cells.items() if cell == "false" or as_number(cell) == 0]
    name_column = table.column(["label"]) or 0
    _leave_out_unplaced(table.path, [table.text(line, name_column) for line in unplaced])
    placed = {line: row for line, row in table.rows.items() if line not in unplaced}
    return replace(table, rows=placed)


def _without_numbered_header(table: Table) -> Table:
    """pandas titles an array's columns 0, 1 and 2."""
    (line, first), *rest = table.rows.items()
    if table.header or not rest or first[first[0] == "" :] not in (["0", "1"], ["0", "1", "2"]):
        return table
    warning = f"{table.path}: its first row, {', '.join(first)}, is taken for a numbered header"
    advice = "If it is a point, title the columns x, y and z"
    leave_out([f"{table.path}, line {line}"], "a numbered header", f"{warning}. {advice}")
    return replace(table, header=first, rows=dict(rest))


def _row_numbers(table: Table, lines: list[int], columns: list[int]) -> list[int] | None:
    column = table.column(_COUNTERS)
    if column is None or column in columns:
        return None
    cells = (as_number(table.text(line, column)) for line in lines)
    numbers = [int(number) for number in cells if number is not None and number.is_integer()]
    return numbers if len(set(numbers)) == len(lines) else None


def _without_summaries(table: Table, columns: list[int], lines: list[int]) -> list[int]:
    """A landmark may be called Max, so a row's numbers must be what its word says."""

    def summary_in(line: int) -> Callable[..., Any] | None:
        words = (cell.casefold().rstrip(":") for cell in table.rows[line])
        return next((_SUMMARIES[word] for word in words if word in _SUMMARIES), None)

    def numbers(line: int) -> list[float]:
        return [table.number(line, column) for column in columns]

    n_points = len(lines)
    while n_points > 2 and summary_in(lines[n_points - 1]):
        n_points -= 1
    points = [numbers(line) for line in lines[:n_points]]
    left_out = [
        line
        for line in lines[n_points:]
        if (summary := summary_in(line))
        and np.allclose(numbers(line), summary(points, axis=0), atol=0.06)
    ]
    warning = f"{table.path}: lines that sum up the others are left out: {listed(left_out)}"
    leave_out((f"{table.path}, line {line}" for line in left_out), "sums up the others", warning)
    return [line for line in lines if line not in left_out]


def _from_table(path: Path, asked: str) -> _Points:
    table = _without_undefined(_without_numbered_header(read_table(path)))
    if not table.rows:
        return _Points([], None, None)
    columns, space, scale = _titled_columns(table, asked) or (None, None, 1)
    if columns is None:
        counters = [i for i, title in enumerate(table.header) if title in _COUNTERS]
        columns = [column for column in _usual_number_columns(table) if column not in counters]
        if len(columns) not in (2, 3):
            raise InputError(
                f"{path}: rows hold {len(columns)} numbers; title the coordinates x, y and z"
            )
    elif space is None and all(len(table.header[column]) == 1 for column in columns):
        space = _tool_of(table, asked)
    name_column = _name_column(table)
    lines = list(table.rows) if name_column is None else _placed_lines(table, columns, name_column)
    lines = _without_summaries(table, columns, lines)
    rows = [[scale * table.number(line, column) for column in columns] for line in lines]
    names = None if name_column is None else [table.text(line, name_column) for line in lines]
    numbers = None if names else _row_numbers(table, lines, columns)
    return _Points(rows, names, space, numbers, has_unit=scale != 1)


def _from_fcsv(path: Path, text: str, *, expects_unplaced: bool = False) -> _Points:
    """Before version 4.11 Slicer wrote RAS, as 0. Since 5 a row ends with its point's status."""
    settings = dict(re.findall(r"^#[ \t]*(\w+)[ \t]*=[ \t]*(.*)", text, re.MULTILINE))
    system = settings.get("CoordinateSystem", "RAS").strip(", \t").upper()
    space = _SLICER_SPACES[system]
    columns = settings.get("columns", "id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label")
    titles = columns.strip(", \t").split(",")
    lines = [line for line in text.splitlines() if line.strip() and not line.startswith("#")]
    rows = csv.DictReader(lines, titles, restkey="rest")
    never_placed = ("0", "1", "3") if titles[-1] == "associatedNodeID" else ()
    pairs = [(row, row.get("rest", [""])[0].strip()) for row in rows]
    placed = [row for row, status in pairs if status not in never_placed]
    unplaced = [row["label"] for row, status in pairs if status in never_placed]
    _leave_out_unplaced(path, unplaced, expects_unplaced)
    points = [[float(row[axis]) for axis in "xyz"] for row in placed]
    return _Points(points, [row["label"] or "" for row in placed], space)


def _from_markups(path: Path, text: str, *, expects_unplaced: bool = False) -> _Points:
    markups = json.loads(text).get("markups", [])
    if len(markups) != 1:
        raise InputError(f"{path}: holds {len(markups)} lists of Slicer's markups, and not one")
    (markup,) = markups
    unit = markup.get("coordinateUnits", "mm")
    scale = MILLIMETRES[unit[0] if isinstance(unit, list) else unit]
    points = markup["controlPoints"]
    placed = [one for one in points if one.get("positionStatus", "defined") == "defined"]
    unplaced = [one for one in points if one.get("positionStatus", "defined") != "defined"]
    _leave_out_unplaced(path, [str(one.get("label", "")) for one in unplaced], expects_unplaced)
    rows = [[scale * float(value) for value in one["position"]] for one in placed]
    space = markup.get("coordinateSystem", "LPS").lower()
    check_choice(f"coordinate system in {path},", space, ("lps", "ras"))
    return _Points(rows, [str(one.get("label", "")) for one in placed], space)


def placed_markups(path: Path) -> list[tuple[str, np.ndarray]]:
    """The name and RAS position of each point of a Slicer list that has been placed."""
    with reading(path):
        text = read_text(path)
        read = _from_markups if path.suffix.lower() == ".json" else _from_fcsv
        found = read(path, text, expects_unplaced=True)
        positions = np.reshape(found.rows, (-1, 3)) * (_LPS_TO_RAS if found.space == "lps" else 1)
    return list(zip(found.names or (), positions, strict=True))


def markups_text(names: list[str], positions: np.ndarray | None, description: str) -> str:
    """A Slicer list of points in RAS, which is locked; or without `positions`, one to be placed."""
    points = []
    for index, name in enumerate(names):
        point: dict[str, Any] = {"id": str(index + 1), "label": name, "description": description}
        if positions is not None:
            point["position"] = (positions[index] * _LPS_TO_RAS).tolist()
        point["positionStatus"] = "undefined" if positions is None else "defined"
        points.append(point)
    markup = {
        "type": "Fiducial",
        "coordinateSystem": "LPS",
        "coordinateUnits": "mm",
        "locked": positions is not None,
        "fixedNumberOfControlPoints": True,
        "controlPoints": points,
    }
    return json.dumps({"@schema": _MARKUPS_SCHEMA, "markups": [markup]}, indent=2) + "\n"


def _from_elastix(path: Path, text: str) -> _Points:
    kind, count, *_ = text.split()
    lines = [line.split() for line in text.splitlines() if len(line.split()) > 1]
    if len(lines) != int(count):
        raise InputError(f"{path}: says that it has {count} points, but has {len(lines)}")
    rows = [[float(word) for word in line] for line in lines]
    return _Points(rows, None, "lps" if kind == "point" else "voxel")


def _from_bigwarp(path: Path) -> pd.DataFrame:
    """A row has a name, whether it counts, the moving point and the fixed one."""
    with reading(path):
        table = pd.read_csv(StringIO(read_text(path)), header=None, index_col=0)
        points = table.iloc[:, 1:].astype(float).rename_axis(None)
        axes = ["column", "row", "k"][: points.shape[1] // 2]
        points.columns = pd.MultiIndex.from_product([["moving", "fixed"], axes])
    counts = table[1].astype(bool) & np.isfinite(points).all(axis=1)
    leave_out((f"{path}, point {name}" for name in table.index[~counts]), "is not active")
    points = points[counts.to_numpy()]
    points.attrs = {"source": str(path)}
    return points


def side_of(points: Any, side: str, grid: Grid) -> Any:
    """Of BigWarp's table, the "fixed" or the "moving" points. Any other is left as it is.

    They are in the unit of the image's calibration, which for a microscope's is taken as microns.
    """
    if (
        not isinstance(points, pd.DataFrame)
        or side not in points.columns
        or points.columns.nlevels < 2
    ):
        return points
    sizes = grid.spacing if grid.oriented else grid.spacing[[1, 0, 2][: grid.ndim]]
    sizes = sizes / MILLIMETRES["um" if sizes.max() < COARSEST_SCAN else "mm"]
    chosen = pd.DataFrame(points[side])
    chosen = chosen / sizes[: chosen.shape[1]]
    chosen.attrs = points.attrs
    return chosen


def _points_in(path: Path, asked: str) -> _Points:
    with reading(path):
        text = read_text(path)
        if path.suffix.lower() == ".fcsv":
            return _from_fcsv(path, text)
        if path.suffix.lower() == ".json":
            return _from_markups(path, text)
        if re.match(r"\s*(point|index)\s+\d+[ \t]*\n", text):
            return _from_elastix(path, text)
        if results := re.findall(r"OutputPoint = \[(.{0,200}?)\]", text):  # of transformix
            if len(results) != sum(bool(line.strip()) for line in text.splitlines()):
                raise InputError(f"{path}: the file is damaged: not every line has an OutputPoint")
            return _Points([list(map(float, one.split())) for one in results], None, "lps")
    return _from_table(path, asked)


@reports_skipped
def read_landmarks(path: PathLike, space: str = "ras") -> pd.DataFrame:
    """Landmarks, indexed by name if the file has names.

    The columns say what they are in: x, y and z are RAS millimetres; i, j and k are voxel indices
    from 0, along the axes of the image's file; and `column` and `row` are ImageJ's pixels.

    Parameters
    ----------
    path
        A table, a `.fcsv` or `.mrk.json` file of Slicer's, or a point file of elastix's. Of
        BigWarp's table, the columns have two levels: "moving" and "fixed", and then the axis.
    space
        What the numbers are in, where the file does not say: "ras"; "lps", as ITK writes them;
        "voxel" or "voxel1", for indices from 0 or from 1; or "imagej".
    """
    check_choice("landmark space", space, SPACES)
    if _BIGWARP_ROW.match(read_text(Path(path)) + "\n"):
        return _from_bigwarp(Path(path))
    rows, names, stated, numbers, has_unit = _points_in(Path(path), space)
    if set(map(len, rows)) not in ({2}, {3}):
        raise InputError(f"{path}: holds no points of 2 or 3 coordinates")
    if not np.isfinite(rows).all():
        raise InputError(f"{path}: a point's coordinates are not finite numbers")
    if stated not in (None, "voxel") or (stated == "voxel" and space != "voxel1"):
        space = stated
    titles = {"voxel": "ijk", "voxel1": "ijk", "imagej": ("column", "row", "k")}.get(space, "xyz")
    points = pd.DataFrame(rows, columns=list(titles)[: len(rows[0])], dtype=float)
    if space == "lps":
        points[["x", "y"]] *= -1
    if space == "voxel1":
        points -= 1
    if names is not None and any(names):
        points.index = pd.Index(names)
        if points.index.has_duplicates:
            repeated = points.index[points.index.duplicated()]
            raise InputError(f"{path}: the landmark {repeated[0]!r} is listed twice")
    points.attrs = {"source": str(path), "assumed": space if stated is None else ""}
    points.attrs |= {"numbers": numbers} if numbers else {}
    points.attrs |= {"has_unit": True} if has_unit else {}
    return points


def landmarks_by_subject(source: Source, space: str) -> dict[str, pd.DataFrame]:
    files = named_files(source, None, TABLES)
    return {name.removesuffix(".mrk"): read_landmarks(file, space) for name, file in files.items()}
