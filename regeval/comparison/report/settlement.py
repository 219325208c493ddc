"""What the clicks have settled, in words and tables."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from regeval.comparison.report.json import plain
from regeval.comparison.report.verdict import joined
from regeval.comparison.settling.sampling import LEAST_CLICKS, N_ROUNDS
from regeval.io.table_text import to_text, with_error

ENDS = ("difference", "difference_low", "difference_high", "new_cases_low", "new_cases_high")


def _in_order(settlement: xr.Dataset) -> list[str]:
    return settlement.landmark_error.to_series().sort_values(kind="stable").index.tolist()


def _span(low: Any, high: Any) -> str:
    """Both ends with the decimals that the interval's width calls for.

    >>> _span(-0.0312, 0.2049), _span(1.2, 30), _span(np.nan, np.nan)
    ('-0.03 to 0.20', '1 to 30', '-')
    """
    if np.isnan(low):
        return "-"
    decimals = int(np.clip(1 - np.floor(np.log10(float(high - low) or 1)), 0, 6))
    return f"{float(low):.{decimals}f} to {float(high):.{decimals}f}"


def _win(settlement: xr.Dataset) -> list[str]:
    best, second = _in_order(settlement)[:2]
    pair = settlement.sel(registration=second, against=best)
    cases = f"{settlement.case_kind}s"
    these = f"these {settlement.n_cases} {cases}" if settlement.n_cases > 1 else "this pair"
    interval = f"{100 * settlement.confidence:g}% interval"
    sentences = [
        f"{best} is the best registration of {these}, by {settlement.n_clicks} clicks: its target "
        f"registration error is {float(pair.difference):.2g} {settlement.length_unit} lower than "
        f"that of {second} ({interval} {_span(pair.difference_low, pair.difference_high)})."
    ]
    span = _span(pair.new_cases_low, pair.new_cases_high)
    if pair.new_cases_low > 0:
        sentences.append(f"It should be ahead on new {cases} too ({span}).")
    elif span != "-":
        sentences.append(f"On new {cases} it might not be ahead ({span}).")
    return sentences


def _still_open(settlement: xr.Dataset) -> list[str]:
    tied = [name for name in _in_order(settlement) if settlement.unbeaten.loc[name]]
    start = f"No winner after {settlement.n_clicks} click{'' if settlement.n_clicks == 1 else 's'}"
    if settlement.n_clicks < LEAST_CLICKS:
        return [f"{start}: a verdict needs {LEAST_CLICKS}, and usually about 60."]
    if len(tied) == 1:
        return [f"{start}: {tied[0]} is the best only where it worked."]
    within = f"{settlement.equal_within:.2g} {settlement.length_unit}"
    sentences = [f"{start}: {joined(tied)} are equal to within {within} in mean error."]
    if not settlement.n_more_clicks:
        sentences.append("If the gap is as small as it now seems, hundreds more would not show it.")
    elif settlement.n_rounds < N_ROUNDS:
        more = f"About {settlement.n_more_clicks} more clicks would settle it"
        sentences.append(f"{more}, if {tied[0]} is as far ahead as it now seems.")
    return sentences


def settled_verdict(settlement: xr.Dataset) -> str:
    sentences = _win(settlement) if settlement.winner else _still_open(settlement)
    if settlement.n_skipped:
        n_points = settlement.n_clicks + settlement.n_skipped
        sentences.append(f"Skipped: {settlement.n_skipped} of the {n_points} points.")
    return " ".join(sentences)


def settled_table(settlement: xr.Dataset) -> pd.DataFrame:
    """Each method against the one with the lowest error."""
    order = _in_order(settlement)
    rows = []
    for name in order:
        method = settlement.sel(registration=name, against=order[0])
        gaps = [
            f"{float(method.difference):.2g}",
            _span(method.difference_low, method.difference_high),
            _span(method.new_cases_low, method.new_cases_high),
        ]
        error = with_error(float(method.landmark_error), float(method.landmark_error_stderr))
        rows.append([name, error, *(["-"] * 3 if name == order[0] else gaps)])
    unit = settlement.length_unit
    cases = f"{settlement.case_kind}s"
    titles = f"TRE ({unit})", f"Behind by ({unit})", f"On these {cases}", f"On new {cases}"
    return pd.DataFrame(rows, columns=["Method", *titles])


def settled_footnote(settlement: xr.Dataset) -> str:
    intervals = f"{100 * settlement.confidence:g}% intervals"
    return (
        f"Each TRE includes the error of the clicks. The {intervals} allow for {N_ROUNDS} rounds "
        f"of clicking, and this is round {settlement.n_rounds}."
    )


def settled_text(settlement: xr.Dataset) -> str:
    table = f"{to_text(settled_table(settlement))}\n{settled_footnote(settlement)}"
    return f"{settled_verdict(settlement)}\n\n{table}"


def settled_json(settlement: xr.Dataset) -> dict[str, Any]:
    methods = {}
    for name in _in_order(settlement):
        method = settlement.sel(registration=name)
        others = [other for other in _in_order(settlement) if other != name]
        methods[name] = {
            "landmark_error": plain(method.landmark_error),
            "landmark_error_stderr": plain(method.landmark_error_stderr),
            "against": {one: {end: plain(method[end].loc[one]) for end in ENDS} for one in others},
        }
    attrs = {key: plain(value) for key, value in settlement.attrs.items()}
    outcome = {"winner": settlement.winner or None, "verdict": settled_verdict(settlement)}
    return {"methods": methods, **attrs, **outcome}
