"""The result of `compare` for a terminal, a program or a spreadsheet."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from regeval.report.tables import cell_text, to_text, with_error

# Each measure's title, which way is better, and what its error reflects.
MEASURES = {
    "specificity": ("Specificity", "lower", "Monte-Carlo"),
    "generalisation": ("Generalisation", "lower", "across subjects"),
    "overlap": ("Tanimoto overlap", "higher", "jackknife over subjects"),
    "dice": ("Dice overlap", "higher", "jackknife over subjects"),
}


def _plain(value: Any) -> Any:
    """A value as JSON has it: no NumPy types, and null for NaN."""
    value = np.asarray(value).tolist()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _measures(result: xr.Dataset) -> list[str]:
    return [name for name in MEASURES if name in result and result[name].notnull().any()]


def _method_json(method: xr.Dataset, with_ranks: bool) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for name in _measures(method):
        entries[name] = {"value": _plain(method[name]), "stderr": _plain(method[f"{name}_stderr"])}
        if with_ranks:
            entries[name]["rank"] = int(method[f"{name}_rank"])
            entries[name]["relative_rank"] = _plain(method[f"{name}_relative_rank"])
    return entries


def _settings_json(result: xr.Dataset) -> dict[str, Any]:
    return {"settings": {key: _plain(value) for key, value in result.attrs.items()}}


def score_json(result: xr.Dataset) -> dict[str, Any]:
    return _method_json(result.isel(registration=0), with_ranks=False) | _settings_json(result)


def comparison_json(result: xr.Dataset) -> dict[str, Any]:
    methods = {
        str(m): _method_json(result.sel(registration=m), True)
        for m in result["registration"].values
    }
    return {"methods": methods} | _settings_json(result)


def comparison_table(result: xr.Dataset) -> pd.DataFrame:
    """One row a method, with every number at full precision."""
    columns = [name for name in result.data_vars if result[name].dims == ("registration",)]
    return result[columns].to_dataframe().reset_index()


def settings_line(result: xr.Dataset) -> str:
    line = "{n_subjects} subjects, {n_voxels:,} voxels, {n_modes} modes, {n_samples:,} samples"
    line = line.format(**result.attrs) + f", {result.attrs['norm'].upper()} norm"
    if "weighting" in result.attrs:
        line += f"; {result.attrs['weighting']} label weights"
    return line


def score_text(result: xr.Dataset) -> str:
    only = result.isel(registration=0)
    rows = [
        (title, with_error(float(only[name]), float(only[f"{name}_stderr"])), better, error)
        for name in _measures(result)
        for title, better, error in [MEASURES[name]]
    ]
    table = pd.DataFrame(rows, columns=["measure", "score ± error", "better", "error is"])
    return f"{to_text(table)}\n\n{settings_line(result)}"


def ranking_table(result: xr.Dataset, name: str) -> pd.DataFrame:
    """One measure's scores, best first."""
    ordered = result.sortby(f"{name}_rank")
    return pd.DataFrame(
        {
            "registration": ordered["registration"].values,
            "score ± error": list(
                map(with_error, ordered[name].values, ordered[f"{name}_stderr"].values)
            ),
            "rank": [cell_text(rank) for rank in ordered[f"{name}_rank"].values],
            "relative rank": [
                "-" if math.isnan(share) else f"{share:.1f}%"
                for share in ordered[f"{name}_relative_rank"].values
            ],
        }
    )


def comparison_text(result: xr.Dataset) -> str:
    blocks = [
        "{} ({} is better; error: {})\n".format(*MEASURES[name])
        + to_text(ranking_table(result, name))
        for name in _measures(result)
        if name != "dice"  # it ranks as Tanimoto overlap does
    ]
    return "\n\n".join([*blocks, settings_line(result)])
