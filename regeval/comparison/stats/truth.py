"""The scores by labels and by landmarks, with paired intervals over the cases that have them."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import xarray as xr

from regeval.comparison.evaluation import Evaluation, Measure, Variables
from regeval.comparison.stats.limits import (
    LEAST_ERROR_SPREAD,
    LEAST_OVERLAP_SPREAD,
    agreeing_limit,
    capped_limit,
    student_margin,
)
from regeval.comparison.stats.ranking import DIM, Score, ranked
from regeval.core.overlap import OverlapParts, jackknife_error, overlap_sums, weighted_overlap
from regeval.metrics.landmarks import mean_transfer_error


def _by_jackknife(
    measure: Measure, values: np.ndarray, confidence: float, voxel_size: float = 1
) -> Variables:
    """`values` (methods, 1 + cases) are of all the cases, and then without each."""
    scores = [Score(row[0], float(jackknife_error(row[1:]))) for row in values]
    gaps = values[:, None] - values
    shortfalls = -gaps if measure.higher_is_better else gaps
    left_out = shortfalls[..., 1:]
    # Pseudo-values. Of a plain mean they are the cases' own gaps.
    deviations = (left_out.shape[-1] - 1) * (left_out.mean(axis=-1, keepdims=True) - left_out)
    by_case = shortfalls[..., :1] + deviations
    spread = LEAST_OVERLAP_SPREAD if measure.truth == "labels" else LEAST_ERROR_SPREAD * voxel_size
    margin_of = partial(student_margin, confidence=confidence, least_spread=spread)
    usual = shortfalls[..., 0] - student_margin(by_case, confidence)
    least = agreeing_limit(usual, capped_limit(by_case, margin_of))
    lows = least.T if measure.higher_is_better else least
    return ranked(measure.name, scores, measure.higher_is_better) | {
        f"{measure.prefix}difference": ((DIM, "against"), gaps[..., 0]),
        f"{measure.prefix}difference_low": ((DIM, "against"), lows),
        f"{measure.prefix}difference_high": ((DIM, "against"), 0 - lows.T),
        f"{measure.prefix}standing": (DIM, 1 + (least > 0).sum(axis=1)),
    }


def overlap_variables(
    measure: Measure, parts: Sequence[OverlapParts | None], weighting: str, confidence: float
) -> Variables:
    """The differences are there only if every method has labels."""
    if not all(parts):
        scores = [part and weighted_overlap(part, weighting) for part in parts]
        return ranked(measure.name, scores, measure.higher_is_better)
    values = np.array([overlap_sums(part, weighting).overall() for part in parts if part])
    return _by_jackknife(measure, values, confidence)


def group_overlap(evaluation: Evaluation, measure: Measure) -> Variables:
    options = evaluation.request.options
    parts = [method.overlap for method in evaluation.methods.values()]
    variables = overlap_variables(measure, parts, options.weighting, options.confidence)
    return variables | {"has_labels": ("subject", [c.has_labels for c in evaluation.request.cases])}


def group_dice(evaluation: Evaluation, measure: Measure) -> Variables:
    weighting = evaluation.request.options.weighting
    parts = [method.overlap for method in evaluation.methods.values()]
    overlaps = [part and weighted_overlap(part, weighting) for part in parts]
    scores = [one and Score(one.dice.item(), one.dice_stderr.item()) for one in overlaps]
    return ranked(measure.name, scores, measure.higher_is_better)


def by_label(evaluation: Evaluation, measure: Measure) -> Variables:
    """NaN for a subject without labels, and 0 for a label that a method has lost in all."""
    parts = [method.overlap for method in evaluation.methods.values()]
    ids = np.unique(np.concatenate([part.label_names for part in parts if part]))
    has_labels = np.array([case.has_labels for case in evaluation.request.cases])
    values = np.full((len(parts), len(has_labels), len(ids)), np.nan)
    for row, part in zip(values, parts, strict=True):
        if part:
            volumes = part.sums.volumes
            sizes = (len(volumes) - 2) * volumes + volumes.sum(axis=0)
            dice = 2 * part.sums.shared / np.maximum(sizes, np.finfo(float).tiny)
            row[has_labels] = dice @ np.equal.outer(part.label_names, ids)
    return {measure.name: xr.DataArray(values, {"label": ids}, (DIM, "subject", "label"))}


def group_landmark_error(evaluation: Evaluation, measure: Measure) -> Variables:
    request = evaluation.request
    sums = [np.asarray(method.transfers) for method in evaluation.methods.values()]
    values = np.array(list(map(mean_transfer_error, sums)))
    voxel_size = request.reference.grid.spacing.min()
    variables = _by_jackknife(measure, values, request.options.confidence, voxel_size)
    names = [case.name for case in request.cases if case.landmarks]
    by_subject = np.full((len(sums), len(request.cases)), np.nan)
    has_landmarks = np.isin(request.case_names, names)
    by_subject[:, has_landmarks] = [total / np.where(n > 0, n, np.nan) for total, n in sums]
    return variables | {
        "has_landmarks": ("subject", has_landmarks),
        "subject_landmark_error": ((DIM, "subject"), by_subject),
    }


def _with_each_left_out(values: np.ndarray) -> np.ndarray:
    """From (methods, items): the mean of all, and then of all but each."""
    n_items = values.shape[1]
    total = values.sum(axis=1, keepdims=True)
    others = (total - values) / (n_items - 1) if n_items > 1 else np.full(values.shape, np.nan)
    return np.hstack([total / n_items, others])


def pair_truth(evaluation: Evaluation, measure: Measure) -> Variables:
    """The mean of Dice over the labels, or of TRE over the landmarks. A pair may have none.

    The intervals are over the pairs; or if there is but one, over its labels or landmarks.
    """
    if measure.truth == "labels":
        by_method = evaluation.by_case(lambda case: [dice for dice, *_ in case.structures.values()])
    else:
        by_method = evaluation.by_case(lambda case: case.landmark_errors)
    items = {}
    for index, pair in enumerate(zip(*by_method, strict=True)):
        values = np.array([() if one is None else one for one in pair])
        known = np.isfinite(values).all(axis=0)
        if known.any():
            items[index] = values[:, known]
    if not items:
        return {}
    by_pair = np.full((len(by_method), len(by_method[0])), np.nan)
    by_pair[:, list(items)] = np.transpose([values.mean(axis=1) for values in items.values()])
    is_alone = by_pair.shape[1] == 1
    means = _with_each_left_out(items[0] if is_alone else by_pair[:, list(items)])
    request = evaluation.request
    voxel_size = np.median([case.fixed.grid.spacing.min() for case in request.cases if case.fixed])
    return _by_jackknife(measure, means, request.options.confidence, float(voxel_size)) | {
        measure.by_case: ((DIM, "pair"), by_pair),
        f"has_{measure.truth}": ("pair", np.isfinite(by_pair[0])),
    }


def along_structures(
    evaluation: Evaluation,
    found: list[list[Mapping[int, Any]]],
    columns: Sequence[str],
    row_of: Callable[[Any], tuple] = tuple,
    absent: float | str = np.nan,
) -> Variables:
    """What is `found` by method, pair and label. All such variables share their structures."""
    if not any(map(any, found)):
        return {}
    results = [case for method in evaluation.methods.values() for case in method.cases]
    judged = [case.error.structures for case in results if case.error]
    ids = sorted(set().union(*judged, *(case.structures for case in results)))
    empty = (absent,) * len(columns)
    rows = [row_of(case[i]) if i in case else empty for case in chain(*found) for i in ids]
    values = np.reshape(rows, (len(found), -1, len(ids), len(columns)))
    names = [evaluation.request.label_names.get(label, str(label)) for label in ids]
    names = [
        f"{one} ({label})" if names.count(one) > 1 else one
        for one, label in zip(names, ids, strict=True)
    ]
    variables: Variables = {"structure": ("structure", np.array(names, object))}
    for column, name in enumerate(columns):
        variables[name] = (DIM, "pair", "structure"), values[..., column]
    return variables


def by_structure(evaluation: Evaluation, measure: Measure) -> Variables:
    """NaN where an image of the pair does not have the structure."""
    found = evaluation.by_case(lambda case: case.structures)
    return along_structures(evaluation, found, (measure.name, *measure.parts))
