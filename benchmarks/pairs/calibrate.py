"""Fit the constants of the scores that rank pairs, on the design sets.

The discrepancy's weights are those that rank most as the truth does, without a mask. The errors are
fitted as those of groups are: once for each pair alone, and once for whole sets.
"""

import argparse
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from benchmarks.groups.calibrate import fitted_errors
from benchmarks.groups.figures import tallies
from benchmarks.groups.scores import CONFIDENCE, Judged
from benchmarks.pairs.scores import AS_WARPED, DESIGN, WITH_FIELDS, Scored, scored
from benchmarks.shared.experiments import check_constants
from benchmarks.shared.settings import sized
from regeval.comparison.stats.intervals import (
    OF_PAIRS,
    Calibration,
    TermsByPair,
    case_log_misfits,
    joined_pairs,
    lower_limits,
    pair_gaps,
)
from regeval.scores.pair_scorer import PAIR_DISTORTION_WEIGHT, WEIGHTS, Weights

TRIED = sized(
    Weights(np.arange(0, 1.25, 0.2), np.arange(1, 4.1, 0.5)), tiny=Weights([0.2, 0.6], [2, 3])
)

Trial = tuple[TermsByPair, np.ndarray]  # with the truth (methods, pairs)


class Constants(NamedTuple):
    weights: Weights
    calibrations: dict[str, tuple[Calibration, Calibration]]


def judged_by(terms: TermsByPair, calibration: Calibration) -> Judged:
    gaps = pair_gaps(terms, calibration.distortion_weight)
    return Judged(gaps.gap[:, 0], lower_limits(gaps, calibration, CONFIDENCE).T > 0)


def with_fields(one: Scored, region: str, weights: Weights) -> Trial:
    cases = one.cases[region]
    return [[case.misregistration.terms(weights) for case in pairs] for pairs in cases], one.truth


def as_warped(one: Scored) -> Trial:
    terms = [[case.misalignment for case in pairs] for pairs in one.warped[: len(AS_WARPED)]]
    return terms, one.truth[list(map(WITH_FIELDS.index, AS_WARPED)), : len(terms[0])]


def each_pair_alone(terms: TermsByPair, truth: np.ndarray) -> list[Trial]:
    return [([[pairs[i]] for pairs in terms], truth[:, [i]]) for i in range(truth.shape[1])]


def _merits(one: Scored) -> np.ndarray:
    """For all the weights `TRIED`. All methods and the better half count alike."""

    def means(weights: Weights) -> np.ndarray:
        terms, _ = with_fields(one, "no mask", weights)
        return case_log_misfits(joined_pairs(terms), PAIR_DISTORTION_WEIGHT).mean(axis=1)

    base = means(Weights(0, 0))
    slopes = np.array([means(Weights(*unit)) - base for unit in np.eye(2)])
    ties = np.zeros((len(base), len(base)), bool)
    truth = one.truth.mean(axis=1)
    merits = [tallies(Judged(base + at @ slopes, ties), truth)[:, 0] for at in product(*TRIED)]
    return np.mean(merits, axis=1).reshape(list(map(len, TRIED)))


def _errors(trials: list[Trial], weight: float) -> tuple[Calibration, Calibration]:
    def fit(chosen: list[Trial]) -> Calibration:
        # Without the last, which is lost: whether it or the shuffle is worse says nothing.
        gaps = [(pair_gaps(terms[:-1], weight), truth[:-1].mean(axis=1)) for terms, truth in chosen]
        found = fitted_errors(gaps, weight)
        return found if weight else found._replace(distortion_gap=0)

    return fit([one for trial in trials for one in each_pair_alone(*trial)]), fit(trials)


def fitted(sets: Sequence[Scored]) -> Constants:
    # Ranks move in steps, so neighbouring weights are averaged.
    merits = ndimage.uniform_filter(np.mean(list(map(_merits, sets)), axis=0), 3, mode="nearest")
    best = zip(TRIED, np.unravel_index(merits.argmax(), merits.shape), strict=True)
    weights = Weights(*(round(float(values[index]), 2) for values, index in best))
    trials = [with_fields(one, region, weights) for one in sets for region in one.cases]
    of_warped = _errors([as_warped(one) for one in sets if one.warped], 0)
    calibrations = {
        "misregistration": _errors(trials, PAIR_DISTORTION_WEIGHT),
        "misalignment": tuple(
            found._replace(least_error=shipped.least_error)  # which is chosen, and not fitted
            for found, shipped in zip(of_warped, OF_PAIRS["misalignment"], strict=True)
        ),
    }
    return Constants(weights, calibrations)


def run(options: argparse.Namespace) -> None:
    found = fitted(list(scored(options.folder, DESIGN).values()))
    print(found)
    check_constants(found, (WEIGHTS, OF_PAIRS))
