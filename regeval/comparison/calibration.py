"""Ranking by misfit, with intervals that cover the score's own error as well as the subjects'.

Labels would weigh the parts of the image, and a match against its distortion, in ways that misfit
cannot know. So a gap is in doubt as far as it varies over the image, or rests on that trade.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from regeval.comparison.intervals import interval_variables, percent_variable
from regeval.comparison.ranking import DIM, ranks
from regeval.errors import InputError, check_positive
from regeval.measures.misfit import Fit

LEAST_ERROR = 0.01  # so that methods that hardly differ tie, however steadily they do
LEAST_WEIGHT = 1e-6  # of a patch that has a say


class Calibration(NamedTuple):
    """The price of distortion, and the own error for a unit of `regional` spread and of `trade`."""

    price: float
    regional: float
    trade: float


# Printed by benchmarks/verdict_calibration.py.
CALIBRATION = Calibration(price=1.1, regional=0.52, trade=0.21)


class Gaps(NamedTuple):
    """Arrays (methods, against), on the scale of log misfit."""

    gap: np.ndarray
    by_subjects: np.ndarray  # a standard error
    regional: np.ndarray  # the gap's spread over the patches of the image
    trade: np.ndarray  # the part of the gap that is the price of distortion
    blur: np.ndarray  # the part that makes up for blurrier originals
    share_ahead: np.ndarray  # of the image, where the method fits better than the other


def _blur_handicaps(fits: Sequence[Fit]) -> np.ndarray:
    """Mismatch falls with the originals' fineness, so blurrier ones than the rest get it back."""
    logs = np.log([max(own.fineness, np.finfo(float).tiny) for own in fits])
    return logs.max() - logs


def subject_log_misfits(fits: Sequence[Fit], price: float) -> np.ndarray:
    """(methods, subjects). A row's mean is the log misfit, and its spread gives the error."""
    distortions = np.array([own.distortion for own in fits])
    log_mismatches = np.array([own.log_mismatch for own in fits])
    return log_mismatches + _blur_handicaps(fits)[:, None] + price * distortions


def _standard_error(values: np.ndarray) -> np.ndarray:
    if values.shape[-1] == 1:
        return np.full(values.shape[:-1], np.nan)
    return values.std(axis=-1, ddof=1) / np.sqrt(values.shape[-1])


def over_the_image(fits: Sequence[Fit], price: float) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's `regional` and `share_ahead`."""
    patches = np.array([own.patches.reshape(3, -1) for own in fits])
    weights, log_mismatches, distortions = np.moveaxis(patches, 1, 0)
    sizes = np.maximum(weights, LEAST_WEIGHT)
    local = (log_mismatches + price * distortions) / sizes
    gaps = local[:, None] - local
    shares = np.minimum(sizes[:, None], sizes)
    shares /= shares.sum(axis=-1, keepdims=True)
    mean = (shares * gaps).sum(axis=-1, keepdims=True)
    spread = np.sqrt((shares * (gaps - mean) ** 2).sum(axis=-1))
    return spread, (shares * (gaps < 0)).sum(axis=-1)


def gaps_between(fits: Sequence[Fit], price: float) -> Gaps:
    by_subject = subject_log_misfits(fits, price)
    paired = by_subject[:, None] - by_subject
    charges = price * np.array([own.distortion.mean() for own in fits])
    handicaps = _blur_handicaps(fits)
    regional, share_ahead = over_the_image(fits, price)
    return Gaps(
        gap=paired.mean(axis=-1),
        by_subjects=_standard_error(paired),
        regional=regional,
        trade=np.subtract.outer(charges, charges),
        blur=np.subtract.outer(handicaps, handicaps),
        share_ahead=share_ahead,
    )


def own_error(gaps: Gaps, calibration: Calibration) -> np.ndarray:
    fitted = np.hypot(calibration.regional * gaps.regional, calibration.trade * gaps.trade)
    return np.hypot(fitted, LEAST_ERROR)


def margins(
    gaps: Gaps, calibration: Calibration, n_subjects: int, confidence: float
) -> tuple[np.ndarray, np.ndarray]:
    """Half of each interval's width: for the choice of subjects alone, and in all."""
    for_subjects = np.zeros_like(gaps.gap)  # the verdict on one pair is about that pair alone
    if n_subjects > 1:
        for_subjects = stats.t.ppf((1 + confidence) / 2, n_subjects - 1) * gaps.by_subjects
    # The own error is fitted to how often a leader is wrong, which is a question of one side.
    for_the_score = max(stats.norm.ppf(confidence), 0) * own_error(gaps, calibration)
    whole = np.hypot(for_subjects, for_the_score) + np.abs(gaps.blur)
    np.fill_diagonal(whole, 0)
    return for_subjects, whole


def check_confidence(confidence: float) -> None:
    if check_positive("confidence", confidence) >= 1:
        raise InputError(f"confidence must be below 1, as in 0.95, not {confidence}")


def _log_mismatches(fits: Sequence[Fit]) -> np.ndarray:
    return subject_log_misfits(fits, price=0)


def ranking_variables(
    fits: Sequence[Fit], gaps: Gaps, calibration: Calibration, confidence: float
) -> dict[str, Any]:
    """Those that groups and pairs have alike."""
    by_subject = subject_log_misfits(fits, calibration.price)
    logs = by_subject.mean(axis=1)
    values = np.exp(logs)
    # On a log scale, since one absurd method would make the rest look alike.
    order, relative = ranks(logs, higher_is_better=False)
    for_subjects, whole = margins(gaps, calibration, by_subject.shape[1], confidence)
    return {
        "misfit": (DIM, values),
        "misfit_stderr": (DIM, values * _standard_error(by_subject)),
        "misfit_rank": (DIM, order),
        "misfit_relative_rank": (DIM, relative),
        "mismatch": (DIM, np.exp(_log_mismatches(fits).mean(axis=1))),
        "distortion": (DIM, [own.distortion.mean() for own in fits]),
        **interval_variables(gaps.gap, whole),
        "subject_margin": percent_variable(for_subjects),
        "share_ahead": ((DIM, "against"), gaps.share_ahead),
    }


def misfit_variables(fits: Sequence[Fit], confidence: float) -> dict[str, Any]:
    gaps = gaps_between(fits, CALIBRATION.price)
    variables = ranking_variables(fits, gaps, CALIBRATION, confidence)
    return variables | {
        "misfit_subject_stderr": variables["misfit_stderr"],
        "fineness": (DIM, [own.fineness for own in fits]),
        "subject_mismatch": ((DIM, "subject"), np.exp(_log_mismatches(fits))),
    }
