"""A result on one screen: the verdict, a small table, and the worst cases."""

import xarray as xr

from regeval.comparison.registry import decided_by, ranked_by
from regeval.comparison.report import tables
from regeval.comparison.report.error import FOR_RESEARCH, error_sentence
from regeval.comparison.report.text import blocks_by_part, scores_table, settings_line
from regeval.comparison.report.verdict import advice, verdict
from regeval.comparison.stats.decision import case_dim, in_order
from regeval.io.table_text import to_text

MOST_METHODS = 6
MOST_CASES = 5
MOST_PARTS = 4  # rows of regions or structures
MOST_ADVICE = 2


def _methods(result: xr.Dataset) -> str:
    measures = list(dict.fromkeys([decided_by(result), ranked_by(result)]))
    table = tables.overview_table(result, measures, with_error_counts=False)
    table.columns = table.columns.str.removesuffix(tables.FOOLED)  # the advice says so
    lines = [to_text(table, MOST_METHODS)]
    if "error" in result:
        names = in_order(result, decided_by(result))[:2]
        lines += [*(error_sentence(result, name) for name in names), FOR_RESEARCH]
    if case_dim(result) == "subject":
        lines.append(settings_line(result))
    return "\n".join(lines)


def _worst_cases(result: xr.Dataset) -> str:
    """Each method's flagged cases in turn, from the best method on; or else that one's worst."""
    dim = case_dim(result)
    names = in_order(result, decided_by(result))
    cases = tables.quality_table(
        tables.without_images(result).sel(registration=names), as_text=True
    )
    columns = [dim, *tables.brief_columns(result)]
    flagged = cases[cases.flagged]
    of_the_best = cases[cases.registration == names[0]]
    if flagged.empty:
        whose = f" of {names[0]}" * (len(names) > 1)
        return f"No {dim} is flagged. The worst{whose}:\n{to_text(of_the_best[columns][:3])}"
    turns = flagged.groupby("registration", sort=False).cumcount()
    shown = flagged.loc[turns.sort_values(kind="stable").index[:MOST_CASES]].sort_index()
    columns = [*["registration"] * (len(names) > 1), *columns, "reason"]
    count = f"{len(flagged)} of {len(cases)}" if len(names) == 1 else len(flagged)
    return f"The worst {dim}s ({count} flagged):\n{to_text(shown[columns])}"


def brief_comparison(result: xr.Dataset) -> str:
    blocks = [verdict(result), _methods(result), *blocks_by_part(result, MOST_PARTS)]
    blocks += [_worst_cases(result), "\n".join(advice(result)[:MOST_ADVICE])]
    return "\n\n".join(filter(None, blocks))


def brief_score(result: xr.Dataset) -> str:
    scores = f"{to_text(scores_table(result))}\n{settings_line(result)}"
    blocks = [verdict(result), scores, *blocks_by_part(result, MOST_PARTS)]
    return "\n\n".join([*blocks, _worst_cases(result)])
