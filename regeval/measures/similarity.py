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


def _local_correlation(
    fixed: np.ndarray, image: np.ndarray, known: np.ndarray, counted: np.ndarray
) -> float:
    """The mean over the windows in which the fixed image is not flat, each over what is `known`."""
    shares = np.maximum(ndimage.uniform_filter(known.astype(np.float32), WINDOW)[counted], 1e-6)

    def local(values: np.ndarray) -> np.ndarray:
        return ndimage.uniform_filter(known * values, WINDOW)[counted] / shares

    fixed_mean, mean = local(fixed), local(image)
    fixed_variance = local(fixed * fixed) - fixed_mean**2
    variance = local(image * image) - mean**2
    covariance = local(fixed * image) - fixed_mean * mean
    varies = fixed_variance > FLAT
    spreads = np.sqrt(fixed_variance[varies] * np.maximum(variance[varies], FLAT))
    correlations = np.clip(covariance[varies] / spreads, -1, 1)
    return float(correlations.mean(dtype=float)) if varies.any() else np.nan


def _mutual_information(fixed: np.ndarray, values: np.ndarray) -> float:
    """In nats, with even bins over each image's range."""
    counts = np.bincount(N_BINS * _bins(fixed) + _bins(values), minlength=N_BINS**2)
    joint = counts.reshape(N_BINS, N_BINS) / len(values)
    apart = np.outer(joint.sum(axis=1), joint.sum(axis=0))
    seen = joint > 0
    return float((joint[seen] * np.log(joint[seen] / apart[seen])).sum())


def similarities(fixed: np.ndarray, image: np.ndarray, counted: np.ndarray) -> dict[str, float]:
    """Over the `counted` voxels, which are NaN in neither image.

    >>> ramp = np.add.outer(np.arange(8.0), np.arange(8))
    >>> found = similarities(ramp, -2 * ramp, np.ones((8, 8), bool))
    >>> round(found["correlation"], 4), round(found["local_correlation"], 4)
    (-1.0, -1.0)
    """
    (spans,) = ndimage.find_objects(counted.view(np.uint8))
    reach = WINDOW // 2
    box = tuple(slice(max(span.start - reach, 0), span.stop + reach) for span in spans)
    counted = counted[box]
    known = np.isfinite(fixed[box]) & np.isfinite(image[box])
    fixed, image = (_standardised(one[box], counted) for one in (fixed, image))
    return {
        "correlation": float(np.mean(fixed[counted] * image[counted], dtype=float)),
        "local_correlation": _local_correlation(fixed, image, known, counted),
        "mutual_information": _mutual_information(fixed[counted], image[counted]),
    }
