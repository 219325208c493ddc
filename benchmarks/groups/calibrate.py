"""Fit the three constants of misfit, on the design groups.

The weight of distortion is the one that ranks most as overlap does. The two errors are a probit
fit of whether the method with the lower misfit is wrong by the labels.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import optimize, stats

from benchmarks.groups.figures import WRONG_BY, by_misfit, tallies
from benchmarks.groups.scores import Scored, scored
from benchmarks.shared.experiments import check_constants
from benchmarks.shared.groups import GROUPS
from benchmarks.shared.settings import sized
from regeval.comparison.stats.intervals import (
    OF_A_GROUP,
    Calibration,
    Gaps,
    gaps_between,
    score_error,
)
from regeval.comparison.stats.limits import standard_error

WEIGHTS = np.arange(0.5, 2.51, sized(0.05, tiny=0.5))
# A tiny run stops the fit early, since its constants mean nothing.
FIT_OPTIONS = sized({}, tiny={"maxiter": 5})


def best_weight(merit: Callable[[float], float]) -> float:
    # Ranks move in steps, so neighbouring weights are averaged.
    smoothed = np.convolve(list(map(merit, WEIGHTS)), np.ones(3) / 3, "valid")
    return float(WEIGHTS[1 + smoothed.argmax()])


def fitted_errors(trials: list[tuple[Gaps, np.ndarray]], weight: float) -> Calibration:
    """From the gaps between methods, and each method's overlap."""

    def surprise(errors: np.ndarray) -> float:
        total = 0.0
        for gaps, overlaps in trials:
            by_cases = np.nan_to_num(standard_error(gaps.by_case))
            error = np.hypot(score_error(gaps, Calibration(weight, *errors)), by_cases)
            is_wrong = np.subtract.outer(overlaps, overlaps) < -WRONG_BY
            z = np.where(is_wrong, gaps.gap, -gaps.gap) / error
            total -= stats.norm.logcdf(z[gaps.gap < 0]).sum()
        return total

    fit = optimize.minimize(surprise, [0.3, 0.2], method="Nelder-Mead", options=FIT_OPTIONS)
    errors = np.abs(fit.x)
    return Calibration(*(round(float(value), 2) for value in (weight, *errors)))


def fitted(groups: list[Scored]) -> Calibration:
    def merit(weight: float) -> float:
        """The correlation among all methods and that among the better half count alike."""
        calibration = Calibration(weight, 0, 0)
        parts = [tallies(by_misfit(g.fits["no mask"], calibration), g.overlaps) for g in groups]
        return np.mean(parts, axis=0)[:, 0].mean()

    weight = best_weight(merit)
    return fitted_errors(
        [(gaps_between(g.fits["no mask"], weight), g.overlaps) for g in groups],
        weight,
    )


def calibration_without(anatomy: str | None, folder: Path) -> Calibration:
    names = [name for name, own in GROUPS.items() if not own.held_out and own.anatomy != anatomy]
    return fitted([scored(folder / name) for name in names])


def run(options: argparse.Namespace) -> None:
    folder = options.folder
    for anatomy in dict.fromkeys(group.anatomy for group in GROUPS.values()):
        print(f"without {anatomy}: {calibration_without(anatomy, folder)}")
    calibration = calibration_without(None, folder)
    print(f"all anatomies: {calibration}")
    check_constants(calibration, OF_A_GROUP)
