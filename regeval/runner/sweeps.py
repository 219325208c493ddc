"""Sweeps: one notebook over a grid of parameters, with the results joined."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from regeval.engine.cache import digest
from regeval.errors import InputError, check_choice
from regeval.io.atomic import write_text
from regeval.io.results import open_results, save_results
from regeval.io.settings import read_yaml, typed
from regeval.io.table_text import to_csv
from regeval.runner.manifest import absolute_paths
from regeval.runner.notebooks import Notebook, check_names, find_notebook, parameters_for
from regeval.runner.runs import Outcome, Run

MOST_RUNS = 10_000


@dataclass(frozen=True, eq=False)
class Sweep:
    path: Path
    notebook: Notebook
    profile: str
    fixed: dict[str, Any]
    grid: dict[str, list[Any]]

    def points(self) -> list[dict[str, Any]]:
        return [
            dict(zip(self.grid, values, strict=True)) for values in product(*self.grid.values())
        ]

    def runs(self, folder: Path, given: Mapping[str, Any]) -> list[Run]:
        """Paths in the file are taken from its own folder; `given` comes from the command line."""
        if clash := given.keys() & self.grid.keys():
            raise InputError(f"{min(clash)} is swept in {self.path}, and cannot also be set")
        runs = []
        for point in self.points():
            chosen = absolute_paths(self.fixed | point, self.path.parent) | dict(given)
            runs.append(
                Run.planned(
                    self.notebook,
                    parameters_for(self.notebook, self.profile, chosen),
                    folder / "runs" / _folder_name(point),
                )
            )
        return runs


def _label(value: Any) -> Any:
    return json.dumps(value) if isinstance(value, list | dict | bool) or value is None else value


def _folder_name(point: Mapping[str, Any]) -> str:
    """Readable, and the same however the rest of the grid changes."""
    words = ",".join(
        f"{name}={Path(str(_label(value))).name}" for name, value in sorted(point.items())
    )
    return f"{re.sub(r'[^A-Za-z0-9_.,=-]+', '', words)[:60]}-{digest(dict(point))[:6]}"


def _checked(
    path: Path, entries: dict[str, Any], notebook_name: str | None, profile: str | None
) -> Sweep:
    for key in entries:
        check_choice("key", key, ("notebook", "profile", "parameters", "grid"))
    name, fixed, grid = (
        notebook_name or entries.get("notebook"),
        entries.get("parameters") or {},
        entries.get("grid"),
    )
    if not isinstance(name, str):
        raise InputError("`notebook` must name one notebook")
    if not isinstance(fixed, dict) or not isinstance(grid, dict) or not grid:
        raise InputError(
            "`grid` must hold lines of `name: [values]`, and `parameters` of `name: value`"
        )
    beside = path.parent / name
    notebook = find_notebook(str(beside) if not notebook_name and beside.is_file() else name)
    check_names([*fixed, *grid], [notebook])
    for key, values in grid.items():
        if not isinstance(values, list) or not values or key in fixed:
            raise InputError(f"{key} needs a list of values under `grid`, and no other value")
        grid[key] = [typed(key, value, notebook.defaults[key]) for value in values]
        if len(set(map(_label, grid[key]))) < len(values):
            raise InputError(f"{key} has the same value twice")
    if np.prod([len(values) for values in grid.values()], dtype=float) > MOST_RUNS:
        raise InputError(f"the grid has more than {MOST_RUNS:,} points")
    fixed = {key: typed(key, value, notebook.defaults[key]) for key, value in fixed.items()}
    return Sweep(path, notebook, profile or entries.get("profile", "quick"), fixed, grid)


def read_sweep(path: Path, notebook: str | None = None, profile: str | None = None) -> Sweep:
    entries = read_yaml(path)
    try:
        return _checked(path, entries, notebook, profile)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _joined_results(sweep: Sweep, done: list[tuple[dict[str, Any], Path]]) -> xr.Dataset:
    """One dim for each swept parameter; NaN, or empty text, where a run failed or lacks a value."""
    results = [open_results(folder) for _, folder in done]
    results = [
        one.assign_coords(
            {dim: np.arange(one.sizes[dim]) for dim in one.dims if dim not in one.coords}
        )
        for one in results
    ]
    taken = {name for one in results for name in one.variables}
    dims = {name: f"parameter_{name}" if name in taken else name for name in sweep.grid}
    texts = {
        name
        for one in results
        for name, variable in one.variables.items()
        if variable.dtype.kind in "OU" and name not in one.dims
    }
    blanks = dict.fromkeys(texts, "")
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
    joined = joined.assign_coords(
        {dims[name]: ("run", [_label(point[name]) for point, _ in done]) for name in dims}
    )
    if len(dims) == 1:
        joined = joined.swap_dims(run=next(iter(dims.values())))
    else:
        joined = joined.set_index(run=list(dims.values())).unstack("run", fill_value=blanks)
    joined = joined.reindex(
        {dims[name]: list(map(_label, values)) for name, values in sweep.grid.items()},
        fill_value=blanks,
    )
    return joined.transpose(*dims.values(), ...)


def _with_point(table: pd.DataFrame, point: Mapping[str, Any]) -> pd.DataFrame:
    columns = {
        f"parameter_{name}" if name in table else name: _label(value)
        for name, value in point.items()
    }
    return table.assign(**columns)[[*columns, *table.columns]]


def join_sweep(
    sweep: Sweep, runs: Sequence[Run], outcomes: Sequence[Outcome], folder: Path
) -> None:
    """Write `results.nc`, `tables/runs.csv`, and each of the notebook's tables over all runs."""
    rows = list(zip(sweep.points(), runs, outcomes, strict=True))
    done = [(point, run.folder) for point, run, outcome in rows if outcome.status != "failed"]
    tables: dict[str, list[pd.DataFrame]] = {}
    for point, run_folder in done:
        for file in sorted(run_folder.glob("tables/*.csv")):
            tables.setdefault(file.name, []).append(
                _with_point(pd.read_csv(file, dtype=str, keep_default_na=False), point)
            )
    tables["runs.csv"] = [
        _with_point(
            pd.DataFrame(
                [
                    {
                        "status": "failed" if outcome.error else "done",
                        "error": outcome.error,
                        "folder": run.folder.name,
                    }
                ]
            ),
            point,
        )
        for point, run, outcome in rows
    ]
    for name, parts in tables.items():
        write_text(folder / "tables" / name, to_csv(pd.concat(parts)))
    with_results = [
        (point, run_folder) for point, run_folder in done if (run_folder / "results.nc").exists()
    ]
    if with_results:
        save_results(_joined_results(sweep, with_results), folder / "results.nc")
    else:
        (folder / "results.nc").unlink(missing_ok=True)  # it would be an earlier grid's
