"""The general path: distances in image space to the samples of any generative model."""

from typing import Protocol

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from regeval.engine.tasks import compute, task
from regeval.errors import InputError
from regeval.measures.neighbours import Estimate, Tally, estimate
from regeval.measures.settings import Settings

BLOCK_VALUES = 2**21
MOST_TASKS = 64


class GenerativeModel(Protocol):
    def sample(self, n_samples: int, rng: np.random.Generator) -> np.ndarray:
        """Draw images, shape (n_samples, *grid), with `rng` as the only source of chance."""


def _vectors(images: np.ndarray, voxels: np.ndarray, normalise: bool) -> np.ndarray:
    vectors = images[:, voxels].astype(float)
    if normalise:
        vectors -= vectors.mean(axis=1, keepdims=True)
        deviations = vectors.std(axis=1, keepdims=True)
        vectors /= np.where(deviations > 0, deviations, 1)
    return vectors


def _tally_blocks(
    training: np.ndarray,
    *,
    model: GenerativeModel,
    starts: range,
    block: int,
    voxels: np.ndarray,
    settings: Settings,
) -> Tally:
    tally = Tally(settings, len(training))
    metric = "cityblock" if settings.norm == "l1" else "euclidean"
    for start in starts:
        shape = (min(block, settings.n_samples - start), *voxels.shape)
        rng = np.random.default_rng([settings.seed, start])
        images = np.asarray(model.sample(shape[0], rng))
        if images.shape != shape:
            raise InputError(f"the model drew samples of shape {images.shape}; expected {shape}")
        samples = _vectors(images, voxels, settings.normalise)
        if not np.isfinite(samples).all():
            raise InputError("the model drew samples that hold NaN or infinite values")
        tally.add_matrix(cdist(training, samples, metric))
    return tally


def sampled_estimate(
    stack: xr.DataArray, model: GenerativeModel, voxels: np.ndarray, settings: Settings
) -> Estimate:
    """Measure `model` against the stack's `voxels`. The stack is held; the samples are not."""
    training = task(_vectors, stack.data, voxels=voxels, normalise=settings.normalise)
    block = min(max(BLOCK_VALUES // voxels.size, 1), 1024)
    starts = range(0, settings.n_samples, block)
    shared = {"model": model, "block": block, "voxels": voxels, "settings": settings}
    tasks = [
        task(_tally_blocks, training, starts=starts[first::MOST_TASKS], **shared)
        for first in range(min(MOST_TASKS, len(starts)))
    ]
    return estimate(compute(tasks, "Sampling"), 1 / np.sqrt(voxels.sum()))
