"""Intervals for the label-free scores: would other cases give the same winner?

For specificity, every method is scored on the same random halves of the group. A bootstrap would
not do: it repeats subjects, and a repeated subject is its own nearest neighbour. Specificity grows
with the group's size, so the halves are compared on a log scale, where that factor drops out.

Labels would weigh the parts of the image, and a match against its distortion, in ways that misfit
cannot know. So a gap is in doubt as far as it varies over the image, or rests on distortion.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from regeval.comparison.stats.limits import (
    LEAST_LOG_SCORE_SPREAD,
    agreeing_limit,
    capped_floor,
    capped_limit,
    student_margin,
)
from regeval.comparison.stats.ranking import DIM
from regeval.core.neighbours import Estimate, Settings
from regeval.engine.tasks import compute, task
from regeval.models.mixture import mixture_estimate
from regeval.scores.group_misfit import MisfitTerms
from regeval.scores.pair_scorer import PAIR_DISTORTION_WEIGHT

N_HALVES = 120
HALF_SAMPLES = 4096
# Capped gaps spread less. With these factors, equal methods get no more winners than without caps.
FOR_CAPPED_HALVES = 2
FOR_CAPPED_CASES = 1.3
TINY = 1e-300

LEAST_ERROR = 0.01  # so that methods that hardly differ tie, however steadily they do
# In log score. On echo, `fluid` led methods of better overlap by this much even without its aid.
OWN_HANDICAP = 0.25
LEAST_WEIGHT = 1e-6  # of a patch that has a say

TermsByPair = Sequence[Sequence[MisfitTerms]]  # by method, and then by pair


def random_halves(members: np.ndarray, names: Sequence[str], seed: int) -> list[np.ndarray]:
    """Half of each component, and at least two. The draw follows the names, not their order."""
    rng = np.random.default_rng([seed, 1])
    by_name = np.argsort(names)
    groups = [
        by_name[members[by_name] == component] for component in dict.fromkeys(members[by_name])
    ]

    def half_of(group: np.ndarray) -> np.ndarray:
        return rng.permutation(group)[: max(math.ceil(len(group) / 2), 2)]

    return [np.concatenate([half_of(group) for group in groups]) for _ in range(N_HALVES)]


def _log_scores(
    *, products: np.ndarray, members: np.ndarray, halves: list[np.ndarray], settings: Settings
) -> np.ndarray:
    estimates = [mixture_estimate(products[np.ix_(h, h)], members[h], settings) for h in halves]
    return np.log([max(estimate.value, TINY) for estimate in estimates])


class Replicates(NamedTuple):
    """Log scores (methods, halves), and whether each half has each subject."""

    logs: np.ndarray
    has_subject: np.ndarray

    def variance(self, logs: np.ndarray) -> np.ndarray:
        """Of the whole group's value, from values (..., halves) on some of the halves."""
        n_subjects = self.has_subject.shape[1]
        n_kept = self.has_subject[0].sum()
        scaling = n_kept / max(n_subjects - n_kept, 1) * n_subjects / (n_subjects - 1)
        return scaling * logs.var(axis=-1, ddof=1)


def subject_replicates(
    products: Sequence[np.ndarray], members: np.ndarray, names: Sequence[str], settings: Settings
) -> Replicates:
    halves = random_halves(members, names, settings.seed)
    has_subject = np.array([np.isin(range(len(members)), half) for half in halves])
    n_kept = len(halves[0])
    if has_subject.all():
        return Replicates(np.full((len(products), len(halves)), np.nan), has_subject)
    on_halves = replace(settings, n_samples=HALF_SAMPLES, k=min(settings.k, n_kept))
    tasks = [
        task(_log_scores, products=matrix, members=members, halves=halves, settings=on_halves)
        for matrix in products
    ]
    return Replicates(np.array(compute(tasks, "Resampling subjects")), has_subject)


def _percent_variable(logs: np.ndarray) -> tuple[Any, ...]:
    with np.errstate(over="ignore"):
        return (DIM, "against"), 100 * np.expm1(logs)


def _interval_variables(gaps: np.ndarray, lows: np.ndarray) -> dict[str, Any]:
    """From the gaps between log scores, and their lower limits.

    `standing` is one more than the number of significantly better methods, so ties share it.
    """
    return {
        "difference": _percent_variable(gaps),
        "difference_low": _percent_variable(lows),
        "difference_high": _percent_variable(0 - lows.T),
        "standing": (DIM, 1 + (lows > 0).sum(axis=1)),
    }


def paired_intervals(
    estimates: Sequence[Estimate], replicates: Replicates, confidence: float
) -> dict[str, Any]:
    """Each method's score relative to each other's, with intervals that hold for all pairs.

    Whether a method is behind is decided with the halves that count most against it capped.
    """
    values = np.array([max(estimate.value, TINY) for estimate in estimates])
    relative_errors = np.array([estimate.stderr for estimate in estimates]) / values
    gaps = np.subtract.outer(np.log(values), np.log(values))
    by_half = replicates.logs[:, None] - replicates.logs
    by_sampling = np.add.outer(relative_errors**2, relative_errors**2)
    np.fill_diagonal(by_sampling, 0)
    n_subjects = replicates.has_subject.shape[1]
    n_pairs = max(math.comb(len(values), 2), 1)
    quantile = stdtrit(n_subjects - 1, 1 - (1 - confidence) / (2 * n_pairs))
    lows = gaps - quantile * np.sqrt(replicates.variance(by_half) + by_sampling)
    least_variance = by_sampling + LEAST_LOG_SCORE_SPREAD**2 / n_subjects

    def margin_of(capped: np.ndarray) -> np.ndarray:
        variance = FOR_CAPPED_HALVES**2 * replicates.variance(capped)
        return quantile * np.sqrt(variance + least_variance)

    deciding = np.minimum(capped_limit(by_half, margin_of), gaps)
    return _interval_variables(gaps, agreeing_limit(lows, deciding))


class Calibration(NamedTuple):
    """The weight of distortion, and the score's error for a unit of each of these two gaps.

    A gap within the `least_error` makes no winner, unless it is even over the image.
    """

    distortion_weight: float
    regional: float
    distortion_gap: float
    least_error: float = LEAST_ERROR


# Printed by `python -m benchmarks groups --steps calibrate`.
OF_A_GROUP = Calibration(distortion_weight=1.1, regional=0.52, distortion_gap=0.21)
# Printed by `python -m benchmarks pairs --steps calibrate`: for one pair, and for many,
# whose errors partly cancel.
OF_PAIRS = {
    "misregistration": (
        Calibration(PAIR_DISTORTION_WEIGHT, regional=0.6, distortion_gap=0.44),
        Calibration(PAIR_DISTORTION_WEIGHT, regional=0.22, distortion_gap=0.41),
    ),
    # An over-fitted image looks better everywhere, so only a wide gap tells.
    "misalignment": (
        Calibration(0, regional=5.34, distortion_gap=0, least_error=0.6),
        Calibration(0, regional=3.32, distortion_gap=0, least_error=0.45),
    ),
}


class Gaps(NamedTuple):
    """Arrays (methods, against), on the scale of log misfit, and the `terms` that they are of.

    A method that `is_own` must lead by more, and by the `unaided` terms too.
    """

    terms: TermsByPair
    gap: np.ndarray
    by_case: np.ndarray  # along the cases too
    regional: np.ndarray  # the gap's spread over the patches of the image
    distortion_gap: np.ndarray  # the part of the gap that is due to distortion
    blur: np.ndarray  # the part that makes up for blurrier originals
    share_ahead: np.ndarray  # of the image, where the method fits better than the other
    is_own: np.ndarray | bool = False
    unaided: TermsByPair = ()


def _blur_handicaps(methods: Sequence[MisfitTerms]) -> np.ndarray:
    """Mismatch falls with the originals' fineness, so blurrier ones than the rest get it back.

    There is a column for each pair, or one for a whole group.
    """
    fineness = [np.atleast_1d(terms.fineness) for terms in methods]
    logs = np.log(np.maximum(fineness, np.finfo(float).tiny))
    return logs.max(axis=0) - logs


def case_log_misfits(methods: Sequence[MisfitTerms], distortion_weight: float) -> np.ndarray:
    """(methods, cases). A row's mean is the log misfit, and its spread gives the error."""
    distortions = np.array([terms.distortion for terms in methods])
    log_mismatches = np.array([terms.log_mismatch for terms in methods])
    return log_mismatches + _blur_handicaps(methods) + distortion_weight * distortions


def _patch_gaps(
    methods: Sequence[MisfitTerms], distortion_weight: float
) -> tuple[np.ndarray, np.ndarray]:
    """(methods, against, patches): the gap in each patch, and its share of the image."""
    patches = np.array([terms.patches.reshape(3, -1) for terms in methods])
    weights, log_mismatches, distortions = np.moveaxis(patches, 1, 0)
    sizes = np.maximum(weights, LEAST_WEIGHT)
    local = (log_mismatches + distortion_weight * distortions) / sizes
    shares = np.minimum(sizes[:, None], sizes)
    return local[:, None] - local, shares / shares.sum(axis=-1, keepdims=True)


def _over_the_image(
    methods: Sequence[MisfitTerms], distortion_weight: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's `regional` and `share_ahead`."""
    gaps, shares = _patch_gaps(methods, distortion_weight)
    mean = (shares * gaps).sum(axis=-1, keepdims=True)
    spread = np.sqrt((shares * (gaps - mean) ** 2).sum(axis=-1))
    return spread, (shares * (gaps < 0)).sum(axis=-1)


def gaps_between(methods: Sequence[MisfitTerms], distortion_weight: float) -> Gaps:
    by_case = case_log_misfits(methods, distortion_weight)
    paired = by_case[:, None] - by_case
    charges = distortion_weight * np.array([terms.distortion.mean() for terms in methods])
    handicaps = _blur_handicaps(methods).mean(axis=1)
    regional, share_ahead = _over_the_image(methods, distortion_weight)
    return Gaps(
        terms=[[terms] for terms in methods],
        gap=paired.mean(axis=-1),
        by_case=paired,
        regional=regional,
        distortion_gap=np.subtract.outer(charges, charges),
        blur=np.subtract.outer(handicaps, handicaps),
        share_ahead=share_ahead,
    )


def joined_pairs(methods: TermsByPair) -> list[MisfitTerms]:
    """One for each method, with the pairs in the place of subjects."""
    return [
        MisfitTerms(
            np.concatenate([terms.log_mismatch for terms in pairs]),
            np.concatenate([terms.distortion for terms in pairs]),
            fineness=np.hstack([terms.fineness for terms in pairs]),
            patches=pairs[0].patches,
        )
        for pairs in methods
    ]


def pair_gaps(methods: TermsByPair, distortion_weight: float) -> Gaps:
    """No two pairs need show the same anatomy, so each has its own patches."""
    by_pair = [_over_the_image(pair, distortion_weight) for pair in zip(*methods, strict=True)]
    spreads, shares_ahead = np.moveaxis(np.array(by_pair), 1, 0)
    regional = np.sqrt(np.mean(spreads**2, axis=0))
    gaps = gaps_between(joined_pairs(methods), distortion_weight)
    return gaps._replace(terms=methods, regional=regional, share_ahead=shares_ahead.mean(axis=0))


def score_error(gaps: Gaps, calibration: Calibration) -> np.ndarray:
    fitted = np.hypot(
        calibration.regional * gaps.regional, calibration.distortion_gap * gaps.distortion_gap
    )
    return np.hypot(fitted, LEAST_ERROR)


def _one_sided(confidence: float) -> float:
    """The score's error is fitted to how often a leader is wrong, a question of one side."""
    return max(ndtri(confidence), 0)


def _deciding_limits(
    methods: TermsByPair, calibration: Calibration, confidence: float
) -> np.ndarray:
    """The least of several limits, none of which falls when a method does worse anywhere.

    They are over the cases and over the image, each with less weight on distortion and with more.
    """

    def margin_of(capped: np.ndarray) -> np.ndarray:
        return student_margin(FOR_CAPPED_CASES * capped, confidence, LEAST_LOG_SCORE_SPREAD)

    n_deviations = _one_sided(confidence) * calibration.regional
    doubt = calibration.distortion_weight * calibration.distortion_gap
    limits = []
    for weight in {calibration.distortion_weight - doubt, calibration.distortion_weight + doubt}:
        logs = case_log_misfits(joined_pairs(methods), weight)
        by_case = logs[:, None] - logs
        over_cases = capped_limit(by_case, margin_of) if logs.shape[1] > 1 else by_case[..., 0]
        margins = [
            (shares * gaps).sum(axis=-1) - capped_floor(gaps, shares, n_deviations)
            for gaps, shares in (_patch_gaps(pair, weight) for pair in zip(*methods, strict=True))
        ]
        limits += [over_cases, by_case.mean(axis=-1) - np.mean(margins, axis=0)]
    lows = np.min(limits, axis=0) - _one_sided(confidence) * calibration.least_error
    if calibration.least_error == LEAST_ERROR:
        return lows
    # The one exception. The median pair says how even the gap is, so a few failures hardly count.
    spreads = [_over_the_image(pair, 0)[0] for pair in zip(*methods, strict=True)]
    margin = np.hypot(
        n_deviations * np.median(spreads, axis=0), _one_sided(confidence) * LEAST_ERROR
    )
    return np.maximum(lows, over_cases - margin)


def lower_limits(gaps: Gaps, calibration: Calibration, confidence: float) -> np.ndarray:
    """Of each gap. A method is significantly worse than another where this is above zero."""
    for_the_score = _one_sided(confidence) * score_error(gaps, calibration)
    usual = gaps.gap - np.hypot(_for_the_cases(gaps, confidence), for_the_score)
    deciding = _deciding_limits(gaps.terms, calibration, confidence)
    allowance = np.abs(gaps.blur)
    if gaps.unaided:
        unaided = _deciding_limits(gaps.unaided, calibration, confidence)
        deciding = np.where(gaps.is_own, np.minimum(deciding, unaided), deciding)
        allowance = allowance + gaps.is_own * OWN_HANDICAP * (gaps.gap > 0)
    lows = agreeing_limit(usual - allowance, deciding - allowance)
    np.fill_diagonal(lows, 0)
    return lows


def _for_the_cases(gaps: Gaps, confidence: float) -> np.ndarray:
    """The verdict on one pair is about that pair alone."""
    is_alone = gaps.by_case.shape[-1] == 1
    return np.zeros_like(gaps.gap) if is_alone else student_margin(gaps.by_case, confidence)


def misfit_intervals(gaps: Gaps, calibration: Calibration, confidence: float) -> dict[str, Any]:
    return _interval_variables(gaps.gap, lower_limits(gaps, calibration, confidence)) | {
        "subject_margin": _percent_variable(_for_the_cases(gaps, confidence)),
        "share_ahead": ((DIM, "against"), gaps.share_ahead),
    }
