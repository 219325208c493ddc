"""What the images show of a region's error, and its outcome against a tolerance.

A pass says that the images show the mean error to be under the tolerance. A fail says that a better
match exists, and lies further away than that. Everything else is undecided, with its reason.
Landmarks that the user gave overrule the images.
"""

from typing import NamedTuple, Self

import numpy as np

SHARE_TO_PASS = 0.5  # of the region that must have been judged
SHARE_TO_FAIL = 0.2
FAR_OVER = 2  # tolerances: a place that is surely off by more is flagged

# Why there is no estimate.
NO_MATCH = "no consistent match was found: the error is very large, or the images differ too much"
NOTHING_JUDGED = "nothing in the mask could be judged"

# Why a case cannot pass, however small its estimated error.
MIRRORED = "the moving image matches better mirrored"
AMBIGUOUS = "the images match as well in another position"
FOLDED = "the field folds heavily"
OWN_SEARCH = "the field comes from regeval's own search, and nothing else confirms it"
ONE_WITNESS = "mutual information finds a match, but block matching does not confirm it"
LITTLE_JUDGED = "less than half of the region could be judged"

# Why the bounds lie on both sides of the tolerance.
AS_GOOD = "the field differs from the best match found, but matches the images as well"
TOO_CLOSE = "the bounds on the mean error lie on both sides of the tolerance"

# Why the landmarks leave it open.
FEW_LANDMARKS = "the images put the error over the tolerance, and too few landmarks put it under"
LANDMARKS_ELSEWHERE = "the landmarks outside the mask are off by more than the tolerance"


class LandmarkErrors(NamedTuple):
    """The mean TRE in mm of those in a region, and whether they are enough to fix an affine there.

    `overall` is that of all the landmarks, if the region stands for the whole case.
    """

    within: float = np.nan
    are_enough: bool = False
    overall: float = np.nan

    @classmethod
    def of(cls, errors: np.ndarray, points: np.ndarray, region: np.ndarray | None) -> Self:
        """Of `points` (K, ndim) in the region's voxels. An error may be NaN."""
        counts = np.isfinite(errors)
        if region is not None:
            voxels = np.clip(np.rint(points).astype(int), 0, np.subtract(region.shape, 1))
            counts &= region[tuple(voxels.T)]
        mean = float(errors[counts].mean()) if counts.any() else np.nan
        return cls(mean, bool(counts.sum() > points.shape[1]))


class WorstPlace(NamedTuple):
    """The largest local error in mm, at this voxel of the fixed image.

    `least` is the largest error that some place surely has.
    """

    error: float = np.nan
    least: float = np.nan
    voxel: tuple[int, ...] = ()


class ErrorSummary(NamedTuple):
    """The mean error in mm over the judged part of a region, bounds for it, and that part's share.

    Without an estimate there is a `reason`. A `doubt` rules out a pass. The `model` is the simplest
    that the images do not refute: "rigid", "affine" or "deformable".
    """

    error: float = np.nan
    error_low: float = np.nan
    error_high: float = np.nan
    judged_share: float = 0.0
    worst: WorstPlace = WorstPlace()
    model: str = ""
    reason: str = ""
    doubt: str = ""
    matches_as_well: bool = False
    landmarks: LandmarkErrors = LandmarkErrors()


class Outcome(NamedTuple):
    """The `word` is "pass", "fail" or "undecided". Only the last has a `reason`."""

    word: str
    reason: str = ""


def judge(summary: ErrorSummary, tolerance: float) -> Outcome:
    """Whether the mean error is within `tolerance` mm.

    >>> [judge(ErrorSummary(2.0, 1.5, 2.8, 0.9), tolerance).word for tolerance in (1, 2, 3)]
    ['fail', 'undecided', 'pass']
    >>> judge(ErrorSummary(0.2, 0.1, 0.3, 0.9, landmarks=LandmarkErrors(6.0)), 2).word
    'fail'
    """
    landmarks = summary.landmarks
    estimated = by_the_images(summary, tolerance)
    if landmarks.within > tolerance:
        return Outcome("fail")
    if landmarks.overall > tolerance:
        is_refuted = estimated.word == "fail" and not landmarks.are_enough
        return estimated if is_refuted else Outcome("undecided", LANDMARKS_ELSEWHERE)
    if landmarks.are_enough:
        return Outcome("pass")
    if landmarks.within <= tolerance and estimated.word == "fail":
        return Outcome("undecided", FEW_LANDMARKS)
    return estimated


def by_the_images(summary: ErrorSummary, tolerance: float) -> Outcome:
    if summary.reason:
        return Outcome("undecided", summary.reason)
    least = summary.error_low
    if summary.judged_share < SHARE_TO_FAIL:
        # A small part decides only if the mean would be too large even with no error elsewhere.
        least *= summary.judged_share
    if least > tolerance:
        return Outcome("fail")
    if summary.doubt:
        return Outcome("undecided", summary.doubt)
    if summary.judged_share < SHARE_TO_PASS:
        return Outcome("undecided", LITTLE_JUDGED)
    if summary.error_high <= tolerance:
        return Outcome("pass")
    is_excused = summary.matches_as_well and summary.error > tolerance
    return Outcome("undecided", AS_GOOD if is_excused else TOO_CLOSE)


def is_far_off_somewhere(summary: ErrorSummary, tolerance: float) -> bool:
    """Whether some place is surely far over the tolerance, whatever the mean."""
    return bool(summary.worst.least > FAR_OVER * tolerance)
