"""The figures of `compare`, under the names that notebooks import."""

from regeval.comparison.reporting.figures import (
    images_figure,
    pairs_figure,
    ranking_figure,
    subjects_figure,
    trade_figure,
)

__all__ = ["images_figure", "pairs_figure", "ranking_figure", "subjects_figure", "trade_figure"]
