"""The page of `compare`, under the names that notebooks import."""

from regeval.comparison.report.page import comparison_page, save_comparison

__all__ = ["comparison_page", "save_comparison"]
