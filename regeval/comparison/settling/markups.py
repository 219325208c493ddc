"""Points as Slicer's markups: a list to look at on each fixed image, and one to place."""

from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote

import numpy as np
import pandas as pd

from regeval.comparison.settling.inputs import Inputs, ShownImage
from regeval.comparison.settling.table import (
    Row,
    checked_table,
    click_columns,
    points_of,
    rows_of_file,
)
from regeval.errors import InputError
from regeval.io.landmarks import markups_text, placed_markups
from regeval.io.table_text import to_csv
from regeval.warps.fields import transformed

TABLE = "points.csv"
FIXED = "_fixed.mrk.json"


def _to_slicer(image: ShownImage) -> np.ndarray:
    """From the file's voxels to RAS. Slicer places an image as ITK does."""
    return image.subject.places.get("itk", np.eye(4)) @ image.grid.affine


def _file_stem(inputs: Inputs, case: int, moving_case: int) -> str:
    names = dict.fromkeys(inputs.cases[index].name for index in (case, moving_case))
    return " in ".join(quote(name, safe="+=") for name in names)


def markup_files(inputs: Inputs, table: pd.DataFrame) -> dict[str, str]:
    """The text of each file, by its name."""
    files = {TABLE: to_csv(table)}
    points = points_of(inputs, table)
    in_volumes = np.pad(points.voxels.astype(float), [(0, 0), (0, 3 - points.voxels.shape[1])])
    for case, moving_case in set(zip(points.case, points.moving_case, strict=True)):
        rows = (points.case == case) & (points.moving_case == moving_case)
        fixed, moving = inputs.fixed[case], inputs.moving[moving_case]
        positions = transformed(in_volumes[rows], _to_slicer(fixed))
        names = table.point[rows].tolist()
        stem = _file_stem(inputs, case, moving_case)
        files[stem + FIXED] = markups_text(names, positions, f"on {fixed.subject.source}")
        files[f"{stem}_moving.mrk.json"] = markups_text(names, None, f"on {moving.subject.source}")
    return files


def _placed_points(folder: Path) -> Iterator[tuple[str, np.ndarray, Path]]:
    files = [*folder.glob("*.mrk.json"), *folder.glob("*.fcsv")]
    for file in sorted(files, key=lambda file: file.stat().st_mtime):
        if not file.name.startswith(".") and "_fixed." not in file.name:
            yield from ((name, position, file) for name, position in placed_markups(file))


def rows_of_markups(inputs: Inputs, folder: Path) -> Iterator[Row]:
    """Of a folder of `markup_files`. A point that was not placed counts as skipped."""
    if not (folder / TABLE).is_file():
        raise InputError(f"{folder} has no {TABLE}, so it is not a folder of suggested markups")
    columns = click_columns(inputs)
    blank = dict.fromkeys(columns, "")
    rows = [Row(blank | dict(row.cells), row.where) for row in rows_of_file(folder / TABLE)]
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
        yield Row({**rows[places[name]].cells, **click}, f"{file}, point {name}")
