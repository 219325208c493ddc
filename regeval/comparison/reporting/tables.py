"""A result's tables, as the terminal, the page and the output folder show them."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from regeval.comparison.evaluation import LENGTH, Measure, length_text
from regeval.comparison.flags import GROSS, REASONS, SHOWN_WORDINGS, STORED_WORDINGS
from regeval.comparison.registry import (
    decided_by,
    length_unit,
    measure_named,
    measures_in,
    ranked_by,
    truths_in,
)
from regeval.comparison.request import UNREGISTERED
from regeval.comparison.stats.ranking import DIM, ENDS, OUTLIER_Z, case_dim, in_order, n_cases
from regeval.output.text import cell_text, with_error
from regeval.stack.stacks import SPATIAL_DIMS

FAR_BEHIND = 1000  # per cent, or lengths
FOOLED = "†"
ARROWS = "↓ lower is better, ↑ higher."
FOOTNOTE = (
    f"{FOOLED} Easy to fool: bending the images to fit noise improves it; or for folds and "
    "SDlogJ, doing nothing does."
)
OUTCOMES = ("fail", "undecided", "pass")  # the most pressing first


def case_measures(result: xr.Dataset) -> dict[str, Measure]:
    """Those that have a value for some case, by their column in the table. That a length could not
    be measured at all is worth a column too."""
    measures = [measure for measure in measures_in(result) if measure.case_name in result]
    known = [one for one in measures if one.resolution or result[one.case_name].notnull().any()]
    return {measure.case_name.removeprefix("subject_"): measure for measure in known}


def cases_of(result: xr.Dataset, name: str) -> pd.DataFrame:
    method = result.sel({DIM: name}, drop=True)
    table = method[["flagged", "reason"]].to_dataframe().astype({"flagged": bool})
    for column, measure in case_measures(method).items():
        table[column] = method[measure.case_name].values
        for part in measure.parts:
            if part in method and method[part].dims == (case_dim(result),):
                table[part] = method[part].values
    if "worst_position" in method:
        for axis in method.axis.values:
            table[f"worst_{axis}"] = method.worst_position.sel(axis=axis).values
    reasons = [STORED_WORDINGS.get(reason, reason) for reason in table.reason]
    # The gross faults rank alike.
    doubts = [max((*REASONS, "").index(reason), len(GROSS) - 1) for reason in reasons]
    return table.iloc[np.lexsort((-table.score.to_numpy(), doubts))].reset_index()


def case_texts(result: xr.Dataset, name: str) -> pd.DataFrame:
    """`cases_of`, with each measure as it is shown."""
    table = cases_of(result, name)
    table["reason"] = table.reason.replace(SHOWN_WORDINGS)
    method = result.sel({DIM: name, case_dim(result): table.iloc[:, 0].to_numpy()})
    for key, measure in case_measures(result).items():
        values = method[measure.case_name]
        resolutions = method.get(measure.resolution, xr.zeros_like(values))
        table[key] = list(map(measure.text, values.values, resolutions.values))
    if "worst_position" in method:
        positions = method.worst_position
        table["worst_position"] = [position_text(one, positions.space) for one in positions.values]
        table["error_model"] = table.error_model.replace("", "-")
    return table


def error_text(result: xr.Dataset, error: float) -> str:
    return length_text(error, result.error_resolution.to_series().median())


def position_text(position: np.ndarray, space: str) -> str:
    if np.isnan(position).any():
        return "-"
    return f"{space} ({', '.join(str(round(number)) for number in position)})"


def without_images(result: xr.Dataset) -> xr.Dataset:
    """Sorting a result would copy its mean and variance images, which can be large."""
    return result.drop_dims(SPATIAL_DIMS, errors="ignore")


def scores_in(result: xr.Dataset) -> list[Measure]:
    """The ranked measures of which some method has a value."""
    ranked = [measure for measure in measures_in(result) if measure.is_ranked]
    return [measure for measure in ranked if result[measure.name].notnull().any()]


def shown_scores(result: xr.Dataset) -> list[Measure]:
    """Those that lead the verdict first."""
    measures = dict.fromkeys([*truths_in(result), *scores_in(result)])
    return [measure for measure in measures if measure.role == "score"]


def heading(result: xr.Dataset, measure: Measure, title: str = "") -> str:
    unit = measure.unit.replace(LENGTH, length_unit(result))
    return (title or measure.title) + (f" ({unit})" if unit else "")


def interval_name(result: xr.Dataset) -> str:
    return f"{100 * result.confidence:g}% interval"


def comparison_table(result: xr.Dataset) -> pd.DataFrame:
    """One row a method, with every number at full precision."""
    columns = [name for name in result.data_vars if result[name].dims == (DIM,)]
    return result[columns].to_dataframe().reset_index()


def differences_table(result: xr.Dataset) -> pd.DataFrame:
    prefixes = ["", *(measure.prefix for measure in truths_in(result))]
    columns = [prefix + end for prefix in prefixes for end in ENDS]
    table = result[columns].to_dataframe().reset_index()
    return table[table.registration != table.against]


def outliers_table(result: xr.Dataset) -> pd.DataFrame:
    """The subjects that lie far from the others under each method, the farthest first."""
    scores = result.outlier_z.stack(case=(DIM, "subject"))
    far = scores[scores > OUTLIER_Z]
    return far.sortby(-far).to_series().rename("robust z-score").reset_index()


def quality_table(result: xr.Dataset, *, as_text: bool = False) -> pd.DataFrame:
    """Each method's cases, worst first."""
    of_method = case_texts if as_text else cases_of
    tables = {name: of_method(result, name) for name in result.registration.values.tolist()}
    return pd.concat(tables, names=[DIM]).reset_index(level=0).reset_index(drop=True)


def brief_columns(result: xr.Dataset) -> list[str]:
    """The measures that are shown for each case where only a few fit."""
    is_partial = "pair" in result.dims and "coverage" in result and result.coverage.min() < 0.9
    length = "error" if "error" in result else "residual"
    return ["score", length, *["coverage"] * bool(is_partial)]


def brief_cases(result: xr.Dataset) -> pd.DataFrame:
    """The quality table as text, with the brief columns. Only a flagged case has a `reason`."""
    columns = [DIM, case_dim(result), *brief_columns(result), "reason"]
    return quality_table(result, as_text=True)[columns].rename(columns={"residual": "error"})


def regional_measure(result: xr.Dataset) -> Measure | None:
    return next((measure for measure in measures_in(result) if "regions" in measure.needs), None)


def regions_table(result: xr.Dataset) -> pd.DataFrame:
    measure = regional_measure(result)
    assert measure
    return result[measure.name].to_pandas().T.rename_axis(columns=None).reset_index()


def by_structure(result: xr.Dataset) -> xr.Dataset:
    names = [name for name in result.data_vars if not str(name).startswith(UNREGISTERED)]
    return result[[name for name in names if "structure" in result[name].dims]]


def structures_table(result: xr.Dataset) -> pd.DataFrame:
    """A row for each method, pair and structure that has a score or was judged."""
    table = by_structure(result).to_dataframe([DIM, "pair", "structure"])
    table.columns = table.columns.str.removeprefix("structure_")
    return table.dropna(how="all", subset=table.select_dtypes("number").columns).reset_index()


def _outcomes_text(outcomes: pd.Series) -> str:
    counts = outcomes.value_counts()
    return ", ".join(f"{counts[word]} {word}" for word in OUTCOMES if word in counts)


def commonest(reasons: pd.Series) -> str:
    """Of those that are not empty, if any."""
    return next(iter(reasons[reasons != ""].mode()), "")


def structure_summary(result: xr.Dataset, *, with_reasons: bool = False) -> pd.DataFrame:
    """Each structure's means over the pairs. A method that lost it has infinite distances.

    Those that fail in some pair come first, and then those that are undecided.
    """
    groups = structures_table(result).groupby(["structure", DIM], sort=False)
    means = groups.mean(numeric_only=True).loc[result.structure.to_numpy()]
    table = pd.DataFrame(index=means.index)
    unit = length_unit(result)
    forms: dict[str, tuple[str, Callable[[float], str]]] = {
        "dice": ("Dice", "{:.3f}".format),
        "mean_surface_distance": (f"Mean surface distance ({unit})", "{:.2f}".format),
        "hd95": (f"HD95 ({unit})", "{:.2f}".format),
        "error": (f"Mean error ({unit})", partial(error_text, result)),
        "judged_share": ("Judged", "{:.0%}".format),
    }
    for column, (title, form) in forms.items():
        if column in means:
            table[title] = means[column].map(form, na_action="ignore").fillna("-")
    table["Pairs"] = groups.size()
    if "structure_outcome" in result:
        table["Outcome"] = groups.outcome.agg(_outcomes_text)
        if with_reasons:
            table["Undecided because"] = groups.outcome_reason.agg(commonest)
        urgency = groups.outcome.agg(lambda words: min(map((*OUTCOMES, "").index, words)))
        table = table.iloc[np.argsort(urgency[table.index].to_numpy(), kind="stable")]
    return table.rename_axis(["Structure", "Method"]).reset_index()


def _standings(ordered: xr.Dataset, measure: Measure) -> list[str]:
    ranks = ordered[f"{measure.prefix}standing"].values.tolist()
    return [f"{rank} (tie)" if ranks.count(rank) > 1 else str(rank) for rank in ranks]


def rough_gap(gap: float, measure: Measure) -> str:
    """Of a method that is far behind, whose digits and interval would tell nothing."""
    if measure.truth:
        return f"{gap:+,.0f}" if gap >= 10 else f"{gap:+.2g}"
    if gap < FAR_BEHIND:
        return f"{gap:+.0f}%"
    times = 1 + gap / 100
    return f"{times:.0f}× the best" if times < 1000 else "over 1,000× the best"


def _gap_text(gap: float, low: float, high: float, measure: Measure) -> str:
    if gap >= FAR_BEHIND:
        return rough_gap(gap, measure)
    if not measure.truth:
        form = "+.1f" if high < FAR_BEHIND else "+,.0f"
        return f"{gap:+.1f}% ({low:{form}} to {high:{form}})"
    return f"{gap:+.3f}" if math.isnan(low) else f"{gap:+.3f} ({low:+.3f} to {high:+.3f})"


def _from_the_first(ordered: xr.Dataset, measure: Measure) -> list[str]:
    rest = ordered.sel(against=ordered.registration.item(0)).isel(registration=slice(1, None))
    gaps = zip(*(rest[measure.prefix + end].values for end in ENDS), strict=True)
    return ["-", *(_gap_text(gap, low, high, measure) for gap, low, high in gaps)]


def ranking_table(result: xr.Dataset, name: str) -> pd.DataFrame:
    """One measure's scores, best first. A measure that can decide shows its ties and intervals."""
    measure = measure_named(result, name)
    ordered = without_images(result).sortby(f"{name}_rank")
    scores = list(map(with_error, ordered[name].values, ordered[f"{name}_stderr"].values))
    table = pd.DataFrame({DIM: ordered.registration.values, "score ± error": scores})
    for part in measure.parts:
        table[part] = [f"{one:.3f}" if one < 10 else f"{one:,.0f}" for one in ordered[part].values]
    if not measure.parts and f"{name}_subject_stderr" in result:
        table["subject error"] = [f"{one:.2g}" for one in ordered[f"{name}_subject_stderr"].values]
    table["rank"] = [cell_text(rank) for rank in ordered[f"{name}_rank"].values]
    if not measure.parts:
        shares = ordered[f"{name}_relative_rank"].values
        table["relative rank"] = ["-" if math.isnan(one) else f"{one:.1f}%" for one in shares]
    if measure in (ranked_by(result), *truths_in(result)):
        table["rank"] = _standings(ordered, measure)
        title = "below the highest" if measure.higher_is_better else "above the lowest"
        table[title] = _from_the_first(ordered, measure)
    return table


def _column(ordered: xr.Dataset, measure: Measure) -> dict[str, list[str]]:
    """A score with its error over the cases; or the mean of what stands beside the scores."""
    title = f"{heading(ordered, measure)}{measure.arrow}{FOOLED if measure.caution else ''}"
    values = ordered[measure.name if measure.name in ordered else measure.case_name]
    if measure.is_ranked:
        errors = ordered.get(f"{measure.name}_subject_stderr", ordered[f"{measure.name}_stderr"])
        return {title: list(map(with_error, values.values, errors.values))}
    by_case = values.values.reshape(ordered.sizes[DIM], -1)
    means = pd.DataFrame(by_case).mean(axis=1)
    resolution = ordered[measure.resolution].to_series().median() if measure.resolution else 0
    return {} if np.isnan(means).all() else {title: [measure.text(m, resolution) for m in means]}


def overview_table(
    result: xr.Dataset, *, is_brief: bool = False, verbose: bool = False
) -> pd.DataFrame:
    """A row for each method, in the order of the measure that decided. A terminal's `is_brief`."""
    deciding = decided_by(result)
    ordered = without_images(result).sel(registration=in_order(result, deciding))
    has_rivals = result.sizes[DIM] > 1
    columns = {"Method": ordered.registration.values.tolist()}
    columns |= {"Rank": _standings(ordered, deciding)} if has_rivals else {}
    columns |= _column(ordered, deciding)
    if has_rivals:
        gap = "Below the best" if deciding.higher_is_better else "Above the best"
        columns[f"{gap} ({interval_name(result)})"] = _from_the_first(ordered, deciding)
    beside = [measure for measure in measures_in(result) if measure.role == "beside"]
    measures = [one for one in shown_scores(result) + beside if verbose or not one.is_extra]
    measures = [deciding, ranked_by(result), *([] if is_brief else measures)]
    for measure in (one for one in measures if not one.caution):
        columns |= _column(ordered, measure)
    counted = {}
    if not is_brief and "error" in ordered and ordered.error.isnull().any():
        counted["No estimate"] = ordered.error.isnull()
    if not is_brief and "outcome" in ordered:
        counted[f"Over {ordered.tolerance:g} {length_unit(ordered)}"] = ordered.outcome == "fail"
        counted["Undecided"] = ordered.outcome == "undecided"
    if "flagged" in ordered:
        counted["Flagged"] = ordered.flagged
    for title, flags in counted.items():
        counts = flags.sum(case_dim(ordered)).values
        columns[title] = [f"{count} of {n_cases(ordered)}" for count in counts]
    for measure in (one for one in measures if one.caution):
        columns |= _column(ordered, measure)
    return pd.DataFrame(columns)


def saved_tables(result: xr.Dataset) -> dict[str, pd.DataFrame]:
    tables = {"comparison": comparison_table(result), "differences": differences_table(result)}
    if "subject" in result.dims:
        tables["subjects"] = result[["subject_score", "outlier_z"]].to_dataframe().reset_index()
    if "flagged" in result:
        tables["quality"] = quality_table(result)
    if "region" in result.dims:
        tables["regions"] = regions_table(result)
    if "structure" in result.dims:
        tables["structures"] = structures_table(result)
    return tables
