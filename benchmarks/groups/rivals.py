"""The usual measures of similarity, each as a map of how unlike two registered images are."""

import numpy as np
from scipy import ndimage

WINDOW = 5  # voxels, as in Greedy's and ANTs' radius of 2
N_BINS = 32


def local_correlation(fixed: np.ndarray, moving: np.ndarray) -> np.ndarray:
    def mean(image: np.ndarray) -> np.ndarray:
        return ndimage.uniform_filter(image, WINDOW)

    fixed_mean = mean(fixed)
    moving_mean = mean(moving)
    covariance = mean(fixed * moving) - fixed_mean * moving_mean
    fixed_variance = np.maximum(mean(fixed**2) - fixed_mean**2, 0)
    moving_variance = np.maximum(mean(moving**2) - moving_mean**2, 0)
    return -covariance / np.sqrt(fixed_variance * moving_variance + 1e-8)


def mutual_information(fixed: np.ndarray, moving: np.ndarray, inside: np.ndarray) -> float:
    """In nats, and negated like the others."""
    pairs = (np.clip(image[inside], 0, 1.25) for image in (fixed, moving))
    joint = np.histogram2d(*pairs, N_BINS, [(0, 1.25)] * 2)[0] / inside.sum()
    apart = np.outer(joint.sum(axis=1), joint.sum(axis=0))
    seen = joint > 0
    return -float((joint[seen] * np.log(joint[seen] / apart[seen])).sum())


def mind(image: np.ndarray) -> np.ndarray:
    """The descriptor of Heinrich et al. (Med Image Anal 16:1423, 2012), on a last axis."""
    shifted = [np.roll(image, step, axis) for axis in range(image.ndim) for step in (1, -1)]
    distances = np.stack([ndimage.gaussian_filter((image - s) ** 2, 0.8) for s in shifted], -1)
    variance = distances.mean(axis=-1, keepdims=True)
    excess = distances - distances.min(axis=-1, keepdims=True)
    return np.exp(-excess / (variance + 1e-3 * variance.mean()))


def rival_scores(
    warped: np.ndarray, reference: int, insides: dict[str, np.ndarray]
) -> dict[str, dict[str, np.ndarray]]:
    """For each region and measure, every other subject against the reference. Lower is better."""
    fixed = warped[reference]
    fixed_mind = mind(fixed)
    rows: dict[str, list] = {region: [] for region in insides}
    for moving in np.delete(warped, reference, axis=0):
        correlations = local_correlation(fixed, moving)
        distances = np.abs(fixed_mind - mind(moving)).mean(axis=-1)
        for region, inside in insides.items():
            information = mutual_information(fixed, moving, inside)
            rows[region].append(
                (correlations[inside].mean(), information, distances[inside].mean())
            )
    names = ("local correlation", "mutual information", "MIND")
    return {
        region: dict(zip(names, np.transpose(own), strict=True)) for region, own in rows.items()
    }
