"""Scoring registrations of moving images to fixed ones, and saying how sure the ranking is."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from regeval.comparison.calibration import check_confidence, ranking_variables, subject_log_misfits
from regeval.comparison.decision import decide, worth_labelling
from regeval.comparison.diagnostics import failure_warnings, fold_warnings
from regeval.comparison.flags import case_variables, template_variables, template_warnings
from regeval.comparison.pairs.calibration import calibration_for, joined, pair_gaps
from regeval.comparison.pairs.inputs import Fields, Images, Landmarks
from regeval.comparison.pairs.lineup import lineup_of_pairs
from regeval.comparison.pairs.survey import PairSurvey, survey_pairs
from regeval.comparison.pictures import picture_variables
from regeval.comparison.ranking import DIM
from regeval.comparison.result import Comparison
from regeval.comparison.truth import pair_truth_variables
from regeval.core.stacks import Box
from regeval.errors import check_positive, listed, warn

BY_PAIR = (DIM, "pair")
EASY_TO_FOOL = "easy to fool: a warp that fits noise improves it, and a shuffle of pixels wins"
NUMBERS = {
    "correlation": {"caution": EASY_TO_FOOL},
    "local_correlation": {"caution": EASY_TO_FOOL},
    "mutual_information": {"caution": EASY_TO_FOOL, "units": "nats"},
    "folded_share": {"caution": "easy to fool: no registration at all has no folds"},
}


def _label_free_variables(found: PairSurvey, confidence: float, unit: str) -> dict[str, Any]:
    outcomes = list(found.outcomes.values())
    fits = [[one.fit for one in own] for own in outcomes]
    calibration = calibration_for(len(found.pairs))
    together = joined(fits)
    gaps = pair_gaps(fits, calibration.price)
    scores = np.exp(subject_log_misfits(together, calibration.price))
    variables = {"score": (BY_PAIR, scores)}
    variables |= ranking_variables(together, gaps, calibration, confidence)
    variables["pair_mismatch"] = BY_PAIR, np.exp([own.log_mismatch for own in together])
    variables["pair_distortion"] = BY_PAIR, np.array([own.distortion for own in together])
    cases = [
        [one.case(score) for one, score in zip(own, own_scores, strict=True)]
        for own, own_scores in zip(outcomes, scores, strict=True)
    ]
    variables |= case_variables(cases, BY_PAIR, unit)
    numbers = {
        name: (BY_PAIR, [[one.numbers[name] for one in own] for own in outcomes], attrs)
        for name, attrs in NUMBERS.items()
    }
    return variables | numbers


def _true_variables(found: PairSurvey, confidence: float, unit: str) -> dict[str, Any]:
    outcomes = found.outcomes.values()
    dices = [[one.dice for one in own] for own in outcomes]
    errors = [[one.landmark_errors for one in own] for own in outcomes]
    variables = pair_truth_variables("dice", dices, confidence)
    return variables | pair_truth_variables("landmark_error", errors, confidence, unit)


def _cautions(found: PairSurvey, result: xr.Dataset) -> list[str]:
    said = failure_warnings(found.failures) + found.misreadings()
    said += template_warnings(found.agreements, result.length_unit)
    pairs = zip(found.pairs, found.visits, strict=True)
    if with_gaps := [pair.name for pair, visited in pairs if visited.n_missing]:
        said.append(f"voxels that are NaN for any method are left out for all: {listed(with_gaps)}")
    if any(own.labels for own in found.pairs) and "dice" not in result:
        said.append("no label is in both a fixed and a moving image, so there is no Dice")
    return said + fold_warnings(result.folded_share.mean("pair"))


def compare_pairs(
    fixed: Images,
    moving: Images,
    fields: Mapping[str, Fields],
    mask: Images | Box | None = None,
    *,
    fixed_labels: Images | None = None,
    moving_labels: Images | None = None,
    fixed_landmarks: Landmarks | None = None,
    moving_landmarks: Landmarks | None = None,
    convention: str | Mapping[str, str] = "ants",
    confidence: float = 0.95,
    scale: float | None = None,
    pictures: bool = True,
    skip_failed: bool = False,
) -> xr.Dataset:
    """Score and rank registrations of moving images to fixed ones, and flag the failed cases.

    log score = log mismatch + price x distortion

    The two images may differ in contrast or stain. Labels or landmarks, even of a few pairs, lead
    the verdict. Reasons to distrust the scores are raised as warnings, and kept in the result.

    Parameters
    ----------
    fixed, moving
        One image for all pairs, or one for each: an array, a stack, a list or mapping of images, or
        their files. They pair by name, and arrays by order. Fields that are named as Learn2Reg's
        are, `disp_FIXED_MOVING`, choose their own two images.
    fields
        By method: one pull field for each pair, on its fixed image's grid, in any of those forms.
    mask
        What matters in the fixed images: one mask for all, one for each, or a box of voxels such as
        `np.s_[20:90, 30:100]`. Dice and landmark error do not heed it.
    fixed_labels, moving_labels
        Label maps of both images, for some or all pairs.
    fixed_landmarks, moving_landmarks
        Points in both images, as for `landmark_error`: one set, a mapping by name, or their files.
    convention
        Of fields that are given as files, as for `open_fields`: one for all, or by method.
    confidence
        Of the intervals for differences, each for its own two methods.
    scale
        In millimetres. By default it comes from the size of each fixed image's foreground.
    pictures
        Whether to keep pictures of every case, for `save_page`.
    skip_failed
        Go on without the pairs for which a method's field is missing or damaged. `n_failed` counts
        them, and a method that failed more often than another cannot win.

    Returns
    -------
    xarray.Dataset
        Along `registration` and `pair`: `score`, of which lower is better; `flagged`, with its
        `reason` and `residual`; `correlation`, `local_correlation`, `mutual_information` and
        `folded_share`, which are easy to fool; and with truth, `dice` and `landmark_error`.
        `misfit` is the scores' geometric mean, with ranks and differences as in `compare`, and so
        are `mean_dice` and `mean_landmark_error`. `attrs["winner"]` is empty unless one method is
        surely the best by `attrs["decided_by"]`.

    Examples
    --------
    >>> from scipy.ndimage import gaussian_filter
    >>> fixed = gaussian_filter(np.random.default_rng(0).normal(size=(64, 64)), 2)
    >>> negative = -np.roll(fixed, 3, axis=0)
    >>> fields = {"none": np.zeros((64, 64, 2)), "true": np.full((64, 64, 2), [3, 0])}
    >>> compare_pairs(fixed, negative, fields).winner
    'true'
    """
    check_confidence(confidence)
    scale = None if scale is None else check_positive("scale", scale)
    lineup = lineup_of_pairs(
        fixed,
        moving,
        fields,
        mask,
        fixed_labels=fixed_labels,
        moving_labels=moving_labels,
        fixed_landmarks=fixed_landmarks,
        moving_landmarks=moving_landmarks,
        convention=convention,
        skip_failed=bool(skip_failed),
    )

    found = survey_pairs(lineup, scale, pictures=bool(pictures), skip_failed=bool(skip_failed))

    names = list(found.outcomes)
    unit = found.pairs[0].fixed.grid.unit
    result = Comparison(
        _label_free_variables(found, confidence, unit) | _true_variables(found, confidence, unit),
        coords={DIM: names, "against": names, "pair": [own.name for own in found.pairs]},
    )
    result["scale"] = "pair", [own.scale for own in found.visits], {"units": unit}
    result["n_failed"] = DIM, [len(own) for own in found.failures.values()]
    if found.agreements:
        result.update(template_variables(list(found.agreements.values()), DIM, unit))
    if pictures:
        by_method = [[one.pictures for one in own] for own in found.outcomes.values()]
        result.update(picture_variables(by_method, BY_PAIR))
        result["scene"] = "pair", np.array([own.scene for own in found.visits], object)
    winner, decided_by = decide(result, "misfit")
    result["worth_labelling"] = "pair", worth_labelling(result, winner, decided_by)
    result.attrs = {
        "n_pairs": len(found.pairs),
        "length_unit": unit,
        "masked": int(mask is not None),
        "ranked_by": "misfit",
        "decided_by": decided_by,
        "winner": winner,
        "confidence": confidence,
    }
    cautions = _cautions(found, result)
    result["warning"] = "warning_number", np.array(cautions, dtype=str)
    for message in cautions:
        warn(message)
    return result
