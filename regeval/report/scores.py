"""The result of `compare` in words and tables, under the names that notebooks import."""

from regeval.comparison.summary import outliers_table, ranking_table, regions_table, verdict

__all__ = ["outliers_table", "ranking_table", "regions_table", "verdict"]
