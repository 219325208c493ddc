"""The result of `compare` in words, tables and JSON."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from regeval.comparison.outliers import outliers
from regeval.core.stacks import SPATIAL_DIMS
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


def without_images(result: xr.Dataset) -> xr.Dataset:
    """Sorting a result would copy its mean and variance images, which can be large."""
    return result.drop_dims(SPATIAL_DIMS, errors="ignore")


def best_first(result: xr.Dataset) -> xr.Dataset:
    return without_images(result).sortby(result.ranked_by)


def _by_name(values: xr.DataArray) -> dict[str, Any]:
    return {str(name): _plain(value) for name, value in values.to_series().items()}


def _method_json(method: xr.Dataset, keys: tuple[str, ...]) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for name in measures_in(method):
        present = [key for key in keys if f"{name}_{key}" in method]
        entries[name] = {"value": _plain(method[name])}
        entries[name] |= {key: _plain(method[f"{name}_{key}"]) for key in present}
        if "rank" in present:
            entries[name]["rank"] = int(entries[name]["rank"])
    entries["outlier_z"] = _by_name(method.outlier_z)
    if "region" in method.dims:
        entries["regions"] = _by_name(method.region_specificity)
    return entries


def _settings_json(result: xr.Dataset) -> dict[str, Any]:
    outcome = ("winner", "ranked_by")
    return {key: _plain(value) for key, value in result.attrs.items() if key not in outcome}


def _gap(pair: xr.Dataset) -> dict[str, Any]:
    return {
        "value": _plain(pair.difference),
        "low": _plain(pair.difference_low),
        "high": _plain(pair.difference_high),
    }


def score_json(result: xr.Dataset) -> dict[str, Any]:
    scores = _method_json(result.isel(registration=0), ("stderr", "subject_stderr"))
    return {**scores, "settings": _settings_json(result)}


def comparison_json(result: xr.Dataset) -> dict[str, Any]:
    names = [str(name) for name in result.registration.values]
    methods = {}
    for name in names:
        own = result.sel(registration=name)
        gaps = {other: _gap(own.sel(against=other)) for other in names if other != name}
        methods[name] = _method_json(own, ("stderr", "subject_stderr", "rank", "relative_rank"))
        methods[name] |= {"standing": int(own.standing), "difference_percent": gaps}
    return {
        "methods": methods,
        "ranked_by": result.ranked_by,
        "winner": result.winner or None,
        "verdict": verdict(result),
        "warnings": _plain(result.warning),
        "settings": _settings_json(result),
    }


def verdict(result: xr.Dataset) -> str:
    """The outcome in one plain sentence."""
    title = MEASURES[result.ranked_by][0].lower()
    order = best_first(result).registration.values
    if len(order) == 1:
        return f"Only {order[0]} was scored, so there is nothing to rank."
    gaps = result.sel(registration=order[0])
    if not result.winner:
        tied = [name for name in order if not gaps.difference_high.sel(against=name) < 0]
        return (
            f"No clear winner by {title}: with these {result.n_subjects} subjects, "
            f"{', '.join(tied[:-1])} and {tied[-1]} cannot be told apart."
        )
    lead = gaps.sel(against=order[1])
    gap = -float(lead.difference)
    low = -float(lead.difference_high)
    high = -float(lead.difference_low)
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
    blocks = []
    if "region" in result.dims:
        blocks.append("Specificity by region\n" + to_text(regions_table(result)))
    for name, cases in outliers_table(result).groupby("registration", sort=False):
        rows = cases.itertuples(index=False)
        subjects = listed(f"{subject} (z = {z:.1f})" for _, subject, z in rows)
        blocks.append(f"Far from the other subjects in {name}: {subjects}")
    return [*blocks, settings_line(result)]


def score_text(result: xr.Dataset) -> str:
    only = result.isel(registration=0)
    rows = []
    for name in measures_in(result):
        title, better, error = MEASURES[name]
        score = with_error(float(only[name]), float(only[f"{name}_stderr"]))
        rows.append((title, score, better, error))
    table = pd.DataFrame(rows, columns=["measure", "score ± error", "better", "error is"])
    return "\n\n".join([to_text(table), *_closing_blocks(result)])


def _standings(ordered: xr.Dataset) -> list[str]:
    standings = ordered.standing.values.tolist()
    return [f"{own} (tie)" if standings.count(own) > 1 else str(own) for own in standings]


def _above_the_lowest(ordered: xr.Dataset) -> list[str]:
    rest = ordered.sel(against=ordered.registration.item(0)).isel(registration=slice(1, None))
    columns = (rest.difference.values, rest.difference_low.values, rest.difference_high.values)
    gaps = zip(*columns, strict=True)
    return ["-", *(f"{gap:+.1f}% ({low:+.1f} to {high:+.1f})" for gap, low, high in gaps)]


def ranking_table(result: xr.Dataset, name: str) -> pd.DataFrame:
    """One measure's scores, best first. The measure that ranks shows its ties and intervals."""
    ordered = without_images(result).sortby(f"{name}_rank")
    scores = map(with_error, ordered[name].values, ordered[f"{name}_stderr"].values)
    table = pd.DataFrame({"registration": ordered.registration.values})
    table["score ± error"] = list(scores)
    if f"{name}_subject_stderr" in result:
        errors = ordered[f"{name}_subject_stderr"].values
        table["subject error"] = [f"{error:.2g}" for error in errors]
    table["rank"] = [cell_text(rank) for rank in ordered[f"{name}_rank"].values]
    shares = ordered[f"{name}_relative_rank"].values
    table["relative rank"] = ["-" if math.isnan(share) else f"{share:.1f}%" for share in shares]
    if name == result.ranked_by:
        table["rank"] = _standings(ordered)
        table["above the lowest"] = _above_the_lowest(ordered)
    return table


def ranking_title(name: str) -> str:
    return "{} ({} is better; error: {})".format(*MEASURES[name])


def shown_measures(result: xr.Dataset) -> list[str]:
    """Dice ranks as Tanimoto overlap does, and needs no table of its own."""
    return [name for name in measures_in(result) if name != "dice"]


def comparison_text(result: xr.Dataset) -> str:
    tables = [
        f"{ranking_title(name)}\n{to_text(ranking_table(result, name))}"
        for name in shown_measures(result)
    ]
    return "\n\n".join([verdict(result), *tables, *_closing_blocks(result)])
