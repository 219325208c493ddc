"""Would another group of subjects give the same winner?

Every method is scored on the same random halves of the group. A bootstrap would not do: it
repeats subjects, and a repeated subject is its own nearest neighbour. Specificity grows with the
group's size, so the halves are compared on a log scale, where that factor drops out.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import stats

from regeval.engine.tasks import compute, task
from regeval.measures.neighbours import Estimate

N_HALVES, HALF_SAMPLES = 120, 4096
TINY = 1e-300

# (inner products, each subject's component, seed) -> the score
Scorer = Callable[[np.ndarray, np.ndarray, int], Estimate]


def random_halves(members: np.ndarray, names: Sequence[str], seed: int) -> list[np.ndarray]:
    """Half of each component, and at least two. The draw follows the names, not their order."""
    rng, by_name = np.random.default_rng([seed, 1]), np.argsort(names)
    groups = [
        by_name[members[by_name] == component] for component in dict.fromkeys(members[by_name])
    ]
    return [
        np.concatenate([rng.permutation(group)[: max(-(-len(group) // 2), 2)] for group in groups])
        for _ in range(N_HALVES)
    ]


def _log_scores(
    *, products: np.ndarray, members: np.ndarray, halves: list[np.ndarray], score: Scorer, seed: int
) -> np.ndarray:
    values = [score(products[np.ix_(half, half)], members[half], seed).value for half in halves]
    return np.log(np.maximum(values, TINY))


def subject_replicates(
    products: Sequence[np.ndarray],
    members: np.ndarray,
    names: Sequence[str],
    score: Scorer,
    seed: int,
) -> np.ndarray:
    """(methods, halves): log scores whose spread is the standard error of the whole group's."""
    halves = random_halves(members, names, seed)
    tasks = [
        task(_log_scores, products=own, members=members, halves=halves, score=score, seed=seed)
        for own in products
    ]
    kept = len(halves[0])
    left_out = len(members) - kept
    logs = np.array(compute(tasks, "Resampling subjects"))
    return (
        logs * np.sqrt(kept / left_out * len(members) / (len(members) - 1))
        if left_out
        else logs * np.nan
    )


def paired_intervals(
    estimates: Sequence[Estimate], replicates: np.ndarray, n_subjects: int, confidence: float
) -> dict[str, Any]:
    """Each method's score relative to each other's, with intervals that hold for all pairs at once.

    `standing` is one more than the number of methods that are surely better, so ties share it.
    """
    values, errors = np.array([(max(one.value, TINY), one.stderr) for one in estimates]).T
    gaps = np.subtract.outer(np.log(values), np.log(values))
    by_subjects = (replicates[:, None] - replicates).var(axis=-1, ddof=1)
    by_sampling = np.add.outer((errors / values) ** 2, (errors / values) ** 2) * (
        1 - np.eye(len(values))
    )
    n_pairs = max(len(values) * (len(values) - 1) // 2, 1)
    reach = stats.t.ppf(1 - (1 - confidence) / (2 * n_pairs), n_subjects - 1) * np.sqrt(
        by_subjects + by_sampling
    )
    dims, percent = ("registration", "against"), {"units": "%"}
    with np.errstate(over="ignore"):
        return {
            "difference": (dims, 100 * np.expm1(gaps), percent),
            "difference_low": (dims, 100 * np.expm1(gaps - reach), percent),
            "difference_high": (dims, 100 * np.expm1(gaps + reach), percent),
            "standing": ("registration", 1 + (gaps - reach > 0).sum(axis=1)),
        }
