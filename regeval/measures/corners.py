"""Which points of an image a person could find again in another."""

from itertools import combinations_with_replacement

import numpy as np
from scipy import ndimage

from regeval.measures.error.pyramid import Image
from regeval.warps.smoothing import blurred

WINDOW = 1.5  # voxels: the Gaussian width of the structure tensor
EDGE_SHARE = 0.05  # a straight edge fixes a point in one direction only
FLAT = {75: 0.25, 99: 0.06}  # by percentile of the strengths: the share of it that is still flat
LEAST_PREFERENCE = 0.3


def corner_strengths(image: Image, points: np.ndarray) -> np.ndarray:
    """At voxels (K, ndim): the root of the structure tensor's least eigenvalue, and a little of its
    largest. The edge of what is missing is no feature."""
    widths = image.spacing.min() / image.spacing
    axes = np.flatnonzero(np.array(image.values.shape) > 2)
    smooth = blurred(image.values, widths)
    is_inner = image.weights > 0
    if not is_inner.all():
        is_inner = ndimage.minimum_filter(is_inner, 2 * np.ceil(3 * widths).astype(int) + 1)
    slopes = [np.gradient(smooth, axis=axis) * is_inner for axis in axes]
    tensors = np.zeros((len(points), len(axes), len(axes)))
    for row, column in combinations_with_replacement(range(len(axes)), 2):
        products = blurred(slopes[row] * slopes[column], WINDOW * widths)
        tensors[:, column, row] = products[tuple(points.T)]
    eigenvalues = np.maximum(np.linalg.eigvalsh(tensors), 0)
    return np.sqrt(eigenvalues[:, 0] + EDGE_SHARE * eigenvalues[:, -1])


def preferences(strengths: np.ndarray) -> np.ndarray:
    """Zero where the image is flat, and rising to one at the median of the other points.

    >>> preferences(np.array([0.01, 0.5, 1, 1, 2])).round(2).tolist()
    [0.0, 0.53, 1.0, 1.0, 1.0]
    """
    flat = max(share * np.percentile(strengths, percent) for percent, share in FLAT.items())
    has_feature = strengths > flat
    if not has_feature.any():
        return np.zeros(len(strengths))
    ramp = np.interp(strengths, [flat, np.median(strengths[has_feature])], [LEAST_PREFERENCE, 1])
    return has_feature * ramp
