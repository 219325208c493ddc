"""The six figures by which a score's verdicts are judged against label overlap."""

import numpy as np
from scipy.stats import spearmanr

from benchmarks.groups.scores import CONFIDENCE, Judged
from regeval.comparison.stats.intervals import Calibration, gaps_between, lower_limits
from regeval.scores.group_misfit import MisfitTerms

WRONG_BY = 0.01  # a declared winner whose overlap is lower by more than this is wrong
WORTH_FINDING = 0.02
COLUMNS = ["rho", "wrong", "power", "rho, better", "wrong, better", "power, better"]


def by_misfit(
    fits: list[MisfitTerms], calibration: Calibration, confidence: float = CONFIDENCE
) -> Judged:
    gaps = gaps_between(fits, calibration.distortion_weight)
    return Judged(gaps.gap[:, 0], lower_limits(gaps, calibration, confidence).T > 0)


def better_half(overlaps: np.ndarray) -> np.ndarray:
    return overlaps >= np.median(overlaps)


def tallies(judged: Judged, overlaps: np.ndarray) -> np.ndarray:
    """For all methods and for the better half: the rank correlation; the wrong and the declared
    winners; the found gaps and those worth finding."""
    rows = []
    for chosen in (np.ones(len(overlaps), bool), better_half(overlaps)):
        beats = judged.beats[np.ix_(chosen, chosen)]
        leads = np.subtract.outer(overlaps[chosen], overlaps[chosen])
        is_wide = leads > WORTH_FINDING
        rho = spearmanr(-judged.scores[chosen], overlaps[chosen]).statistic
        n_wrong = np.sum(beats & (leads < -WRONG_BY))
        rows.append([rho, n_wrong, beats.sum(), np.sum(beats & is_wide), is_wide.sum()])
    return np.array(rows)


def six_figures(parts: list[np.ndarray]) -> list[float]:
    """Of several `tallies`: the mean rank correlations, and the pooled shares in per cent."""
    rho, wrong, declared, found, wide = np.mean(parts, axis=0).T
    with np.errstate(invalid="ignore"):
        return np.transpose([rho, 100 * wrong / declared, 100 * found / wide]).ravel().tolist()
