"""The result of `compare` in words and tables, under the names that notebooks import."""

from regeval.comparison.summary import (
    MEASURES,
    comparison_json,
    comparison_table,
    comparison_text,
    differences_table,
    measures_in,
    outliers_table,
    ranking_table,
    ranking_title,
    regions_table,
    score_json,
    score_text,
    settings_line,
)
from regeval.comparison.verdict import advice, verdict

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
