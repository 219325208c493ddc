"""Fit the three constants of `regeval.comparison.calibration`, on the design groups.

    python benchmarks/verdict_calibration.py FOLDER

The price of distortion is the one that ranks most as overlap does. The two errors are a probit
fit of whether the method with the lower misfit is wrong by the labels.
"""

import argparse
from pathlib import Path

import numpy as np
from labelled_groups import GROUPS
from scipy import optimize, stats
from verdict_figures import WRONG_BY, by_misfit, tallies
from verdict_scores import Scored, scored

from regeval.comparison.calibration import CALIBRATION, Calibration, gaps_between, own_error

PRICES = np.arange(0.5, 2.51, 0.05)


def _best_price(groups: list[Scored]) -> float:
    """The correlation among all methods and that among the better half count alike."""
    merits = []
    for price in PRICES:
        calibration = Calibration(price, 0, 0)
        parts = [tallies(by_misfit(g.fits["no mask"], calibration), g.overlaps) for g in groups]
        merits.append(np.mean(parts, axis=0)[:, 0].mean())
    # Ranks move in steps, so neighbouring prices are averaged.
    smoothed = np.convolve(merits, np.ones(3) / 3, "valid")
    return float(PRICES[1 + smoothed.argmax()])


def fitted(groups: list[Scored]) -> Calibration:
    price = _best_price(groups)
    all_gaps = [gaps_between(group.fits["no mask"], price) for group in groups]

    def surprise(errors: np.ndarray) -> float:
        total = 0.0
        for group, gaps in zip(groups, all_gaps, strict=True):
            error = np.hypot(own_error(gaps, Calibration(price, *errors)), gaps.by_subjects)
            is_wrong = np.subtract.outer(group.overlaps, group.overlaps) < -WRONG_BY
            z = np.where(is_wrong, gaps.gap, -gaps.gap) / error
            total -= stats.norm.logcdf(z[gaps.gap < 0]).sum()
        return total

    errors = np.abs(optimize.minimize(surprise, [0.3, 0.2], method="Nelder-Mead").x)
    return Calibration(*(round(float(value), 2) for value in (price, *errors)))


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
