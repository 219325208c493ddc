"""Ranking by labels and by landmarks, with paired intervals over the subjects that have them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from regeval.comparison.decision import HIGHER_IS_BETTER, TRUTHS
from regeval.comparison.ranking import DIM, Score, ranked
from regeval.measures.jackknife import jackknife_error
from regeval.measures.overlap import OverlapParts, overlap_sums, weighted_overlap
from regeval.measures.transfer import mean_transfer_error


def _paired(
    name: str, values: np.ndarray, higher_is_better: bool, confidence: float
) -> dict[str, Any]:
    """`values` (methods, 1 + subjects) are of the whole group, and then without each subject."""
    n_subjects = values.shape[1] - 1
    gaps = values[:, None] - values
    quantile = stats.t.ppf((1 + confidence) / 2, n_subjects - 1)
    margin = quantile * jackknife_error(gaps[..., 1:], axis=-1)
    gap = gaps[..., 0]
    shortfall = -gap if higher_is_better else gap
    return {
        f"{name}_difference": ((DIM, "against"), gap),
        f"{name}_difference_low": ((DIM, "against"), gap - margin),
        f"{name}_difference_high": ((DIM, "against"), gap + margin),
        f"{name}_standing": (DIM, 1 + (shortfall > margin).sum(axis=1)),
    }


def overlap_variables(
    parts: Sequence[OverlapParts | None], weighting: str, confidence: float
) -> xr.Dataset:
    """The differences are there only if every method has labels."""
    if not any(parts):
        return xr.Dataset()
    overlaps = [own and weighted_overlap(own, weighting) for own in parts]
    dices = [own and Score(own.dice.item(), own.dice_stderr.item()) for own in overlaps]
    variables = ranked("overlap", overlaps, higher_is_better=True)
    variables |= ranked("dice", dices, higher_is_better=True)
    if all(parts):
        values = np.array([overlap_sums(own, weighting).overall() for own in parts if own])
        variables |= _paired("overlap", values, True, confidence)
    return xr.Dataset(variables, attrs={"weighting": weighting})


def landmark_variables(errors: Sequence[np.ndarray], confidence: float) -> dict[str, Any]:
    values = np.array([mean_transfer_error(own) for own in errors])
    scores = [Score(own[0], float(jackknife_error(own[1:]))) for own in values]
    variables = ranked("landmark_error", scores, higher_is_better=False)
    return variables | _paired("landmark_error", values, False, confidence)


def _with_each_left_out(values: np.ndarray) -> np.ndarray:
    """From (methods, items): the mean of all, and then of all but each."""
    n_items = values.shape[1]
    total = values.sum(axis=1, keepdims=True)
    others = (total - values) / (n_items - 1) if n_items > 1 else np.full(values.shape, np.nan)
    return np.hstack([total / n_items, others])


def pair_truth_variables(
    name: str, by_method: Sequence[Sequence[np.ndarray | None]], confidence: float, unit: str = ""
) -> dict[str, Any]:
    """From each method's values for each pair's labels or landmarks, of which it may have none.

    The intervals are over the pairs; or if there is but one, over its labels or landmarks.
    """
    items = {}
    for index, own in enumerate(zip(*by_method, strict=True)):
        values = np.array([() if one is None else one for one in own])
        known = np.isfinite(values).all(axis=0)
        if known.any():
            items[index] = values[:, known]
    if not items:
        return {}
    by_pair = np.full((len(by_method), len(by_method[0])), np.nan)
    by_pair[:, list(items)] = np.transpose([own.mean(axis=1) for own in items.values()])
    is_alone = by_pair.shape[1] == 1
    means = _with_each_left_out(items[0] if is_alone else by_pair[:, list(items)])
    measure = f"mean_{name}"
    higher_is_better = measure in HIGHER_IS_BETTER
    scores = [Score(own[0], float(jackknife_error(own[1:]))) for own in means]
    return {
        name: ((DIM, "pair"), by_pair, {"units": unit} if unit else {}),
        TRUTHS[measure]: ("pair", np.isfinite(by_pair[0])),
        **ranked(measure, scores, higher_is_better),
        **_paired(measure, means, higher_is_better, confidence),
    }
