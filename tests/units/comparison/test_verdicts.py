"""How often a verdict errs, and when two scores are said to disagree."""

import numpy as np
import pytest
import xarray as xr

from regeval import compare
from regeval.comparison.flags import _disagreement


def test_equally_good_methods_rarely_give_a_winner(monkeypatch):
    monkeypatch.setattr("regeval.comparison.stats.intervals.HALF_SAMPLES", 1024)
    monkeypatch.setattr("regeval.comparison.stats.intervals.N_HALVES", 40)
    rng, winners = np.random.default_rng(0), []
    for ratio in [1] * 60 + [1.5] * 5:
        anatomy = rng.normal(size=(12, 8, 8))
        a, b = (
            anatomy + s * rng.lognormal(0, 0.2, (12, 1, 1)) * rng.normal(size=anatomy.shape)
            for s in (1, ratio)
        )
        winners.append(
            compare({"a": a, "b": b}, normalise=False, n_samples=5000, diagnose=False).winner
        )
    assert winners[:60].count("") >= 55
    assert winners[60:].count("a") >= 4


@pytest.mark.parametrize("plain, is_warned_of", [([2, 1, 3, 4], False), ([2, 1, 4, 3], True)])
def test_one_swap_among_four_methods_is_no_disagreement(plain, is_warned_of):
    scores = {"specificity": plain, "misfit": [1, 2, 3, 4], "standing": [1, 1, 2, 4]}
    variables = {name: ("registration", values) for name, values in scores.items()}
    result = xr.Dataset(variables, {"registration": list("abcd")})
    assert bool(_disagreement(result)) == is_warned_of
