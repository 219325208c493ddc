"""Drawing points where methods disagree, and what clicks on them say of the whole region.

A point's `chance` is that of being drawn, over what it would be if every case, and every candidate
in a case, were as likely as any other. A click's gap in error, divided by that chance, is then an
unbiased estimate of the mean gap (Hansen and Hurwitz, 1943). No gap exceeds the distance between
the two predictions, which the chance follows, so no wild click can count for much.
"""

import math
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

ANYWHERE = 0.1  # the share of points that ignore the disagreement, for each method's own error
EVEN_OVER_CASES = 0.25  # the share that is spread over the cases however little they disagree
GOLDEN = (5**0.5 - 1) / 2
N_POINTS = 60  # of a round
N_ROUNDS = 3  # of clicking and looking
MOST_SPENT, LEAST_SPENT = 0.55, 1 / 6  # shares of the allowed rate of error, on one look
LEAST_CLICKS = 10
POWER = 0.8  # of the further clicks that are advised


def chances_of(cases: np.ndarray, wanted: np.ndarray, preference: np.ndarray) -> np.ndarray:
    """Of candidates, which are `wanted` in proportion to the methods' disagreement.

    >>> chances_of(np.array([0, 0, 1]), np.array([0, 2, 1.0]), np.ones(3)).round(2).tolist()
    [0.1, 1.9, 1.0]
    """
    _, cases, counts = np.unique(cases, return_inverse=True, return_counts=True)

    def case_means(values: np.ndarray) -> np.ndarray:
        return np.bincount(cases, values) / counts

    wanted = wanted * preference if wanted.any() else preference
    overall = wanted / case_means(wanted).mean()
    in_its_case = wanted / np.maximum(case_means(wanted), 1e-300)[cases]
    in_its_case /= case_means(in_its_case).mean()
    anywhere = preference / case_means(preference)[cases]
    by_disagreement = (1 - EVEN_OVER_CASES) * overall + EVEN_OVER_CASES * in_its_case
    return (1 - ANYWHERE) * by_disagreement + ANYWHERE * anywhere


def draw(cases: np.ndarray, chances: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """Rows of the candidates. However early one stops, each case has had about its share."""
    counts = np.bincount(cases)
    shuffled = rng.permutation(len(cases))
    order = shuffled[np.argsort(rng.permutation(len(counts))[cases[shuffled]], kind="stable")]
    totals = np.cumsum((chances / counts[cases])[order])
    places = (rng.random() + GOLDEN * np.arange(n)) % 1
    return order[np.searchsorted(totals, places * totals[-1])]


class Estimates(NamedTuple):
    """In mm. Differences are of each method from each other, with the margins of their intervals
    for these cases, and for new ones."""

    errors: np.ndarray
    stderrs: np.ndarray
    differences: np.ndarray
    margins: np.ndarray
    new_case_margins: np.ndarray


def error_rate(confidence: float, n_clicks: int) -> float:
    """Of one look. Most is spent on a round of the usual size, and less the further a look is from
    that. Looks that lie close tend to err together, so any three stay within the whole rate.

    >>> [round(error_rate(0.95, n), 4) for n in (15, 60, 120, 180)]
    [0.0083, 0.0275, 0.0138, 0.0092]
    """
    nearness = min(n_clicks / N_POINTS, N_POINTS / n_clicks)
    return (1 - confidence) * max(MOST_SPENT * nearness, LEAST_SPENT)


@cache
def _quantile(rate: float, n_free: int) -> float:
    return float(-stdtrit(n_free, rate / 2))


def _point_squares(gaps: np.ndarray, cases: np.ndarray, missing_share: float) -> np.ndarray:
    """The sum of squares that tells how far the mean of `gaps` (..., K) strays on these cases.

    Each case gets its share of the points to within about one, so what lies between the cases
    counts once a case; and for more, as points are missing.
    """
    _, cases, counts = np.unique(cases, return_inverse=True, return_counts=True)
    means = gaps @ (cases[:, None] == np.arange(len(counts))) / counts
    within = (gaps - means[..., cases]) ** 2 @ (1 + 1 / counts[cases])
    between = (means - gaps.mean(axis=-1, keepdims=True)) ** 2
    return within + between @ (1 + missing_share * (counts - 1))


def _case_variance(terms: np.ndarray, owners: np.ndarray, n_cases: int) -> np.ndarray:
    """Of the sum of `terms` (..., K), by a jackknife over cases. A group's point has two owners."""
    n_owners = owners.shape[1]
    present = np.unique(owners)
    by_case = terms @ (owners[..., None] == present).any(axis=1)
    mean = by_case.sum(axis=-1, keepdims=True) / n_cases
    squares = ((by_case - mean) ** 2).sum(axis=-1) + (n_cases - len(present)) * mean[..., 0] ** 2
    return (n_cases - 1) * n_cases / (n_cases - n_owners) ** 2 * squares


def _differences(
    gaps: np.ndarray,
    distances: np.ndarray,
    chances: np.ndarray,
    owners: np.ndarray,
    n_cases: int,
    confidence: float,
    missing_share: float,
) -> np.ndarray:
    """One method's row of the `Estimates`' last three, from its weighted `gaps` (methods, K)."""
    n_clicks = len(chances)
    margins = new_case_margins = np.full(len(gaps), np.nan)
    if n_clicks >= LEAST_CLICKS:
        # As if one more click had gone as far astray as a click can: a few may agree by chance.
        astray = ((distances / chances) ** 2).mean(axis=-1)
        squares = _point_squares(gaps, owners[:, 0], missing_share) + astray
        n_free = n_clicks - max(int(np.count_nonzero(np.bincount(owners[:, 0]) > 1)), 1)
        stderrs = np.sqrt(squares / (n_clicks - 1) / n_clicks)
        margins = _quantile(error_rate(confidence, n_clicks), n_free) * stderrs
    n_clicked_cases = len(np.unique(owners))
    if n_clicked_cases > owners.shape[1]:
        deviations = np.sqrt(_case_variance(gaps / n_clicks, owners, n_cases))
        quantile = _quantile(1 - confidence, n_clicked_cases - 1)
        new_case_margins = np.maximum(quantile * deviations, margins)
    return np.array([gaps.mean(axis=-1), margins, new_case_margins])


def estimate_from_clicks(
    errors: np.ndarray,
    distances: Iterable[np.ndarray],
    chances: np.ndarray,
    owners: np.ndarray,
    n_cases: int,
    confidence: float,
    missing_share: float = 0,
) -> Estimates:
    """From the clicks' `errors` (methods, K), and the `distances` (methods, methods, K) between
    the predictions. `owners` (K, 1 or 2) are the cases that each point belongs to. The
    `missing_share` of the points that were drawn has no click."""
    how = chances, owners, n_cases, confidence, missing_share
    # One method at a time, or the memory would grow with the square of their number.
    rows = [
        _differences((own - errors) / chances, apart, *how)
        for own, apart in zip(errors, distances, strict=True)
    ]
    differences, margins, new_case_margins = np.stack(rows, axis=1)
    weights = 1 / chances / (1 / chances).sum()
    means = errors @ weights
    stderrs = np.linalg.norm((errors - means[:, None]) * weights, axis=1)
    # The differences are known far better than the level, so all are counted from the lowest.
    lowest = differences[:, 0].argmin()
    levels = means[lowest] + differences[:, lowest]
    return Estimates(levels, stderrs, differences, margins, new_case_margins)


def clicks_needed(difference: float, margin: float, n_clicks: int, confidence: float) -> float:
    """How many more would probably show a difference, if it is as large as it now seems.

    >>> clicks_needed(0.1, 0.1, 60, 0.95), clicks_needed(0, 0.1, 60, 0.95)
    (70, inf)
    """
    if not difference:
        return math.inf
    spread = (
        margin / _quantile(error_rate(confidence, n_clicks), n_clicks - 1) * math.sqrt(n_clicks)
    )
    needed = ndtri(POWER) - ndtri(error_rate(confidence, 2 * N_POINTS) / 2)
    return 10 * max(math.ceil(((needed * spread / difference) ** 2 - n_clicks) / 10), 1)


def unbeaten(found: Estimates, leaders: list[int]) -> list[int]:
    """The method with the lowest error, and then those that it is not significantly better than.

    A method that the comparison had ruled out stays out, unless the clicks put it ahead of one of
    the `leaders`.
    """
    order = np.argsort(found.errors, kind="stable").tolist()
    best = order[0]
    in_play = order[: 1 + max(map(order.index, leaders))]
    is_beaten = found.differences[:, best] > found.margins[:, best]
    return [method for method in in_play if not is_beaten[method]]
