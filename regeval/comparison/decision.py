"""Who wins, by which measure, and whose labels would best settle an open verdict."""

import numpy as np
import xarray as xr

from regeval.comparison.ranking import DIM

# The measures that use labels or landmarks, and the variable that flags the subjects with them.
TRUTHS = {
    "overlap": "has_labels",
    "landmark_error": "has_landmarks",
    "mean_dice": "has_labels",
    "mean_landmark_error": "has_landmarks",
}
HIGHER_IS_BETTER = ("overlap", "mean_dice")
N_TO_LABEL = 6
_BY_CASE = ("pair_mismatch", "subject_mismatch", "subject_score")


def case_dim(result: xr.Dataset) -> str:
    return "pair" if "pair" in result.dims else "subject"


def n_cases(result: xr.Dataset) -> int:
    return result.sizes[case_dim(result)]


def prefix_of(measure: str) -> str:
    """Of a measure's differences and standings. The label-free score's have none."""
    return f"{measure}_" if measure in TRUTHS else ""


def in_order(result: xr.Dataset, measure: str) -> list[str]:
    """The methods' names, best first."""
    merit = result[measure].to_series()
    ascending = measure not in HIGHER_IS_BETTER
    return merit.sort_values(ascending=ascending, kind="stable").index.tolist()


def surely_beats(result: xr.Dataset, measure: str) -> xr.DataArray:
    """Whether each method is surely better than the one that it is `against`."""
    if measure in HIGHER_IS_BETTER:
        return result[f"{measure}_difference_low"] > 0
    return result[f"{prefix_of(measure)}difference_high"] < 0


def leaders(result: xr.Dataset, measure: str) -> list[str]:
    """The best method, and then those that it does not surely beat."""
    order = in_order(result, measure)
    beaten = surely_beats(result, measure).sel({DIM: order[0]}).to_series()
    return [name for name in order if not beaten[name]]


def winner_by(result: xr.Dataset, measure: str) -> str:
    """The method that is surely better than every other, or an empty name."""
    best, *tied = leaders(result, measure)
    return best if result.sizes[DIM] > 1 and not tied else ""


def n_annotated(result: xr.Dataset, measure: str) -> int:
    return int(result[TRUTHS[measure]].sum())


def truths_in(result: xr.Dataset) -> list[str]:
    """Those that every method has, with the one that more subjects have first."""
    present = [measure for measure in TRUTHS if f"{measure}_difference" in result]
    return sorted(present, key=lambda measure: -n_annotated(result, measure))


def _by_the_scores(result: xr.Dataset, ranked_by: str) -> tuple[str, str]:
    """The winner, if there is one, and the measure that decided or left the verdict open.

    Labels and landmarks lead. If they are few and settle nothing, the label-free winner stands,
    as long as they put it first too.
    """
    truths = truths_in(result)
    label_free = winner_by(result, ranked_by)
    if not truths:
        return label_free, ranked_by
    for measure in truths:
        winner = winner_by(result, measure)
        if winner and all(winner in leaders(result, other) for other in truths):
            return winner, measure
    n_with_truth = n_annotated(result, truths[0])
    are_few = n_with_truth == 1 or 2 * n_with_truth < n_cases(result)
    if are_few and all(in_order(result, measure)[0] == label_free for measure in truths):
        return label_free, ranked_by
    return "", truths[0]


def decide(result: xr.Dataset, ranked_by: str) -> tuple[str, str]:
    """As the scores have it, but a method that failed more often than another cannot win."""
    winner, measure = _by_the_scores(result, ranked_by)
    has_failed_more = winner and result.n_failed.sel({DIM: winner}) > result.n_failed.min()
    return "" if has_failed_more else winner, measure


def worth_labelling(result: xr.Dataset, winner: str, decided_by: str) -> np.ndarray:
    """Flags the few subjects, among those without labels, on which the leaders differ most."""
    flags = np.zeros(n_cases(result), bool)
    if winner or len(leaders(result, decided_by)) == 1:
        return flags
    tied = {
        name for measure in (decided_by, *truths_in(result)) for name in leaders(result, measure)
    }
    by_subject = next(name for name in _BY_CASE if name in result)
    scores = result[by_subject].sel({DIM: sorted(tied)})
    logs = np.log(np.maximum(scores.to_numpy(), np.finfo(float).tiny))
    order = np.lexsort((result[case_dim(result)].to_numpy(), -np.ptp(logs, axis=0)))
    done = result[TRUTHS[decided_by]].to_numpy() if decided_by in TRUTHS else flags
    flags[order[~done[order]][:N_TO_LABEL]] = True
    return flags
