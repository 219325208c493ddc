"""Ranking by the pairs' misfit, with intervals that cover the score's own error."""

from collections.abc import Sequence

import numpy as np

from regeval.comparison.calibration import Calibration, Gaps, gaps_between, over_the_image
from regeval.measures.misfit import Fit

# Printed by benchmarks/pair_calibration.py. The errors of many pairs partly cancel.
MANY_PAIRS = Calibration(price=1.15, regional=0.19, trade=0.19)
ONE_PAIR = Calibration(price=1.15, regional=0.41, trade=0.42)

ByPair = Sequence[Sequence[Fit]]  # by method, and then by pair


def calibration_for(n_pairs: int) -> Calibration:
    return ONE_PAIR if n_pairs == 1 else MANY_PAIRS


def joined(fits: ByPair) -> list[Fit]:
    """One for each method, with the pairs in the place of subjects."""
    return [
        Fit(
            np.concatenate([one.log_mismatch for one in own]),
            np.concatenate([one.distortion for one in own]),
            fineness=1.0,
            patches=own[0].patches,
        )
        for own in fits
    ]


def pair_gaps(fits: ByPair, price: float) -> Gaps:
    """No two pairs need show the same anatomy, so each has its own patches."""
    by_pair = [over_the_image(own, price) for own in zip(*fits, strict=True)]
    spreads, shares_ahead = np.moveaxis(np.array(by_pair), 1, 0)
    regional = np.sqrt(np.mean(spreads**2, axis=0))
    gaps = gaps_between(joined(fits), price)
    return gaps._replace(regional=regional, share_ahead=shares_ahead.mean(axis=0))
