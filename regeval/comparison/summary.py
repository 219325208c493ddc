"""The result of `compare` in words, tables and JSON."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from regeval.comparison.decision import HIGHER_IS_BETTER, TRUTHS, case_dim, prefix_of, truths_in
from regeval.comparison.outliers import outliers
from regeval.comparison.quality import cases_of
from regeval.comparison.verdict import advice, decided_by, subjects_to_label, unit_of, verdict
from regeval.core.stacks import SPATIAL_DIMS
from regeval.errors import listed
from regeval.io.table_text import cell_text, to_text, with_error

# Each measure's title, which way is better, and what its error reflects.
MEASURES = {
    "misfit": ("Misfit", "lower", "across subjects"),
    "robust_specificity": ("Robust specificity", "lower", "Monte-Carlo"),
    "specificity": ("Specificity", "lower", "Monte-Carlo"),
    "generalisation": ("Generalisation", "lower", "across subjects"),
    "overlap": ("Tanimoto overlap", "higher", "jackknife over subjects"),
    "dice": ("Dice overlap", "higher", "jackknife over subjects"),
    "landmark_error": ("Landmark error", "lower", "jackknife over subjects"),
    "mean_dice": ("Dice", "higher", "across pairs"),
    "mean_landmark_error": ("Landmark error", "lower", "across pairs"),
}
MISFIT_PARTS = ("mismatch", "distortion")
OF_THE_TEMPLATE = ("off_template", "template_residual")
MOST_CASES = 10  # in a printed table, unless more are flagged


def _plain(value: Any) -> Any:
    """A value as JSON has it: no NumPy types, and null for NaN."""
    value = np.asarray(value).tolist()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def measures_in(result: xr.Dataset) -> list[str]:
    of_methods = [name for name in MEASURES if name in result and "pair" not in result[name].dims]
    return [name for name in of_methods if result[name].notnull().any()]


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
    if "misfit" in entries:
        entries["misfit"] |= {part: _plain(method[part]) for part in MISFIT_PARTS}
    if "outlier_z" in method:
        entries["outlier_z"] = _by_name(method.outlier_z)
    entries |= {key: _plain(method[key]) for key in OF_THE_TEMPLATE if key in method}
    if "region" in method.dims:
        entries["regions"] = _by_name(method.region_specificity)
    return entries


def _settings_json(result: xr.Dataset) -> dict[str, Any]:
    outcome = ("winner", "ranked_by", "decided_by")
    return {key: _plain(value) for key, value in result.attrs.items() if key not in outcome}


def _gap(pair: xr.Dataset, prefix: str = "") -> dict[str, Any]:
    return {
        "value": _plain(pair[f"{prefix}difference"]),
        "low": _plain(pair[f"{prefix}difference_low"]),
        "high": _plain(pair[f"{prefix}difference_high"]),
    }


def _quality_json(result: xr.Dataset, name: str) -> dict[str, Any]:
    if "flagged" not in result:
        return {}
    rows = cases_of(result, name).to_dict("records")
    return {"quality": [{key: _plain(value) for key, value in row.items()} for row in rows]}


def score_json(result: xr.Dataset) -> dict[str, Any]:
    scores = _method_json(result.isel(registration=0), ("stderr", "subject_stderr"))
    scores |= _quality_json(result, result.registration.item(0))
    scores |= {"warnings": _plain(result.warning)} if "warning" in result else {}
    return {**scores, "settings": _settings_json(result)}


def comparison_json(result: xr.Dataset) -> dict[str, Any]:
    names = [str(name) for name in result.registration.values]
    methods = {}
    for name in names:
        own = result.sel(registration=name)
        pairs = {other: own.sel(against=other) for other in names if other != name}
        entries = _method_json(own, ("stderr", "subject_stderr", "rank", "relative_rank"))
        entries["standing"] = int(own.standing)
        entries["n_failed"] = int(own.get("n_failed", 0))
        entries["difference_percent"] = {other: _gap(pair) for other, pair in pairs.items()}
        for measure in truths_in(result):
            prefix = prefix_of(measure)
            entries[f"{prefix}standing"] = int(own[f"{prefix}standing"])
            entries[f"{prefix}difference"] = {
                key: _gap(pair, prefix) for key, pair in pairs.items()
            }
        methods[name] = entries | _quality_json(result, name)
    return {
        "methods": methods,
        "ranked_by": result.ranked_by,
        "decided_by": decided_by(result),
        "winner": result.winner or None,
        "verdict": verdict(result),
        "advice": advice(result),
        "worth_labelling": subjects_to_label(result),
        "warnings": _plain(result.warning),
        "settings": _settings_json(result),
    }


def comparison_table(result: xr.Dataset) -> pd.DataFrame:
    """One row a method, with every number at full precision."""
    columns = [name for name in result.data_vars if result[name].dims == ("registration",)]
    return result[columns].to_dataframe().reset_index()


def differences_table(result: xr.Dataset) -> pd.DataFrame:
    prefixes = ["", *map(prefix_of, truths_in(result))]
    columns = [f"{prefix}difference{end}" for prefix in prefixes for end in ("", "_low", "_high")]
    table = result[columns].to_dataframe().reset_index()
    return table[table.registration != table.against]


def outliers_table(result: xr.Dataset) -> pd.DataFrame:
    return outliers(result).to_series().rename("robust z-score").reset_index()


def quality_table(result: xr.Dataset) -> pd.DataFrame:
    """Each method's cases, worst first."""
    tables = {name: cases_of(result, name) for name in result.registration.values.tolist()}
    return pd.concat(tables, names=["registration"]).reset_index(level=0).reset_index(drop=True)


def quality_text(result: xr.Dataset) -> list[str]:
    """Of one method, the worst cases; of several, the flagged ones."""
    if "flagged" not in result:
        return []
    table = quality_table(result)
    dim = case_dim(result)
    n_flagged = int(table.flagged.sum())
    columns = [dim, "score", "residual", "reason"]
    if result.sizes["registration"] == 1:
        title = f"The worst {dim}s ({n_flagged} of {len(table)} flagged"
        table = table[columns][: max(n_flagged, MOST_CASES)]
    elif n_flagged:
        shown = table[table.flagged].groupby("registration", sort=False).head(MOST_CASES // 2)
        title = f"Flagged {dim}s ({len(shown)} shown, of {n_flagged}"
        table = shown[["registration", *columns]]
    else:
        return [f"No {dim} is flagged."]
    residual = f"residual: how far its parts would move to match best, in {unit_of(result)}"
    table = table.assign(residual=table.residual.map("{:.1f}".format))
    return [f"{title}; {residual})\n{to_text(table)}"]


def regions_table(result: xr.Dataset) -> pd.DataFrame:
    return result.region_specificity.to_pandas().T.rename_axis(columns=None).reset_index()


def settings_line(result: xr.Dataset) -> str:
    line = "{n_subjects} subjects, {n_voxels:,} voxels, {n_modes} modes, {n_samples:,} samples"
    line = line.format(**result.attrs) + f", {result.attrs['norm'].upper()} norm"
    if result.n_components > 1:
        line += f", {result.n_components} components"
    if "scale" in result.attrs:
        line += f"; scale {result.attrs['scale']:.3g} {unit_of(result)}"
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
    return [*blocks, *quality_text(result), settings_line(result)]


def score_text(result: xr.Dataset) -> str:
    only = result.isel(registration=0)
    rows = []
    for name in measures_in(result):
        title, better, error = MEASURES[name]
        score = with_error(float(only[name]), float(only[f"{name}_stderr"]))
        rows.append((title, score, better, error))
    table = pd.DataFrame(rows, columns=["measure", "score ± error", "better", "error is"])
    return "\n\n".join([to_text(table), *_closing_blocks(result)])


def standings_text(standings: list[int]) -> list[str]:
    return [f"{own} (tie)" if standings.count(own) > 1 else str(own) for own in standings]


def _gap_text(gap: float, low: float, high: float, measure: str) -> str:
    if measure not in TRUTHS:
        form = "+.1f" if gap < 1000 else "+,.0f"
        return f"{gap:{form}}% ({low:{form}} to {high:{form}})"
    return f"{gap:+.3f}" if math.isnan(low) else f"{gap:+.3f} ({low:+.3f} to {high:+.3f})"


def from_the_first(ordered: xr.Dataset, measure: str) -> list[str]:
    rest = ordered.sel(against=ordered.registration.item(0)).isel(registration=slice(1, None))
    columns = [rest[f"{prefix_of(measure)}difference{end}"].values for end in ("", "_low", "_high")]
    return [
        "-",
        *(_gap_text(gap, low, high, measure) for gap, low, high in zip(*columns, strict=True)),
    ]


def ranking_table(result: xr.Dataset, name: str) -> pd.DataFrame:
    """One measure's scores, best first. A measure that can decide shows its ties and intervals."""
    ordered = without_images(result).sortby(f"{name}_rank")
    scores = map(with_error, ordered[name].values, ordered[f"{name}_stderr"].values)
    table = pd.DataFrame({"registration": ordered.registration.values})
    table["score ± error"] = list(scores)
    if name == "misfit":
        for part in MISFIT_PARTS:
            table[part] = [
                f"{value:.3f}" if value < 10 else f"{value:,.0f}" for value in ordered[part].values
            ]
    elif f"{name}_subject_stderr" in result:
        errors = ordered[f"{name}_subject_stderr"].values
        table["subject error"] = [f"{error:.2g}" for error in errors]
    table["rank"] = [cell_text(rank) for rank in ordered[f"{name}_rank"].values]
    if name != "misfit":
        shares = ordered[f"{name}_relative_rank"].values
        table["relative rank"] = ["-" if math.isnan(one) else f"{one:.1f}%" for one in shares]
    if name in (result.ranked_by, *truths_in(result)):
        table["rank"] = standings_text(ordered[f"{prefix_of(name)}standing"].values.tolist())
        heading = "below the highest" if name in HIGHER_IS_BETTER else "above the lowest"
        table[heading] = from_the_first(ordered, name)
    return table


def ranking_title(name: str) -> str:
    return "{} ({} is better; error: {})".format(*MEASURES[name])


def shown_measures(result: xr.Dataset) -> list[str]:
    """Those that lead the verdict first. Dice ranks as Tanimoto overlap does, and is left out."""
    measures = dict.fromkeys([*truths_in(result), *measures_in(result)])
    return [name for name in measures if name != "dice"]


def comparison_text(result: xr.Dataset) -> str:
    tables = [
        f"{ranking_title(name)}\n{to_text(ranking_table(result, name))}"
        for name in shown_measures(result)
    ]
    return "\n\n".join([verdict(result), *advice(result), *tables, *_closing_blocks(result)])
