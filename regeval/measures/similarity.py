"""The usual measures of similarity between two images. A warp that fits noise improves them all."""

import numpy as np
from scipy import ndimage

WINDOW = 5  # voxels, as for a radius of 2 in ANTs and Greedy
N_BINS = 32
FLAT = 1e-6  # of an image's variance


def _standardised(image: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Zero where the image is NaN."""
    values = image[counted]
    mean = values.mean(dtype=float)
    deviation = values.std(dtype=float) or 1
    return np.nan_to_num((image - np.float32(mean)) / np.float32(deviation)).astype(np.float32)


def _bins(values: np.ndarray) -> np.ndarray:
    places = (values - values.min()) * (N_BINS / (np.ptp(values) or 1))
    return np.minimum(places.astype(np.intp), N_BINS - 1)


def _mean_and_variance(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = ndimage.uniform_filter(image, WINDOW)
    return mean, ndimage.uniform_filter(image * image, WINDOW) - mean * mean


class Similarity:
    """Of images to a fixed one, over the `counted` voxels.

    >>> ramp = np.add.outer(np.arange(8.0), np.arange(8))
    >>> found = Similarity(ramp, np.ones((8, 8), bool)).of(-2 * ramp)
    >>> round(found["correlation"], 4), round(found["local_correlation"], 4)
    (-1.0, -1.0)
    """

    def __init__(self, fixed: np.ndarray, counted: np.ndarray) -> None:
        (box,) = ndimage.find_objects(counted.view(np.uint8))
        reach = WINDOW // 2
        self._box = tuple(slice(max(span.start - reach, 0), span.stop + reach) for span in box)
        self._counted = counted[self._box]
        self._fixed = _standardised(fixed[self._box], self._counted)
        self._values = self._fixed[self._counted]
        self._bins = _bins(self._values)
        self._mean, self._variance = _mean_and_variance(self._fixed)
        self._varies = self._counted & (self._variance > FLAT)

    def _local_correlation(self, image: np.ndarray) -> float:
        """The mean over the windows in which the fixed image is not flat."""
        mean, variance = _mean_and_variance(image)
        covariance = ndimage.uniform_filter(self._fixed * image, WINDOW) - self._mean * mean
        chosen = self._varies
        spreads = np.sqrt(self._variance[chosen] * np.maximum(variance[chosen], FLAT))
        correlations = np.clip(covariance[chosen] / spreads, -1, 1)
        return float(correlations.mean(dtype=float)) if chosen.any() else np.nan

    def _mutual_information(self, values: np.ndarray) -> float:
        """In nats, with even bins over each image's range."""
        counts = np.bincount(N_BINS * self._bins + _bins(values), minlength=N_BINS**2)
        joint = counts.reshape(N_BINS, N_BINS) / len(values)
        apart = np.outer(joint.sum(axis=1), joint.sum(axis=0))
        seen = joint > 0
        return float((joint[seen] * np.log(joint[seen] / apart[seen])).sum())

    def of(self, image: np.ndarray) -> dict[str, float]:
        image = _standardised(image[self._box], self._counted)
        values = image[self._counted]
        return {
            "correlation": float(np.mean(self._values * values, dtype=float)),
            "local_correlation": self._local_correlation(image),
            "mutual_information": self._mutual_information(values),
        }
