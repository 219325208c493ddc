"""Principal components from inner products."""

import numpy as np

from regeval.engine.tasks import single_threaded_blas
from regeval.models.gram import RELATIVE_ZERO


def principal_parameters(products: np.ndarray, n_modes: int | None = None) -> np.ndarray:
    """Each subject's unscaled coordinates on the non-zero modes, largest first: (N, modes).

    A mode points towards its most extreme subject, whatever the order of the subjects.

    >>> points = np.array([[0.0], [1.0], [5.0]])
    >>> principal_parameters(points @ points.T).round(6).ravel().tolist()
    [-2.0, -1.0, 3.0]
    """
    centred = products - products.mean(axis=0) - products.mean(axis=1)[:, None] + products.mean()
    with single_threaded_blas():
        values, vectors = np.linalg.eigh(centred)
    least_value = RELATIVE_ZERO * np.diag(products).mean()
    largest_first = np.flatnonzero(values > least_value)[::-1]
    kept = largest_first[:n_modes]
    parameters = vectors[:, kept] * np.sqrt(values[kept])
    extreme_subjects = np.abs(parameters).argmax(axis=0)
    extremes = parameters[extreme_subjects, np.arange(len(kept))]
    return parameters * np.sign(extremes)


def mode_variances(parameters: np.ndarray) -> np.ndarray:
    return (parameters**2).sum(axis=0) / (len(parameters) - 1)


def mixing_weights(training: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """Weights (M, N) on the training examples that give the points at `parameters` (M, modes)."""
    eigenvalues = (training**2).sum(axis=0)
    return 1 / len(training) + (parameters / eigenvalues) @ training.T


def distances_to_the_rest(products: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Each subject's from the mean of the others of its component.

    >>> points = np.array([[0.0], [1.0], [5.0]])
    >>> distances_to_the_rest(points @ points.T, np.zeros(3)).round(6).tolist()
    [3.0, 1.5, 4.5]
    """
    distances = np.zeros(len(products))
    for component in np.unique(members):
        is_member = members == component
        block = products[np.ix_(is_member, is_member)]
        to_mean = np.diag(block) - 2 * block.mean(axis=0) + block.mean()
        distances[is_member] = np.sqrt(np.maximum(to_mean, 0)) * len(block) / (len(block) - 1)
    return distances
