"""Joining the results and tables of a sweep's runs."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from regeval.errors import InputError, warn
from regeval.io.atomic import write_text
from regeval.io.results import load_results, save_results
from regeval.io.table_text import to_csv
from regeval.io.text import read_text
from regeval.runner.manifest import read_manifest
from regeval.runner.runs import Outcome, Run
from regeval.runner.sweeps import Sweep, label_of

STATUS_TABLE = "tables/runs.csv"

Point = Mapping[str, Any]


def _with_indices(results: xr.Dataset) -> xr.Dataset:
    """Dims of different lengths can be joined only if they have coordinates."""
    bare = [dim for dim in results.dims if dim not in results.coords]
    return results.assign_coords({dim: np.arange(results.sizes[dim]) for dim in bare})


def _joined_results(sweep: Sweep, done: Sequence[tuple[Point, Path]]) -> xr.Dataset:
    """One dim for each swept parameter; NaN, or empty text, where a run failed or lacks a value."""
    results = [_with_indices(load_results(folder)) for _, folder in done]
    taken = {name for one in results for name in one.variables}
    dims = {name: f"parameter_{name}" if name in taken else name for name in sweep.grid}
    blanks = {
        name: ""
        for one in results
        for name, variable in one.variables.items()
        if variable.dtype.kind in "OU" and name not in one.dims
    }
    joined = xr.concat(
        results,
        "run",
        data_vars="all",
        coords="different",
        compat="equals",
        join="outer",
        fill_value=blanks,
        combine_attrs="drop_conflicts",
    )
    for name, dim in dims.items():
        joined.coords[dim] = ("run", [label_of(point[name]) for point, _ in done])
    if len(dims) == 1:
        joined = joined.swap_dims(run=next(iter(dims.values())))
    else:
        joined = joined.set_index(run=list(dims.values())).unstack("run", fill_value=blanks)
    whole_grid = {dims[name]: list(map(label_of, values)) for name, values in sweep.grid.items()}
    return joined.reindex(whole_grid, fill_value=blanks).transpose(*dims.values(), ...)


def _with_point(table: pd.DataFrame, point: Point) -> pd.DataFrame:
    columns = {
        f"parameter_{name}" if name in table else name: label_of(value)
        for name, value in point.items()
    }
    return table.assign(**columns)[[*columns, *table.columns]]


def _as_written(file: Path) -> pd.DataFrame | None:
    """A table with its cells as text, so that no digit changes."""
    try:
        return pd.read_csv(io.StringIO(read_text(file)), dtype=str, keep_default_na=False)
    except (InputError, ValueError, csv.Error) as error:
        warn(f"{file} is not joined, as it is not a table: {error}")
        return None


def _tables_of(run: Run, outputs: Sequence[str]) -> dict[str, pd.DataFrame]:
    tables = {}
    for name in outputs:
        path = PurePosixPath(name)
        is_table = path.parent.as_posix() == "tables" and path.suffix == ".csv"
        if is_table and (table := _as_written(run.folder / name)) is not None:
            tables["tables/notebook_runs.csv" if name == STATUS_TABLE else name] = table
    return tables


def join_sweep(
    sweep: Sweep, runs: Sequence[Run], outcomes: Sequence[Outcome], folder: Path
) -> None:
    """Write `results.nc`, `tables/runs.csv`, and each of the notebook's tables over all runs."""
    parts: dict[str, list[pd.DataFrame]] = {}
    with_results = []
    for point, run, outcome in zip(sweep.points(), runs, outcomes, strict=True):
        outputs = [] if outcome.error else list(read_manifest(run.folder)["outputs"])
        status = {
            "status": "failed" if outcome.error else "done",
            "error": outcome.error,
            "folder": run.folder.name,
        }
        tables = _tables_of(run, outputs) | {STATUS_TABLE: pd.DataFrame([status])}
        for name, table in tables.items():
            parts.setdefault(name, []).append(_with_point(table, point))
        if "results.nc" in outputs:
            with_results.append((point, run.folder))
    for name, frames in parts.items():
        write_text(folder / name, to_csv(pd.concat(frames)))
    if with_results:
        save_results(_joined_results(sweep, with_results), folder / "results.nc")
