"""The rate of false winners, by simulation."""

from itertools import combinations

import numpy as np
import pytest
from scipy import stats

from regeval.clicks.sampling import chances_of, draw, error_rate, estimate_from_clicks, unbeaten


@pytest.mark.parametrize(("n_cases", "skipped"), [(1, 0), (4, 0), (4, 0.4), (20, 0), (500, 0)])
def test_equal_methods_seldom_get_a_winner_in_three_looks_even_with_wild_clicks(n_cases, skipped):
    """Each is far the better on half of the cases, or of the only case."""
    rng = np.random.default_rng(0)
    cases = np.arange(4000) * n_cases // 4000
    half = rng.normal(size=(2, 2000, 2)) * rng.lognormal(0, 1, (2000, 1)) * [[[1]], [[4]]]
    ends = np.concatenate([half, half[::-1]], axis=1)
    disagreement = np.linalg.norm(ends[0] - ends[1], axis=1)
    chances = chances_of(cases, disagreement, rng.uniform(0.3, 1, len(cases)))
    n_winners = 0
    for _ in range(500):
        rows = draw(cases, chances, 180, rng)
        rows = rows[rng.random(180) >= skipped]
        wildness = rng.choice([1, 1000], (len(rows), 1), p=[0.9, 0.1])
        errors = np.linalg.norm(
            ends[:, rows] - wildness * rng.normal(0, 0.7, (len(rows), 2)), axis=-1
        )
        parts = errors, (1 - np.eye(2))[..., None] * disagreement[rows], chances[rows]
        looks = [
            estimate_from_clicks(
                *(one[..., :n] for one in parts), cases[rows[:n], None], n_cases, 0.95, skipped
            )
            for n in len(rows) * np.arange(1, 4) // 3
        ]
        n_winners += any(len(unbeaten(found, [0, 1])) == 1 for found in looks)
    assert 0 < n_winners <= 0.05 * 500


def test_any_three_looks_stay_within_the_allowed_rate_of_error():
    sizes = np.array([10, 20, 30, 40, 50, 60, 75, 90, 120, 180, 300, 600])
    steps = (
        np.random.default_rng(0).normal(size=(400_000, len(sizes))) * np.diff([0, *sizes]) ** 0.5
    )
    limits = stats.norm.isf([error_rate(0.95, size) / 2 for size in sizes])
    errs = np.abs(steps.cumsum(axis=1) / sizes**0.5) > limits
    errs = errs[errs.any(axis=1)]
    worst = max(errs[:, three].any(axis=1).sum() for three in combinations(range(len(sizes)), 3))
    assert 0.045 < worst / len(steps) <= 0.05
