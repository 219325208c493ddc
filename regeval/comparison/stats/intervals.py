"""Would another group of subjects give the same winner?

Every method is scored on the same random halves of the group. A bootstrap would not do: it
repeats subjects, and a repeated subject is its own nearest neighbour. Specificity grows with the
group's size, so the halves are compared on a log scale, where that factor drops out.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import stdtrit

from regeval.comparison.stats.ranking import DIM
from regeval.engine.tasks import compute, task
from regeval.measures.mixture import mixture_estimate
from regeval.measures.neighbours import Estimate
from regeval.measures.settings import Settings

N_HALVES = 120
HALF_SAMPLES = 4096
TINY = 1e-300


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


def subject_replicates(
    products: Sequence[np.ndarray], members: np.ndarray, names: Sequence[str], settings: Settings
) -> np.ndarray:
    """(methods, halves): log scores whose spread is the standard error of the whole group's."""
    halves = random_halves(members, names, settings.seed)
    n_subjects = len(members)
    n_kept = len(halves[0])
    if n_kept == n_subjects:
        return np.full((len(products), len(halves)), np.nan)
    on_halves = replace(settings, n_samples=HALF_SAMPLES, k=min(settings.k, n_kept))
    tasks = [
        task(_log_scores, products=matrix, members=members, halves=halves, settings=on_halves)
        for matrix in products
    ]
    logs = np.array(compute(tasks, "Resampling subjects"))
    return logs * np.sqrt(n_kept / (n_subjects - n_kept) * n_subjects / (n_subjects - 1))


def percent_variable(logs: np.ndarray) -> tuple[Any, ...]:
    with np.errstate(over="ignore"):
        return (DIM, "against"), 100 * np.expm1(logs)


def interval_variables(gaps: np.ndarray, margins: np.ndarray) -> dict[str, Any]:
    """From the gaps between log scores, and half of each interval's width.

    `standing` is one more than the number of significantly better methods, so ties share it.
    """
    return {
        "difference": percent_variable(gaps),
        "difference_low": percent_variable(gaps - margins),
        "difference_high": percent_variable(gaps + margins),
        "standing": (DIM, 1 + (gaps > margins).sum(axis=1)),
    }


def paired_intervals(
    estimates: Sequence[Estimate], replicates: np.ndarray, n_subjects: int, confidence: float
) -> dict[str, Any]:
    """Each method's score relative to each other's, with intervals that hold for all pairs."""
    values = np.array([max(estimate.value, TINY) for estimate in estimates])
    relative_errors = np.array([estimate.stderr for estimate in estimates]) / values
    gaps = np.subtract.outer(np.log(values), np.log(values))
    by_subjects = (replicates[:, None] - replicates).var(axis=-1, ddof=1)
    by_sampling = np.add.outer(relative_errors**2, relative_errors**2)
    np.fill_diagonal(by_sampling, 0)
    n_pairs = max(math.comb(len(values), 2), 1)
    quantile = stdtrit(n_subjects - 1, 1 - (1 - confidence) / (2 * n_pairs))
    return interval_variables(gaps, quantile * np.sqrt(by_subjects + by_sampling))
