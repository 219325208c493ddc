"""Ranking methods and subjects: who wins and by which measure, and who lies far from the rest."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from regeval.comparison.evaluation import Evaluation, Measure, Variables

# Not `method`, which `sel` would take for its own argument.
DIM = "registration"
BY_PAIR = DIM, "pair"
ENDS = ("difference", "difference_low", "difference_high")

N_TO_LABEL = 6
_BY_CASE = ("pair_mismatch", "subject_mismatch", "subject_score", "score")

OUTLIER_Z = 3.5


class Score(NamedTuple):
    value: float
    stderr: float


def ranks(values: np.ndarray, higher_is_better: bool | None) -> tuple[np.ndarray, np.ndarray]:
    """Rank order from 1, and relative rank: 100 for the best, 0 for the worst, linear between.

    >>> [rank.tolist() for rank in ranks(np.array([0.3, 0.1, 0.2]), False)]
    [[3.0, 1.0, 2.0], [0.0, 100.0, 50.0]]
    """
    merit = values if higher_is_better else -values
    # Differences of rounding are ties.
    merit = np.round((merit - np.nanmin(merit)) / (np.nanmax(np.abs(merit)) or 1), 6)
    best = np.nanmax(merit)
    relative = np.round(100 * merit / best, 3) if best else merit + 100
    return pd.Series(-merit).rank(method="min").to_numpy(copy=True), relative


def score_variables(name: str, *columns: np.ndarray) -> Variables:
    """Along `registration`, from a measure's values, standard errors, ranks and relative ranks."""
    names = name, f"{name}_stderr", f"{name}_rank", f"{name}_relative_rank"
    return {one: (DIM, column) for one, column in zip(names, columns, strict=True)}


def ranked(name: str, results: Sequence[Any], higher_is_better: bool | None) -> dict[str, Any]:
    """The four variables of one measure along `registration`; NaN for a method without it."""
    values = np.array([np.nan if score is None else float(score.value) for score in results])
    errors = np.array([np.nan if score is None else float(score.stderr) for score in results])
    return score_variables(name, values, errors, *ranks(values, higher_is_better))


def case_dim(result: xr.Dataset) -> str:
    return "pair" if "pair" in result.dims else "subject"


def n_cases(result: xr.Dataset) -> int:
    return result.sizes[case_dim(result)]


def in_order(result: xr.Dataset, measure: Measure) -> list[str]:
    """The methods' names, best first."""
    values = result[measure.name].to_series()
    return values.sort_values(ascending=not measure.higher_is_better, kind="stable").index.tolist()


def is_better(result: xr.Dataset, measure: Measure) -> xr.DataArray:
    """Whether each method is significantly better than the one that it is `against`."""
    if measure.higher_is_better:
        return result[f"{measure.prefix}difference_low"] > 0
    return result[f"{measure.prefix}difference_high"] < 0


def leaders(result: xr.Dataset, measure: Measure) -> list[str]:
    """The best method, and then those that it is not significantly better than."""
    order = in_order(result, measure)
    beaten = is_better(result, measure).sel({DIM: order[0]}).to_series()
    return [name for name in order if not beaten[name]]


def winner_by(result: xr.Dataset, measure: Measure) -> str:
    """The method that is significantly better than every other, or an empty name."""
    best, *tied = leaders(result, measure)
    return best if result.sizes[DIM] > 1 and not tied else ""


def n_annotated(result: xr.Dataset, measure: Measure) -> int:
    return int(result[f"has_{measure.truth}"].sum())


def _by_the_scores(
    result: xr.Dataset, score: Measure, truths: list[Measure]
) -> tuple[str, Measure]:
    """The winner, if there is one, and the measure that decided or left the verdict open.

    Labels and landmarks lead. If they are few and settle nothing, the label-free winner stands,
    as long as they put it first too.
    """
    label_free = winner_by(result, score)
    if not truths:
        return label_free, score
    for measure in truths:
        winner = winner_by(result, measure)
        if winner and all(winner in leaders(result, other) for other in truths):
            return winner, measure
    n_with_truth = n_annotated(result, truths[0])
    are_few = n_with_truth == 1 or 2 * n_with_truth < n_cases(result)
    if are_few and all(in_order(result, measure)[0] == label_free for measure in truths):
        return label_free, score
    return "", truths[0]


def decide(result: xr.Dataset, score: Measure, truths: list[Measure]) -> tuple[str, Measure]:
    """As the scores have it, but a method that failed more often than another cannot win."""
    winner, measure = _by_the_scores(result, score, truths)
    has_failed_more = winner and result.n_failed.sel({DIM: winner}) > result.n_failed.min()
    return "" if has_failed_more else winner, measure


def worth_labelling(
    result: xr.Dataset, winner: str, deciding: Measure, truths: list[Measure]
) -> np.ndarray:
    """Flags the few cases, among those without labels, on which the leaders differ most."""
    flags = np.zeros(n_cases(result), bool)
    if winner or len(leaders(result, deciding)) == 1:
        return flags
    tied = {name for measure in (deciding, *truths) for name in leaders(result, measure)}
    by_case = next(name for name in _BY_CASE if name in result)
    scores = result[by_case].sel({DIM: sorted(tied)})
    logs = np.log(np.maximum(scores.to_numpy(), np.finfo(float).tiny))
    order = np.lexsort((result[case_dim(result)].to_numpy(), -np.ptp(logs, axis=0)))
    done = result[f"has_{deciding.truth}"].to_numpy() if deciding.truth else flags
    flags[order[~done[order]][:N_TO_LABEL]] = True
    return flags


def subject_scores(distances: np.ndarray, members: np.ndarray) -> xr.Dataset:
    """`subject_score`, the distance to the mean of the others of one's own component, and
    `outlier_z`, its excess over their median in robust standard deviations."""
    z = np.zeros(len(distances))
    for component in np.unique(members):
        is_member = members == component
        usual = np.median(distances[is_member])
        excess = distances[is_member] - usual
        # A floor, or a very even group would make an outlier of any small difference.
        spread = max(1.4826 * np.median(np.abs(excess)), 0.02 * usual)
        z[is_member] = excess / spread if spread else 0
    return xr.Dataset({"subject_score": ("subject", distances), "outlier_z": ("subject", z)})


def subject_distance(evaluation: Evaluation, measure: Measure) -> Variables:
    by_method = [np.asarray(method.distances) for method in evaluation.methods.values()]
    scores = [subject_scores(one, evaluation.members)[measure.name] for one in by_method]
    return {measure.name: ((DIM, "subject"), scores)}
