"""The result of `compare` in words, tables and JSON."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from regeval.comparison.diagnostics import outliers
from regeval.errors import listed
from regeval.io.table_text import cell_text, to_text, with_error

# Each measure's title, which way is better, and what its error reflects.
MEASURES = {
    "robust_specificity": ("Robust specificity", "lower", "Monte-Carlo"),
    "specificity": ("Specificity", "lower", "Monte-Carlo"),
    "generalisation": ("Generalisation", "lower", "across subjects"),
    "overlap": ("Tanimoto overlap", "higher", "jackknife over subjects"),
    "dice": ("Dice overlap", "higher", "jackknife over subjects"),
}


def _plain(value: Any) -> Any:
    """A value as JSON has it: no NumPy types, and null for NaN."""
    value = np.asarray(value).tolist()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def measures_in(result: xr.Dataset) -> list[str]:
    return [name for name in MEASURES if name in result and result[name].notnull().any()]


def _method_json(method: xr.Dataset, keys: tuple[str, ...]) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for name in measures_in(method):
        details = {
            key: _plain(method[f"{name}_{key}"]) for key in keys if f"{name}_{key}" in method
        }
        entries[name] = {"value": _plain(method[name]), **details}
        if "rank" in details:
            entries[name]["rank"] = int(details["rank"])
    entries["outlier_z"] = {
        str(name): _plain(z) for name, z in method.outlier_z.to_series().items()
    }
    if "region" in method.dims:
        entries["regions"] = {
            str(name): _plain(v) for name, v in method.region_specificity.to_series().items()
        }
    return entries


def _settings_json(result: xr.Dataset) -> dict[str, Any]:
    return {
        "settings": {
            k: _plain(v) for k, v in result.attrs.items() if k not in ("winner", "ranked_by")
        }
    }


def score_json(result: xr.Dataset) -> dict[str, Any]:
    return _method_json(result.isel(registration=0), ("stderr", "subject_stderr")) | _settings_json(
        result
    )


def comparison_json(result: xr.Dataset) -> dict[str, Any]:
    methods = {}
    for name in map(str, result.registration.values):
        own = result.sel(registration=name)
        methods[name] = _method_json(own, ("stderr", "subject_stderr", "rank", "relative_rank"))
        methods[name]["standing"] = int(own.standing)
        methods[name]["difference_percent"] = {
            str(other): {
                key: _plain(own[f"difference{end}"].sel(against=other))
                for key, end in (("value", ""), ("low", "_low"), ("high", "_high"))
            }
            for other in result.against.values
            if other != name
        }
    summary = {
        "ranked_by": result.ranked_by,
        "winner": result.winner or None,
        "verdict": verdict(result),
    }
    return {"methods": methods, **summary, "warnings": _plain(result.warning)} | _settings_json(
        result
    )


def verdict(result: xr.Dataset) -> str:
    """The outcome in one plain sentence."""
    title, order = (
        MEASURES[result.ranked_by][0].lower(),
        result.sortby(result.ranked_by).registration.values,
    )
    if len(order) == 1:
        return f"Only {order[0]} was scored, so there is nothing to rank."
    gaps = result.sel(registration=order[0])
    if not result.winner:
        tied = [name for name in order if not gaps.difference_high.sel(against=name) < 0]
        return (
            f"No clear winner by {title}: with these {result.n_subjects} subjects, "
            f"{', '.join(tied[:-1])} and {tied[-1]} cannot be told apart."
        )
    gap, low, high = (
        -float(gaps[f"difference{end}"].sel(against=order[1])) for end in ("", "_high", "_low")
    )
    return (
        f"{result.winner} is the best registration by {title}: its score is {gap:.1f}% lower than "
        f"that of {order[1]} ({100 * result.confidence:g}% interval {low:.1f}% to {high:.1f}%)."
    )


def comparison_table(result: xr.Dataset) -> pd.DataFrame:
    """One row a method, with every number at full precision."""
    columns = [name for name in result.data_vars if result[name].dims == ("registration",)]
    return result[columns].to_dataframe().reset_index()


def differences_table(result: xr.Dataset) -> pd.DataFrame:
    table = result[["difference", "difference_low", "difference_high"]].to_dataframe().reset_index()
    return table[table.registration != table.against]


def outliers_table(result: xr.Dataset) -> pd.DataFrame:
    return outliers(result).to_series().rename("robust z-score").reset_index()


def regions_table(result: xr.Dataset) -> pd.DataFrame:
    return result.region_specificity.to_pandas().T.rename_axis(columns=None).reset_index()


def settings_line(result: xr.Dataset) -> str:
    line = "{n_subjects} subjects, {n_voxels:,} voxels, {n_modes} modes, {n_samples:,} samples"
    line = line.format(**result.attrs) + f", {result.attrs['norm'].upper()} norm"
    if result.n_components > 1:
        line += f", {result.n_components} components"
    if "scale" in result.attrs:
        line += f"; robust scale {result.attrs['scale']:.3g} mm"
    if "weighting" in result.attrs:
        line += f"; {result.attrs['weighting']} label weights"
    return line


def _closing_blocks(result: xr.Dataset) -> list[str]:
    blocks = (
        ["Specificity by region\n" + to_text(regions_table(result))]
        if "region" in result.dims
        else []
    )
    for name, cases in outliers_table(result).groupby("registration", sort=False):
        subjects = listed(
            f"{subject} (z = {z:.1f})" for _, subject, z in cases.itertuples(index=False)
        )
        blocks.append(f"Far from the other subjects in {name}: {subjects}")
    return [*blocks, settings_line(result)]


def score_text(result: xr.Dataset) -> str:
    only = result.isel(registration=0)
    rows = [
        (title, with_error(float(only[name]), float(only[f"{name}_stderr"])), better, error)
        for name in measures_in(result)
        for title, better, error in [MEASURES[name]]
    ]
    table = pd.DataFrame(rows, columns=["measure", "score ± error", "better", "error is"])
    return "\n\n".join([to_text(table), *_closing_blocks(result)])


def ranking_table(result: xr.Dataset, name: str) -> pd.DataFrame:
    """One measure's scores, best first. The measure that ranks shows its ties and intervals."""
    ordered = result.sortby(f"{name}_rank")
    table = pd.DataFrame(
        {
            "registration": ordered.registration.values,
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
    if f"{name}_subject_stderr" in result:
        table.insert(
            2,
            "subject error",
            [f"{error:.2g}" for error in ordered[f"{name}_subject_stderr"].values],
        )
    if name == result.ranked_by:
        standings = ordered.standing.values.tolist()
        table["rank"] = [
            f"{own} (tie)" if standings.count(own) > 1 else str(own) for own in standings
        ]
        gaps = ordered.sel(against=table.registration[0])
        ends = zip(
            gaps.difference.values,
            gaps.difference_low.values,
            gaps.difference_high.values,
            strict=True,
        )
        table["above the lowest"] = [
            "-",
            *["{:+.1f}% ({:+.1f} to {:+.1f})".format(*end) for end in ends][1:],
        ]
    return table


def ranking_title(name: str) -> str:
    return "{} ({} is better; error: {})".format(*MEASURES[name])


def comparison_text(result: xr.Dataset) -> str:
    # Dice ranks as Tanimoto overlap does.
    tables = [
        f"{ranking_title(n)}\n{to_text(ranking_table(result, n))}"
        for n in measures_in(result)
        if n != "dice"
    ]
    return "\n\n".join([verdict(result), *tables, *_closing_blocks(result)])
