"""Fit the three constants of `regeval.comparison.calibration`, on the design groups.

    python benchmarks/verdict_calibration.py FOLDER

The price of distortion is the one that ranks most as overlap does. The two errors are a probit
fit of whether the method with the lower misfit is wrong by the labels.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np
from labelled_groups import GROUPS
from scipy import optimize, stats
from verdict_figures import WRONG_BY, by_misfit, tallies
from verdict_scores import Scored, scored

from regeval.comparison.calibration import CALIBRATION, Calibration, Gaps, gaps_between, own_error

PRICES = np.arange(0.5, 2.51, 0.05)


def best_price(merit: Callable[[float], float]) -> float:
    # Ranks move in steps, so neighbouring prices are averaged.
    smoothed = np.convolve(list(map(merit, PRICES)), np.ones(3) / 3, "valid")
    return float(PRICES[1 + smoothed.argmax()])


def fitted_errors(trials: list[tuple[Gaps, np.ndarray]], price: float) -> Calibration:
    """From the gaps between methods, and each method's overlap."""

    def surprise(errors: np.ndarray) -> float:
        total = 0.0
        for gaps, overlaps in trials:
            by_subjects = np.nan_to_num(gaps.by_subjects)
            error = np.hypot(own_error(gaps, Calibration(price, *errors)), by_subjects)
            is_wrong = np.subtract.outer(overlaps, overlaps) < -WRONG_BY
            z = np.where(is_wrong, gaps.gap, -gaps.gap) / error
            total -= stats.norm.logcdf(z[gaps.gap < 0]).sum()
        return total

    errors = np.abs(optimize.minimize(surprise, [0.3, 0.2], method="Nelder-Mead").x)
    return Calibration(*(round(float(value), 2) for value in (price, *errors)))


def fitted(groups: list[Scored]) -> Calibration:
    def merit(price: float) -> float:
        """The correlation among all methods and that among the better half count alike."""
        calibration = Calibration(price, 0, 0)
        parts = [tallies(by_misfit(g.fits["no mask"], calibration), g.overlaps) for g in groups]
        return np.mean(parts, axis=0)[:, 0].mean()

    price = best_price(merit)
    return fitted_errors(
        [(gaps_between(g.fits["no mask"], price), g.overlaps) for g in groups], price
    )


def calibration_without(anatomy: str | None, folder: Path) -> Calibration:
    names = [name for name, own in GROUPS.items() if not own.held_out and own.anatomy != anatomy]
    return fitted([scored(folder / name) for name in names])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    for anatomy in dict.fromkeys(group.anatomy for group in GROUPS.values()):
        print(f"without {anatomy}: {calibration_without(anatomy, folder)}")
    calibration = calibration_without(None, folder)
    print(f"all anatomies: {calibration}")
    if calibration != CALIBRATION:
        raise SystemExit(f"The package has {CALIBRATION}.")


if __name__ == "__main__":
    main()
