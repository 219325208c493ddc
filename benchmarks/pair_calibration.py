"""Fit the constants of `regeval.measures.misfit.calibration`, on the design sets.

    python benchmarks/pair_calibration.py FOLDER

FOLDER holds what pair_registrations.py made, and verdict_registrations.py's groups TO_A_TEMPLATE.
The fit is that of verdict_calibration.py: once for whole sets, and once for each pair alone.
"""

import argparse
from pathlib import Path

import numpy as np
from labelled_pairs import SETS
from pair_scores import OTHER_CONTRAST, Scored, scored
from verdict_calibration import best_weight, fitted_errors
from verdict_figures import tallies
from verdict_scores import CONFIDENCE, Judged

from regeval.measures.misfit.calibration import (
    MANY_PAIRS,
    ONE_PAIR,
    ByPair,
    Calibration,
    margins,
    pair_gaps,
)

TO_A_TEMPLATE = ("oasis A", "miccai axial A", "hippocampus A", "acdc A")
DESIGN = [*(name for name, own in SETS.items() if not own.held_out), *TO_A_TEMPLATE]

Trial = tuple[ByPair, np.ndarray]  # with each method's truth


def by_misfit(fits: ByPair, calibration: Calibration) -> Judged:
    gaps = pair_gaps(fits, calibration.distortion_weight)
    _, whole = margins(gaps, calibration, len(fits[0]), CONFIDENCE)
    return Judged(gaps.gap[:, 0], gaps.gap < -whole)


def each_pair_alone(own: Scored, region: str) -> list[Trial]:
    by_pair = zip(*own.fits[region], strict=True)
    return [
        ([[one] for one in fits], truth) for fits, truth in zip(by_pair, own.truth.T, strict=True)
    ]


def _calibration(trials: list[Trial], weight: float) -> Calibration:
    return fitted_errors([(pair_gaps(fits, weight), truth) for fits, truth in trials], weight)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    sets = [scored(folder / name) for name in DESIGN]
    regions = [(own, key) for own in sets for key in own.fits if key != OTHER_CONTRAST]
    whole = [(own.fits[key], own.truth.mean(axis=1)) for own, key in regions]

    def merit(weight: float) -> float:
        calibration = Calibration(weight, 0, 0)
        return np.mean([tallies(by_misfit(fits, calibration), t)[:, 0] for fits, t in whole])

    weight = best_weight(merit)
    alone = [trial for own, key in regions for trial in each_pair_alone(own, key)]
    found = _calibration(whole, weight), _calibration(alone, weight)
    print(f"many pairs: {found[0]}\none pair: {found[1]}")
    if found != (MANY_PAIRS, ONE_PAIR):
        raise SystemExit(f"The package has {MANY_PAIRS} and {ONE_PAIR}.")


if __name__ == "__main__":
    main()
