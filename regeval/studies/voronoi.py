"""How many of a model's samples fall in each training image's Voronoi cell."""

from collections.abc import Callable

import numpy as np

from regeval.engine.jit import finite_kernel
from regeval.engine.tasks import compute, sent_once, task
from regeval.errors import check_count

TASK_SAMPLES = 20


@finite_kernel
def _absolute_differences(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    sums = np.empty((len(first), len(second)), np.float32)
    for b in range(len(second)):
        for a in range(len(first)):
            total = np.float32(0)
            for i in range(first.shape[1]):
                total += abs(first[a, i] - second[b, i])
            sums[a, b] = total
    return sums


def _nearest(
    trainings: np.ndarray, *, draw: Callable[[range], np.ndarray], samples: range
) -> np.ndarray:
    """(samples, sets): the training image of each set with the least mean absolute difference."""
    rows = trainings.reshape(trainings.shape[0] * trainings.shape[1], -1)
    drawn = draw(samples).reshape(len(samples), -1)
    return _absolute_differences(drawn, rows).reshape(len(samples), *trainings.shape[:2]).argmin(-1)


def nearest_counts(
    trainings: np.ndarray, draw: Callable[[range], np.ndarray], n_samples: int
) -> np.ndarray:
    """(sets, subjects). Each sample is made once, for all the sets of training images."""
    every = range(check_count("n_samples", n_samples, 2))
    shared = sent_once(trainings)
    tasks = [
        task(_nearest, shared, draw=draw, samples=every[first : first + TASK_SAMPLES])
        for first in every[::TASK_SAMPLES]
    ]
    nearest = np.concatenate(compute(tasks, "Synthesising"))
    return np.array([np.bincount(indices, minlength=trainings.shape[1]) for indices in nearest.T])


def with_gains(images: np.ndarray, spread: float, seed: int) -> np.ndarray:
    """Each image scaled about its darkest level, by a log-normal gain."""
    gains = np.exp(spread * np.random.default_rng([seed, 1]).standard_normal(len(images)))
    darks = images.reshape(len(images), -1).min(axis=1)
    return np.asarray(((images.T - darks) * gains + darks).T, np.float32, order="C")
