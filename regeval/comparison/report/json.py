"""A result as `--json` prints it."""

import math
from typing import Any

import numpy as np
import xarray as xr

from regeval.comparison.registry import decided_by, truths_in
from regeval.comparison.report.left_out import left_out
from regeval.comparison.report.quality import cases_of
from regeval.comparison.report.tables import ENDS, OF_STRUCTURES, regional_measure, scores_in
from regeval.comparison.report.verdict import advice, cases_to_label, verdict

OF_THE_TEMPLATE = ("off_template", "template_residual")


def plain(value: Any) -> Any:
    """A value as JSON has it: no NumPy types, and null for NaN."""
    value = np.asarray(value).tolist()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _by_name(values: xr.DataArray) -> dict[str, Any]:
    return {str(name): plain(value) for name, value in values.to_series().items()}


def _method_json(method: xr.Dataset, keys: tuple[str, ...]) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for measure in scores_in(method):
        name = measure.name
        entry = entries[name] = {"value": plain(method[name])}
        entry |= {key: plain(method[f"{name}_{key}"]) for key in keys if f"{name}_{key}" in method}
        entry |= {"rank": int(entry["rank"])} if "rank" in entry else {}
        entry |= {part: plain(method[part]) for part in measure.parts}
    if "median_error" in method:
        entries["median_error"] = plain(method.median_error)
    if "outlier_z" in method:
        entries["outlier_z"] = _by_name(method.outlier_z)
    entries |= {key: plain(method[key]) for key in OF_THE_TEMPLATE if key in method}
    if regional := regional_measure(method):
        entries["regions"] = _by_name(method[regional.name])
    if "structure" in method.dims:
        means = method[list(OF_STRUCTURES)].mean("pair")
        entries["structures"] = {name: _by_name(means[name]) for name in OF_STRUCTURES}
    return entries


def _settings_json(result: xr.Dataset) -> dict[str, Any]:
    outcome = ("winner", "ranked_by", "decided_by")
    return {key: plain(value) for key, value in result.attrs.items() if key not in outcome}


def _gaps(method: xr.Dataset, prefix: str = "") -> dict[str, Any]:
    others = [str(name) for name in method.against.values if name != method.registration]
    keys = dict(zip(("value", "low", "high"), ENDS, strict=True))
    return {
        other: {key: plain(method[prefix + end].sel(against=other)) for key, end in keys.items()}
        for other in others
    }


def _quality_json(result: xr.Dataset, name: str) -> dict[str, Any]:
    if "flagged" not in result:
        return {}
    rows = cases_of(result, name).to_dict("records")
    return {"quality": [{key: plain(value) for key, value in row.items()} for row in rows]}


def score_json(result: xr.Dataset) -> dict[str, Any]:
    scores = _method_json(result.isel(registration=0), ("stderr", "subject_stderr"))
    scores |= _quality_json(result, result.registration.item(0))
    scores |= {"warnings": plain(result.warning)} if "warning" in result else {}
    return {
        **scores,
        "left_out": dict(left_out(result).to_numpy()),
        "settings": _settings_json(result),
    }


def comparison_json(result: xr.Dataset) -> dict[str, Any]:
    methods = {}
    for name in map(str, result.registration.values):
        method = result.sel(registration=name)
        entries = _method_json(method, ("stderr", "subject_stderr", "rank", "relative_rank"))
        entries["standing"] = int(method.standing)
        entries["n_failed"] = int(method.get("n_failed", 0))
        entries["difference_percent"] = _gaps(method)
        for measure in truths_in(result):
            entries[f"{measure.prefix}standing"] = int(method[f"{measure.prefix}standing"])
            entries[f"{measure.prefix}difference"] = _gaps(method, measure.prefix)
        methods[name] = entries | _quality_json(result, name)
    return {
        "methods": methods,
        "ranked_by": result.ranked_by,
        "decided_by": decided_by(result).name,
        "winner": result.winner or None,
        "verdict": verdict(result),
        "advice": advice(result),
        "worth_labelling": cases_to_label(result),
        "warnings": plain(result.get("warning", [])),
        "left_out": dict(left_out(result).to_numpy()),
        "settings": _settings_json(result),
    }
