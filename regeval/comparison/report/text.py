"""A result in full, as --verbose prints it."""

import pandas as pd
import xarray as xr

from regeval.comparison.measure import Measure
from regeval.comparison.registry import length_unit
from regeval.comparison.report import tables
from regeval.comparison.report.error import error_summary
from regeval.comparison.report.verdict import advice, verdict
from regeval.comparison.stats.decision import case_dim
from regeval.errors import listed
from regeval.io.table_text import to_text, with_error

MOST_CASES = 10  # in a printed table, unless more are flagged


def _quality_text(result: xr.Dataset) -> list[str]:
    """Of one method, the worst cases; of several, the flagged ones."""
    if "flagged" not in result:
        return []
    table = tables.quality_table(result, as_text=True)
    dim = case_dim(result)
    n_flagged = int(table.flagged.sum())
    columns = [dim, *tables.brief_columns(result), "reason"]
    if result.sizes["registration"] == 1:
        title = f"The worst {dim}s ({n_flagged} of {len(table)} flagged"
        table = table[columns][: max(n_flagged, MOST_CASES)]
    elif n_flagged:
        shown = table[table.flagged].groupby("registration", sort=False).head(MOST_CASES // 2)
        title = f"Flagged {dim}s ({len(shown)} shown, of {n_flagged}"
        table = shown[["registration", *columns]]
    else:
        return [f"No {dim} is flagged."]
    residual = f"residual: how far its parts would move to match best, in {length_unit(result)}"
    return [f"{title}; {residual})\n{to_text(table)}"]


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


def blocks_by_part(result: xr.Dataset, most_rows: int | None = None) -> list[str]:
    """The scores of each region, and of each structure."""
    blocks = []
    if regional := tables.regional_measure(result):
        blocks.append(f"{regional.title}\n{to_text(tables.regions_table(result), most_rows)}")
    if "structure" in result.dims:
        blocks.append(to_text(tables.structure_summary(result), most_rows))
    return blocks


def _closing_blocks(result: xr.Dataset) -> list[str]:
    blocks = blocks_by_part(result)
    if case_dim(result) == "pair":
        return blocks + _quality_text(result)
    for name, cases in tables.outliers_table(result).groupby("registration", sort=False):
        rows = cases.itertuples(index=False)
        subjects = listed(f"{subject} (z = {z:.1f})" for _, subject, z in rows)
        blocks.append(f"Far from the other subjects in {name}: {subjects}")
    return [*blocks, *_quality_text(result), settings_line(result)]


def scores_table(result: xr.Dataset) -> pd.DataFrame:
    only = result.isel(registration=0)
    rows = []
    for measure in tables.scores_in(result):
        score = with_error(float(only[measure.name]), float(only[f"{measure.name}_stderr"]))
        rows.append((tables.heading(result, measure), score, measure.better, measure.error))
    return pd.DataFrame(rows, columns=["measure", "score ± error", "better", "error is"])


def score_text(result: xr.Dataset) -> str:
    return "\n\n".join([to_text(scores_table(result)), *_closing_blocks(result)])


def ranking_title(measure: Measure) -> str:
    return f"{measure.title} ({measure.better} is better; error: {measure.error})"


def _overview_blocks(result: xr.Dataset) -> list[str]:
    """What is easy to fool stands apart."""
    table = tables.overview_table(result).set_index("Method")
    is_fooled = table.columns.str.endswith(tables.FOOLED)
    scores, beside = (to_text(table.loc[:, one].reset_index()) for one in (~is_fooled, is_fooled))
    return [scores, f"{beside}\n{tables.FOOTNOTE}"] if is_fooled.any() else [scores]


def comparison_text(result: xr.Dataset) -> str:
    if case_dim(result) == "pair":
        errors = error_summary(result)
        blocks = ["\n".join(errors)] * bool(errors) + _overview_blocks(result)
    else:
        blocks = [
            f"{ranking_title(measure)}\n{to_text(tables.ranking_table(result, measure.name))}"
            for measure in tables.shown_scores(result)
        ]
    return "\n\n".join([verdict(result), *advice(result), *blocks, *_closing_blocks(result)])
