"""Which subjects lie far from the rest."""

from typing import Any

import numpy as np

OUTLIER_Z = 3.5


def subject_scores(products: np.ndarray, members: np.ndarray | None = None) -> dict[str, Any]:
    """`subject_score`, the distance to the mean of the others of one's own component, and
    `outlier_z`, its excess over their median in robust standard deviations.

    >>> points = np.array([[0.0], [1.0], [5.0]])
    >>> subject_scores(points @ points.T)["subject_score"][1].round(6).tolist()
    [3.0, 1.5, 4.5]
    """
    scores, z = np.zeros((2, len(products)))
    members = np.zeros(len(products), int) if members is None else members
    for own in (members == component for component in np.unique(members)):
        block, count = products[np.ix_(own, own)], own.sum()
        to_mean = np.diag(block) - 2 * block.mean(axis=0) + block.mean()
        scores[own] = np.sqrt(np.maximum(to_mean, 0)) * count / (count - 1)
        excess = scores[own] - np.median(scores[own])
        # A floor, or a very even group would make an outlier of any small difference.
        spread = max(1.4826 * np.median(np.abs(excess)), 0.02 * np.median(scores[own]))
        z[own] = excess / spread if spread else 0
    return {"subject_score": ("subject", scores), "outlier_z": ("subject", z)}
