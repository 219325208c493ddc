"""A result as the commands print it: on one screen, in full, or as JSON."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from regeval.comparison.evaluation import Measure
from regeval.comparison.record import left_out_reasons
from regeval.comparison.registry import decided_by, length_unit, ranked_by, truths_in
from regeval.comparison.reporting import tables
from regeval.comparison.reporting.verdict import (
    advice,
    cases_to_label,
    error_summary,
    verdict,
)
from regeval.comparison.stats.ranking import DIM, ENDS, case_dim, in_order
from regeval.errors import listed
from regeval.output.text import to_text, with_error

MOST_LISTED_CASES = 10  # in a printed table, unless more are flagged
# The limits of the brief text, which fits one screen.
MOST_METHODS = 6
MOST_WORST_CASES = 5
MOST_PARTS = 4  # rows of regions or structures
MOST_RIVALS = 4  # beyond this many methods only the best one's error gets a sentence, and not two
MOST_ADVICE = 2


def _quality_text(result: xr.Dataset) -> list[str]:
    """Of one method, the worst cases; of several, the flagged ones."""
    if "flagged" not in result:
        return []
    dim = case_dim(result)
    cases = tables.brief_cases(result)
    flagged = cases[cases.reason != ""]
    if result.sizes[DIM] == 1:
        shown = cases.drop(columns=DIM)[: max(len(flagged), MOST_LISTED_CASES)]
        title = f"The worst {dim}s ({len(flagged)} of {len(cases)} flagged"
    elif len(flagged):
        shown = flagged.groupby(DIM, sort=False).head(MOST_LISTED_CASES // 2)
        title = f"Flagged {dim}s ({len(shown)} shown, of {len(flagged)}"
    else:
        return [f"No {dim} is flagged."]
    length = f"error: the estimated mean, in {length_unit(result)}"
    return [f"{title}; {length})\n{to_text(shown)}"]


def settings_line(result: xr.Dataset) -> str:
    line = "{n_subjects} subjects, {n_voxels:,} voxels, {n_modes} modes, {n_samples:,} samples"
    line = line.format(**result.attrs) + f", {result.attrs['norm'].upper()} norm"
    if result.n_components > 1:
        line += f", {result.n_components} components"
    if "scale" in result.attrs:
        line += f"; feature size {result.attrs['scale']:.3g} {length_unit(result)}"
    if "weighting" in result.attrs:
        line += f"; {result.attrs['weighting']} label weights"
    if "modelled" in result.attrs:
        line += f"\nThe group is large: {result.attrs['modelled']}."
    return line


def _blocks_by_part(result: xr.Dataset, most_rows: int | None = None) -> list[str]:
    """The scores of each region, and of each structure."""
    blocks = []
    if regional := tables.regional_measure(result):
        blocks.append(f"{regional.title}\n{to_text(tables.regions_table(result), most_rows)}")
    if "structure" in result.dims:
        blocks.append(to_text(tables.structure_summary(result), most_rows))
    return blocks


def _closing_blocks(result: xr.Dataset) -> list[str]:
    blocks = _blocks_by_part(result)
    if case_dim(result) == "pair":
        return blocks + _quality_text(result)
    for name, cases in tables.outliers_table(result).groupby("registration", sort=False):
        rows = cases.itertuples(index=False)
        subjects = listed(f"{subject} (z = {z:.1f})" for _, subject, z in rows)
        blocks.append(f"Far from the other subjects in {name}: {subjects}")
    return [*blocks, *_quality_text(result), settings_line(result)]


def _scores_text(result: xr.Dataset) -> str:
    only = result.isel(registration=0)
    rows = []
    for measure in tables.scores_in(result):
        score = with_error(float(only[measure.name]), float(only[f"{measure.name}_stderr"]))
        rows.append((tables.heading(result, measure), score, measure.better, measure.error))
    return to_text(pd.DataFrame(rows, columns=["measure", "score ± error", "better", "error is"]))


def score_text(result: xr.Dataset) -> str:
    return "\n\n".join([_scores_text(result), *_closing_blocks(result)])


def ranking_title(measure: Measure) -> str:
    return f"{measure.title} ({measure.better} is better; error: {measure.error})"


def _form_of_the_score(result: xr.Dataset) -> str:
    return f"With these inputs the label-free score is {ranked_by(result).long_name}."


def comparison_text(result: xr.Dataset) -> str:
    blocks = [verdict(result), *advice(result)]
    if case_dim(result) == "pair":
        blocks.append("\n".join(error_summary(result)))
        blocks.append(_form_of_the_score(result))
        table = tables.overview_table(result, verbose=True).set_index("Method")
        is_fooled = table.columns.str.endswith(tables.FOOLED)
        blocks.append(to_text(table.loc[:, ~is_fooled].reset_index()))
        if is_fooled.any():  # what is easy to fool stands apart
            apart = to_text(table.loc[:, is_fooled].reset_index())
            blocks.append(f"{apart}\n{tables.FOOTNOTE} {tables.ARROWS}")
    else:
        blocks.append(_form_of_the_score(result))
        for measure in tables.shown_scores(result):
            table = tables.ranking_table(result, measure.name)
            blocks.append(f"{ranking_title(measure)}\n{to_text(table)}")
    return "\n\n".join(filter(None, blocks + _closing_blocks(result)))


def _worst_cases(result: xr.Dataset) -> str:
    """Each method's flagged cases in turn, from the best method on; or else that one's worst."""
    dim = case_dim(result)
    names = in_order(result, decided_by(result))
    cases = tables.brief_cases(tables.without_images(result).sel(registration=names))
    flagged = cases[cases.reason != ""]
    if flagged.empty:
        whose = f" of {names[0]}" * (len(names) > 1)
        shown = cases[cases.registration == names[0]].drop(columns=[DIM, "reason"])
        return f"No {dim} is flagged. The worst{whose}:\n{to_text(shown[:3])}"
    turns = flagged.groupby(DIM, sort=False).cumcount()
    shown = flagged.loc[turns.sort_values(kind="stable").index[:MOST_WORST_CASES]].sort_index()
    shown = shown.drop(columns=DIM) if len(names) == 1 else shown
    count = f"{len(flagged)} of {len(cases)}" if len(names) == 1 else len(flagged)
    return f"The worst {dim}s ({count} flagged):\n{to_text(shown)}"


def brief_comparison(result: xr.Dataset) -> str:
    table = tables.overview_table(result, is_brief=True)
    table.columns = table.columns.str.removesuffix(tables.FOOLED)  # the advice says so
    n_sentences = 2 if len(table) <= MOST_RIVALS else 1
    lines = [to_text(table, MOST_METHODS), *error_summary(result, n_sentences)]
    if case_dim(result) == "subject":
        lines.append(settings_line(result))
    blocks = [verdict(result), "\n".join(lines), *_blocks_by_part(result, MOST_PARTS)]
    blocks += [_worst_cases(result), "\n".join(advice(result)[:MOST_ADVICE])]
    return "\n\n".join(filter(None, blocks))


def brief_score(result: xr.Dataset) -> str:
    scores = f"{_scores_text(result)}\n{settings_line(result)}"
    blocks = [verdict(result), scores, *_blocks_by_part(result, MOST_PARTS)]
    return "\n\n".join([*blocks, _worst_cases(result)])


def plain(value: Any) -> Any:
    """A value as JSON has it: no NumPy types, and null for NaN."""
    value = np.asarray(value).tolist()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _by_name(values: xr.DataArray) -> dict[str, Any]:
    return {str(name): plain(value) for name, value in values.to_series().items()}


def _structures_json(values: xr.DataArray) -> dict[Any, Any]:
    """Numbers are averaged over the pairs. Words are given for each."""
    is_number = values.dtype.kind == "f"
    return _by_name(values.mean("pair")) if is_number else values.to_pandas().to_dict()


def _method_json(method: xr.Dataset, keys: tuple[str, ...]) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for measure in tables.scores_in(method):
        name = measure.name
        entry = entries[name] = {"value": plain(method[name])}
        entry |= {key: plain(method[f"{name}_{key}"]) for key in keys if f"{name}_{key}" in method}
        entry |= {"rank": int(entry["rank"])} if "rank" in entry else {}
        entry |= {part: plain(method[part]) for part in measure.parts}
    of_pairs = "median_error", "from_own_search"
    entries |= {key: plain(method[key]) for key in of_pairs if key in method}
    if "outlier_z" in method:
        entries["outlier_z"] = _by_name(method.outlier_z)
    of_the_template = "off_template", "template_residual"
    entries |= {key: plain(method[key]) for key in of_the_template if key in method}
    if regional := tables.regional_measure(method):
        entries["regions"] = _by_name(method[regional.name])
    if "structure" in method.dims:
        variables = tables.by_structure(method).items()
        entries["structures"] = {name: _structures_json(values) for name, values in variables}
    return entries


def _inputs_json(result: xr.Dataset) -> dict[str, Any]:
    outcome = ("winner", "ranked_by", "decided_by")
    settings = {key: plain(value) for key, value in result.attrs.items() if key not in outcome}
    return {"left_out": left_out_reasons(result), "settings": settings}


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
    rows = tables.cases_of(result, name).to_dict("records")
    return {"quality": [{key: plain(value) for key, value in row.items()} for row in rows]}


def score_json(result: xr.Dataset) -> dict[str, Any]:
    scores = _method_json(result.isel(registration=0), ("stderr", "subject_stderr"))
    scores |= _quality_json(result, result.registration.item(0))
    scores |= {"warnings": plain(result.warning)} if "warning" in result else {}
    return scores | _inputs_json(result)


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
        **_inputs_json(result),
    }
