"""Confidence limits under which getting worse never raises a method's rank.

One very bad case widens Student's interval by more than it moves the mean, so a method that was
clearly behind would climb to a tie. Here a method is behind if it would be so with its worst
cases capped at any level: a failure that is worse still cannot count in its favour.

A steady gap must then decide whatever follows it. Up to five cases often share a sign by chance,
so their spread is taken to be at least a stated amount.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import stdtrit

N_STEPS = 60  # each leaves two thirds of the range of caps

# The least standard deviation of a few cases' gaps: a third of what is usual on real images.
LEAST_LOG_SCORE_SPREAD = 0.03
LEAST_OVERLAP_SPREAD = 0.01
LEAST_ERROR_SPREAD = 0.2  # voxels


def standard_error(values: np.ndarray) -> np.ndarray:
    if values.shape[-1] == 1:
        return np.full(values.shape[:-1], np.nan)
    return values.std(axis=-1, ddof=1) / np.sqrt(values.shape[-1])


def student_margin(gaps: np.ndarray, confidence: float, least_spread: float = 0) -> np.ndarray:
    """Half of the width of the interval for the mean of `gaps` (..., cases)."""
    n_cases = gaps.shape[-1]
    are_few = 2 * 0.5**n_cases > 1 - confidence  # by a sign test
    error = np.hypot(standard_error(gaps), are_few * least_spread / np.sqrt(n_cases))
    return stdtrit(n_cases - 1, (1 + confidence) / 2) * error


def capped_limit(gaps: np.ndarray, margin_of: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The highest lower limit for the mean of `gaps` (..., cases), over all caps on them.

    >>> limit = capped_limit(np.array([1.0] * 7 + [55]), lambda gaps: student_margin(gaps, 0.95))
    >>> round(float(limit), 3)
    1.0
    """

    def limit_at(cap: np.ndarray) -> np.ndarray:
        capped = np.minimum(gaps, cap[..., None])
        return capped.mean(axis=-1) - margin_of(capped)

    low = gaps.min(axis=-1)
    high = gaps.max(axis=-1)
    uncapped = limit_at(high)
    for _ in range(N_STEPS):  # the limit has one peak
        third = (high - low) / 3
        rises = limit_at(low + third) < limit_at(high - third)
        low = np.where(rises, low + third, low)
        high = np.where(rises, high, high - third)
    return np.maximum(limit_at(low), uncapped)


def capped_floor(gaps: np.ndarray, shares: np.ndarray, n_deviations: float) -> np.ndarray:
    """The mean of `gaps` (..., patches) less so many standard deviations, under the best cap.

    >>> round(float(capped_floor(np.array([1.0, 1, 1, 55]), np.full(4, 0.25), 1)), 3)
    1.0
    """
    order = np.argsort(gaps, axis=-1)
    caps = np.take_along_axis(gaps, order, -1)
    shares = np.take_along_axis(shares, order, -1)
    capped_share = 1 - shares.cumsum(axis=-1)
    means = (shares * caps).cumsum(axis=-1) + capped_share * caps
    squares = (shares * caps**2).cumsum(axis=-1) + capped_share * caps**2
    deviations = np.sqrt(np.maximum(squares - means**2, 0))
    return (means - n_deviations * deviations).max(axis=-1)


def agreeing_limit(usual: np.ndarray, deciding: np.ndarray) -> np.ndarray:
    """The `usual` lower limit, unless the `deciding` one lies on the other side of zero."""
    return np.where((usual > 0) == (deciding > 0), usual, deciding)
