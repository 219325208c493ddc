"""The scores by labels and by landmarks, with paired intervals over the cases that have them."""

from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
from scipy.special import stdtrit

from regeval.comparison.evaluation import Evaluation, Measure, Variables
from regeval.comparison.stats.ranking import DIM, Score, ranked
from regeval.core.overlap import OverlapParts, jackknife_error, overlap_sums, weighted_overlap
from regeval.metrics.landmarks import mean_transfer_error


def _by_jackknife(measure: Measure, values: np.ndarray, confidence: float) -> Variables:
    """`values` (methods, 1 + cases) are of all the cases, and then without each."""
    scores = [Score(row[0], float(jackknife_error(row[1:]))) for row in values]
    n_cases = values.shape[1] - 1
    gaps = values[:, None] - values
    quantile = stdtrit(n_cases - 1, (1 + confidence) / 2)
    margin = quantile * jackknife_error(gaps[..., 1:], axis=-1)
    gap = gaps[..., 0]
    shortfall = -gap if measure.higher_is_better else gap
    return ranked(measure.name, scores, measure.higher_is_better) | {
        f"{measure.prefix}difference": ((DIM, "against"), gap),
        f"{measure.prefix}difference_low": ((DIM, "against"), gap - margin),
        f"{measure.prefix}difference_high": ((DIM, "against"), gap + margin),
        f"{measure.prefix}standing": (DIM, 1 + (shortfall > margin).sum(axis=1)),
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


def group_landmark_error(evaluation: Evaluation, measure: Measure) -> Variables:
    request = evaluation.request
    sums = [np.asarray(method.transfers) for method in evaluation.methods.values()]
    values = np.array(list(map(mean_transfer_error, sums)))
    variables = _by_jackknife(measure, values, request.options.confidence)
    return variables | {"has_landmarks": ("subject", [bool(c.landmarks) for c in request.cases])}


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
    return _by_jackknife(measure, means, evaluation.request.options.confidence) | {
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
