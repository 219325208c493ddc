"""Sweeps: one notebook over a grid of parameters, and the joined results of its runs."""

import csv
import io
import json
import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from regeval.engine.cache import digest
from regeval.errors import InputError, check_choice, warn
from regeval.io.settings import read_yaml, typed
from regeval.io.text import read_text
from regeval.output.files import write_text
from regeval.output.results import load_results, save_results
from regeval.output.text import to_csv
from regeval.runner.inputs import located
from regeval.runner.manifest import read_manifest
from regeval.runner.notebooks import Notebook, check_names, find_notebook, parameters_for, profiles
from regeval.runner.runs import Run, RunOutcome

MOST_RUNS = 10_000
STATUS_TABLE = "tables/runs.csv"

Point = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Sweep:
    path: Path
    notebook: Notebook
    profile: str
    fixed: dict[str, Any]
    grid: dict[str, list[Any]]

    def points(self) -> list[dict[str, Any]]:
        combinations = product(*self.grid.values())
        return [dict(zip(self.grid, values, strict=True)) for values in combinations]

    def runs(self, folder: Path, given: Mapping[str, Any]) -> list[Run]:
        """Paths in the file are taken from its own folder; `given` comes from the command line."""
        if clash := given.keys() & self.grid.keys():
            raise InputError(f"{min(clash)} is swept in {self.path}, and cannot also be set")
        shared = located(self.notebook, self.fixed, self.path.parent)
        shared |= located(self.notebook, given)
        modules = [self.path.parent.absolute(), Path.cwd()]
        runs = []
        for point in self.points():
            chosen = shared | located(self.notebook, point, self.path.parent)
            parameters = parameters_for(self.notebook, self.profile, chosen)
            run_folder = folder / "runs" / _folder_name(point)
            runs.append(Run(self.notebook, parameters, run_folder, folder, module_folders=modules))
        return runs


def label_of(value: Any) -> Any:
    """A swept value as a coordinate or a table's cell can hold it."""
    return json.dumps(value) if isinstance(value, list | dict | bool) or value is None else value


def name_part(value: Any) -> str:
    """What a value adds to the name of its run's folder."""
    return re.sub(r"[^A-Za-z0-9_.,=-]+", "", Path(str(label_of(value))).name)


def _folder_name(point: Mapping[str, Any]) -> str:
    """Readable, and the same however the rest of the grid changes."""
    words = ",".join(f"{name_part(name)}={name_part(point[name])}" for name in sorted(point))
    return f"{words[:60]}-{digest(dict(point))[:6]}"


def _notebook_of(path: Path, entries: Mapping[str, Any]) -> Notebook:
    if "notebook" not in entries:
        raise InputError("`notebook` must name one notebook")
    beside = path.parent / entries["notebook"]
    return find_notebook(str(beside) if os.path.isfile(beside) else entries["notebook"])


def _typed_grid(grid: Mapping[str, list[Any]], notebook: Notebook) -> dict[str, list[Any]]:
    n_runs = math.prod(len(values) for values in grid.values())
    if n_runs > MOST_RUNS:
        raise InputError(f"the grid has {n_runs:,} points; a sweep may have {MOST_RUNS:,} runs")
    typed_grid = {}
    for name, values in grid.items():
        typed_grid[name] = [typed(name, value, notebook.defaults[name]) for value in values]
        if len(set(map(label_of, typed_grid[name]))) < len(values):
            raise InputError(f"{name} has the same value twice")
    return typed_grid


def read_sweep(path: Path, notebook: str | None = None, profile: str | None = None) -> Sweep:
    entries = read_yaml(path, "sweep")
    fixed = entries.get("parameters") or {}
    try:
        chosen = find_notebook(notebook) if notebook else _notebook_of(path, entries)
        check_names([*fixed, *entries["grid"]], [chosen])
        if both := fixed.keys() & entries["grid"].keys():
            raise InputError(f"{min(both)} is under both `parameters` and `grid`")
        profile = profile or entries.get("profile", "quick")
        check_choice("profile", profile, profiles())
        grid = _typed_grid(entries["grid"], chosen)
        fixed = {name: typed(name, value, chosen.defaults[name]) for name, value in fixed.items()}
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return Sweep(path, chosen, profile, fixed, grid)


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


def _tables_of(run: Run, outputs: Sequence[str]) -> dict[str, pd.DataFrame]:
    """The run's tables with their cells as text, so that no digit changes."""
    tables = {}
    for name in outputs:
        path = PurePosixPath(name)
        if path.parent.as_posix() != "tables" or path.suffix != ".csv":
            continue
        file = run.folder / name
        try:
            table = pd.read_csv(io.StringIO(read_text(file)), dtype=str, keep_default_na=False)
        except (InputError, ValueError, csv.Error) as error:
            warn(f"{file} is not joined, as it is not a table: {error}")
        else:
            tables["tables/notebook_runs.csv" if name == STATUS_TABLE else name] = table
    return tables


def join_sweep(sweep: Sweep, outcomes: Mapping[Run, RunOutcome], folder: Path) -> None:
    """Write `results.nc`, `tables/runs.csv`, and each of the notebook's tables over all runs."""
    parts: dict[str, list[pd.DataFrame]] = {}
    with_results = []
    for point, (run, outcome) in zip(sweep.points(), outcomes.items(), strict=True):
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
