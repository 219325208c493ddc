"""The jackknife's standard error."""

import numpy as np


def jackknife_error(left_out: np.ndarray, axis: int = 0) -> np.ndarray:
    """From a statistic's values with each item left out in turn, along `axis`.

    >>> round(float(jackknife_error(np.array([2.5, 2.0, 1.5]))) ** 2, 6)  # the mean of 1, 2 and 3
    0.333333
    """
    return np.sqrt((left_out.shape[axis] - 1) * left_out.var(axis=axis))
