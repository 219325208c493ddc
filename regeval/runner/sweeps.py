"""Sweep files: one notebook over a grid of parameters."""

import json
import math
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from regeval.engine.cache import digest
from regeval.errors import InputError, check_choice
from regeval.io.settings import read_yaml, typed
from regeval.runner.inputs import located
from regeval.runner.notebooks import Notebook, check_names, find_notebook, parameters_for, profiles
from regeval.runner.runs import Run

MOST_RUNS = 10_000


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
        runs = []
        for point in self.points():
            chosen = shared | located(self.notebook, point, self.path.parent)
            parameters = parameters_for(self.notebook, self.profile, chosen)
            run_folder = folder / "runs" / _folder_name(point)
            runs.append(Run(self.notebook, parameters, run_folder, sweep=folder))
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


def _notebook_of(path: Path, entries: Mapping[str, Any], given: str | None) -> Notebook:
    if given:
        return find_notebook(given)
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
        chosen = _notebook_of(path, entries, notebook)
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
