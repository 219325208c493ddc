"""Who wins, by which measure, and whose labels would best settle an open verdict."""

import numpy as np
import xarray as xr

from regeval.comparison.measure import Measure
from regeval.comparison.stats.ranking import DIM

N_TO_LABEL = 6
_BY_CASE = ("pair_mismatch", "subject_mismatch", "subject_score", "score")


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
