"""The page of `compare`, under the name that notebooks import."""

from regeval.comparison.page import save_comparison

__all__ = ["save_comparison"]
