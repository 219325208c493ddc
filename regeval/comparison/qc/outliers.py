"""Which subjects lie far from the rest."""

import numpy as np
import xarray as xr

from regeval.comparison.evaluate.results import Evaluation
from regeval.comparison.measure import Measure, Variables
from regeval.comparison.stats.ranking import DIM

OUTLIER_Z = 3.5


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


def outliers(result: xr.Dataset) -> xr.DataArray:
    """`outlier_z` along one `case` dim of method and subject, for those that stand out."""
    cases = result.outlier_z.stack(case=("registration", "subject"))
    far = cases[cases > OUTLIER_Z]
    return far.sortby(-far)
