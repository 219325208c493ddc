"""Ranks, and the texture paper's relative ranks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

# Not `method`, which `sel` would take for its own argument.
DIM = "registration"
BY_PAIR = DIM, "pair"


class Score(NamedTuple):
    value: float
    stderr: float

    @classmethod
    def mean_of(cls, values: Sequence[float]) -> "Score":
        """Without those that are NaN."""
        series = pd.Series(values, dtype=float)
        return cls(series.mean(), series.sem())


def ranks(values: np.ndarray, higher_is_better: bool) -> tuple[np.ndarray, np.ndarray]:
    """Rank order from 1, and relative rank: 100 for the best, 0 for the worst, linear between.

    >>> [rank.tolist() for rank in ranks(np.array([0.3, 0.1, 0.2]), False)]
    [[3.0, 1.0, 2.0], [0.0, 100.0, 50.0]]
    """
    merit = values if higher_is_better else -values
    # Differences of rounding are ties.
    merit = np.round((merit - np.nanmin(merit)) / (np.nanmax(np.abs(merit)) or 1), 6)
    best = np.nanmax(merit)
    relative = np.round(100 * merit / best, 3) if best else merit + 100
    return pd.Series(-merit).rank(method="min").to_numpy(copy=True), relative


def ranked(name: str, results: Sequence[Any], higher_is_better: bool) -> dict[str, Any]:
    """The four variables of one measure along `registration`; NaN for a method without it."""
    values = np.array([np.nan if score is None else float(score.value) for score in results])
    errors = np.array([np.nan if score is None else float(score.stderr) for score in results])
    order, relative = ranks(values, higher_is_better)
    return {
        name: (DIM, values),
        f"{name}_stderr": (DIM, errors),
        f"{name}_rank": (DIM, order),
        f"{name}_relative_rank": (DIM, relative),
    }
