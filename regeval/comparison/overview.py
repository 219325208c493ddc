"""All the scores of a comparison in one table, and the printed summary of pairs."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from regeval.comparison import summary
from regeval.comparison.decision import HIGHER_IS_BETTER, case_dim, in_order, n_cases, prefix_of
from regeval.comparison.verdict import advice, decided_by, unit_of, verdict
from regeval.io.table_text import to_text, with_error

FOOLED = "†"
FOOTNOTE = (
    f"{FOOLED} Easy to fool: bending the images to fit noise improves it; or for folds, doing "
    "nothing does. ↓ lower is better, ↑ higher."
)
EASY_TO_FOOL = ("specificity", "generalisation")
SIMILARITIES = {
    "correlation": "Correlation",
    "local_correlation": "Local correlation",
    "mutual_information": "Mutual information",
}


class Column(NamedTuple):
    title: str
    cells: list[str]


def _measure_column(ordered: xr.Dataset, name: str) -> Column:
    title, better, _ = summary.MEASURES[name]
    title += f" ({unit_of(ordered)})" if name.endswith("landmark_error") else ""
    title += " ↑" if better == "higher" else " ↓"
    title += FOOLED if name in EASY_TO_FOOL else ""
    errors = ordered.get(f"{name}_subject_stderr", ordered[f"{name}_stderr"])
    return Column(title, list(map(with_error, ordered[name].values, errors.values)))


def _plain_columns(ordered: xr.Dataset) -> list[Column]:
    columns = [
        Column(
            f"{title} ↑{FOOLED}", [f"{value:.3f}" for value in ordered[name].mean("pair").values]
        )
        for name, title in SIMILARITIES.items()
        if name in ordered
    ]
    if "folded_share" in ordered and ordered.folded_share.notnull().any():
        shares = ordered.folded_share.values.reshape(ordered.sizes["registration"], -1).mean(axis=1)
        cells = ["-" if np.isnan(share) else f"{100 * share:.2g}%" for share in shares]
        columns.append(Column(f"Folds ↓{FOOLED}", [cell.replace("1e+02", "100") for cell in cells]))
    if "flagged" in ordered:
        counts = ordered.flagged.sum(case_dim(ordered)).values
        columns.append(Column("Flagged", [f"{count} of {n_cases(ordered)}" for count in counts]))
    return columns


def overview_table(result: xr.Dataset) -> pd.DataFrame:
    """A row for each method, in the order of the measure that decided. Errors are over cases."""
    deciding = decided_by(result)
    ordered = summary.without_images(result).sel(registration=in_order(result, deciding))
    others = [name for name in summary.shown_measures(result) if name != deciding]
    columns = [Column("Method", ordered.registration.values.tolist())]
    columns.append(_measure_column(ordered, deciding))
    if result.sizes["registration"] > 1:
        standings = ordered[f"{prefix_of(deciding)}standing"].values.tolist()
        columns.insert(1, Column("Rank", summary.standings_text(standings)))
        gap = "Below the best" if deciding in HIGHER_IS_BETTER else "Above the best"
        interval = f"{gap} ({100 * result.confidence:g}% interval)"
        columns.append(Column(interval, summary.from_the_first(ordered, deciding)))
    columns += [_measure_column(ordered, name) for name in others]
    return pd.DataFrame(dict(columns + _plain_columns(ordered)))


def pairs_text(result: xr.Dataset) -> str:
    table = overview_table(result).set_index("Method")
    are_fooled = table.columns.str.endswith(FOOLED)
    scores, beside = (to_text(table.loc[:, own].reset_index()) for own in (~are_fooled, are_fooled))
    blocks = [scores, f"{beside}\n{FOOTNOTE}", *summary.quality_text(result)]
    return "\n\n".join([verdict(result), *advice(result), *blocks])
