"""Which subjects lie far from the rest."""

import numpy as np
import xarray as xr

from regeval.comparison.evaluate.results import Evaluation
from regeval.comparison.measure import Measure, Variables
from regeval.comparison.stats.ranking import DIM

OUTLIER_Z = 3.5


def subject_scores(products: np.ndarray, members: np.ndarray | None = None) -> xr.Dataset:
    """`subject_score`, the distance to the mean of the others of one's own component, and
    `outlier_z`, its excess over their median in robust standard deviations.

    >>> points = np.array([[0.0], [1.0], [5.0]])
    >>> subject_scores(points @ points.T).subject_score.values.round(6).tolist()
    [3.0, 1.5, 4.5]
    """
    scores = np.zeros(len(products))
    z = np.zeros(len(products))
    if members is None:
        members = np.zeros(len(products), int)
    for component in np.unique(members):
        is_member = members == component
        block = products[np.ix_(is_member, is_member)]
        to_mean = np.diag(block) - 2 * block.mean(axis=0) + block.mean()
        scores[is_member] = np.sqrt(np.maximum(to_mean, 0)) * len(block) / (len(block) - 1)
        excess = scores[is_member] - np.median(scores[is_member])
        # A floor, or a very even group would make an outlier of any small difference.
        spread = max(1.4826 * np.median(np.abs(excess)), 0.02 * np.median(scores[is_member]))
        z[is_member] = excess / spread if spread else 0
    return xr.Dataset({"subject_score": ("subject", scores), "outlier_z": ("subject", z)})


def subject_distance(evaluation: Evaluation, measure: Measure) -> Variables:
    matrices = evaluation.products(of_context="fields" in evaluation.request.provides)
    scores = [subject_scores(matrix, evaluation.members)[measure.name] for matrix in matrices]
    return {measure.name: ((DIM, "subject"), scores)}


def outliers(result: xr.Dataset) -> xr.DataArray:
    """`outlier_z` along one `case` dim of method and subject, for those that stand out."""
    cases = result.outlier_z.stack(case=("registration", "subject"))
    far = cases[cases > OUTLIER_Z]
    return far.sortby(-far)
