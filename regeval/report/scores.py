"""The result of `compare` in words and tables, under the names that notebooks import."""

import xarray as xr

from regeval.comparison import registry
from regeval.comparison.reporting import text
from regeval.comparison.reporting.tables import (
    comparison_table,
    differences_table,
    outliers_table,
    ranking_table,
    regions_table,
    scores_in,
)
from regeval.comparison.reporting.text import (
    comparison_json,
    comparison_text,
    score_json,
    score_text,
    settings_line,
)
from regeval.comparison.reporting.verdict import advice, verdict

__all__ = [
    "MEASURES",
    "advice",
    "comparison_json",
    "comparison_table",
    "comparison_text",
    "differences_table",
    "measures_in",
    "outliers_table",
    "ranking_table",
    "ranking_title",
    "regions_table",
    "score_json",
    "score_text",
    "settings_line",
    "verdict",
]

_SCORES = {measure.name: measure for measure in reversed(registry.MEASURES) if measure.is_ranked}
MEASURES = {name: (score.title, score.better, score.error) for name, score in _SCORES.items()}


def measures_in(result: xr.Dataset) -> list[str]:
    return [measure.name for measure in scores_in(result)]


def ranking_title(name: str) -> str:
    return text.ranking_title(_SCORES[name])
