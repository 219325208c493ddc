"""Getting worse never raises a method's rank, and equal methods seldom get a winner."""

import numpy as np
import pytest
from scipy import stats

from regeval.comparison.registry import MEASURES
from regeval.comparison.stats import truth
from regeval.comparison.stats.intervals import OF_A_GROUP, OF_PAIRS, Gaps, misfit_intervals
from regeval.comparison.stats.limits import capped_limit, student_margin

BY_NAME = {measure.name: measure for measure in MEASURES}


def ranks_by_truth(name, costs):
    measure = BY_NAME[name]
    values = 1 - costs / 10 if measure.higher_is_better else costs
    variables = truth._by_jackknife(measure, truth._with_each_left_out(values), 0.95)
    lows, highs = (variables[f"{name}_difference_{end}"][1] for end in ("low", "high"))
    ranks = variables[f"{name}_standing"][1]
    is_behind = highs < 0 if measure.higher_is_better else lows > 0
    assert np.array_equal(ranks, 1 + is_behind.sum(axis=1))
    return ranks


def ranks_by_score(calibration, costs):
    """A case's gap is half distortion, and varies over the image by a third of itself."""
    by_case = (costs[:, None] - costs) / 3
    gap = by_case.mean(axis=-1)
    regional = np.sqrt((by_case**2).mean(axis=-1)) / 3 * bool(calibration.distortion_weight)
    gaps = Gaps(gap, by_case, regional, gap / 2, 0 * gap, 0 * gap)
    return misfit_intervals(gaps, calibration, 0.95)["standing"][1]


def with_failures(costs, rng):
    """The first method does worse in one or two cases."""
    worse = costs.copy()
    fails = rng.permutation(costs.shape[1])[: rng.integers(1, 3)]
    worse[0, fails] += 10 ** rng.uniform(-1, 2, len(fails))
    return worse


@pytest.mark.parametrize("name", ["mean_dice", "mean_landmark_error"])
def test_getting_worse_never_raises_a_rank_by_the_truth(name):
    rng = np.random.default_rng(0)
    n_behind = 0
    for _ in range(60):
        n_cases = rng.choice([2, 3, 4, 6, 8, 20])
        costs = rng.uniform(0, 2, (4, 1)) + rng.normal(0, 10 ** rng.uniform(-2, 0), (4, n_cases))
        before = ranks_by_truth(name, costs)[0]
        assert ranks_by_truth(name, with_failures(costs, rng))[0] >= before
        n_behind += before > 1
    assert n_behind > 20


@pytest.mark.parametrize("calibration", [OF_A_GROUP, *(both[1] for both in OF_PAIRS.values())])
def test_a_method_that_is_steadily_behind_by_the_score_stays_so(calibration):
    rng = np.random.default_rng(0)
    for _ in range(60):
        costs = np.zeros((2, rng.choice([4, 6, 8, 20])))
        costs[0] = rng.uniform(0.6, 2) * rng.uniform(1, 1.5, costs.shape[1])
        assert ranks_by_score(calibration, costs)[0] == 2
        assert ranks_by_score(calibration, with_failures(costs, rng))[0] == 2


def test_the_best_cap_is_found():
    gaps = np.random.default_rng(0).lognormal(size=(5, 9))
    caps = np.linspace(gaps.min(axis=1), gaps.max(axis=1), 5000)
    capped = np.minimum(gaps, caps[..., None])
    lows, _ = stats.t.interval(0.95, 8, capped.mean(axis=-1), stats.sem(capped, axis=-1) + 1e-12)
    found = capped_limit(gaps, lambda some: student_margin(some, 0.95))
    assert found == pytest.approx(lows.max(axis=0), abs=1e-3)


@pytest.mark.parametrize("n_cases", [2, 3, 4, 5, 6, 8, 15, 50])
def test_equal_methods_seldom_get_a_winner(n_cases):
    """With the usual spread, which is three times the least."""
    gaps = np.random.default_rng(0).normal(0, 3, (4000, n_cases))
    lows = capped_limit(gaps, lambda some: student_margin(some, 0.95, least_spread=1))
    assert 2 * (lows > 0).mean() < 0.075
