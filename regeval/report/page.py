"""The page of `compare`, under the names that notebooks import."""

from regeval.api.results import save_comparison
from regeval.clicks.page import comparison_page

__all__ = ["comparison_page", "save_comparison"]
