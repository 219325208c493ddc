"""Scores from an evaluation, their intervals and ranks, and the decision."""
