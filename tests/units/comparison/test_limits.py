"""Getting worse never raises a method's rank, and equal methods seldom get a winner."""

import numpy as np
import pytest
from scipy import stats

from regeval.comparison.registry import MEASURES
from regeval.comparison.stats import truth
from regeval.comparison.stats.intervals import (
    OF_A_GROUP,
    OF_PAIRS,
    Replicates,
    gaps_between,
    misfit_intervals,
    pair_gaps,
    paired_intervals,
    random_halves,
)
from regeval.comparison.stats.limits import capped_limit, student_margin
from regeval.core.neighbours import Estimate
from regeval.scores.group_misfit import MisfitTerms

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
    """`costs` (methods, cases, 2, patches) are of mismatch and of distortion."""
    shares = np.full(costs.shape[-1], 1 / costs.shape[-1])

    def patches(cost):
        return np.array([shares, *(shares * cost)])

    if calibration is OF_A_GROUP:
        terms = [MisfitTerms(*own.mean(axis=-1).T, 1.0, patches(own.mean(axis=0))) for own in costs]
        gaps = gaps_between(terms, calibration.distortion_weight)
    else:
        terms = [[MisfitTerms.of_pair(patches(case), 0) for case in own] for own in costs]
        gaps = pair_gaps(terms, calibration.distortion_weight)
    return misfit_intervals(gaps, calibration, 0.95)["standing"][1]


def ranks_by_specificity(costs):
    """A half's log score is the mean of its subjects' costs."""
    n_subjects = costs.shape[1]
    halves = random_halves(np.zeros(n_subjects, int), list(map(str, range(n_subjects))), 0)
    has_subject = np.array([np.isin(range(n_subjects), half) for half in halves])
    replicates = Replicates(costs[:, halves].mean(axis=-1), has_subject)
    estimates = [Estimate(value, value / 500, ()) for value in np.exp(costs.mean(axis=1))]
    return paired_intervals(estimates, replicates, 0.95)["standing"][1]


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


@pytest.mark.parametrize(
    "calibration", [OF_A_GROUP, *(one for both in OF_PAIRS.values() for one in both)]
)
def test_getting_worse_never_raises_a_rank_by_the_score(calibration):
    """In whole cases or in a few places, and by mismatch or by distortion."""
    rng = np.random.default_rng(0)
    n_behind = 0
    for _ in range(60):
        shape = 3, rng.choice([1, 2, 4, 6, 20][calibration is OF_A_GROUP :]), 2, 9
        levels = rng.uniform(0, 0.2 + 6 * calibration.least_error, (3, 1, 1, 1))
        costs = levels + rng.normal(0, 10 ** rng.uniform(-2, -0.5), shape)
        if not calibration.distortion_weight:  # a narrow gap that is even is the exception
            costs += rng.normal(0, 0.2, shape)
        before = ranks_by_score(calibration, costs)[0]
        fails = (rng.random((shape[1], 2, 1)) < 0.3) & (
            rng.random(shape[1:]) < rng.choice([0.2, 1])
        )
        costs[0] += fails * 10 ** rng.uniform(-1, 2)
        assert ranks_by_score(calibration, costs)[0] >= before
        n_behind += before > 1
    assert 10 < n_behind < 50


def test_getting_worse_never_raises_a_rank_by_specificity():
    rng = np.random.default_rng(0)
    n_behind = 0
    for _ in range(60):
        noise = rng.normal(0, 10 ** rng.uniform(-2, -0.5), (3, rng.choice([4, 6, 8, 20])))
        costs = rng.uniform(0, 0.5, (3, 1)) + noise
        before = ranks_by_specificity(costs)[0]
        assert ranks_by_specificity(with_failures(costs, rng))[0] >= before
        n_behind += before > 1
    assert 10 < n_behind < 50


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
