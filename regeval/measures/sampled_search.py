"""The general path: distances in image space to the samples of any generative model."""

from typing import Protocol

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from regeval.engine.tasks import compute, task
from regeval.errors import InputError
from regeval.measures.neighbours import Estimate, Search, Tally, estimate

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
    normalise: bool,
    norm: str,
    search: Search,
    seed: int,
) -> Tally:
    tally = Tally(search, len(training))
    for start in starts:
        shape = (min(block, search.n_samples - start), *voxels.shape)
        images = np.asarray(model.sample(shape[0], np.random.default_rng([seed, start])))
        if images.shape != shape:
            raise InputError(f"the model drew samples of shape {images.shape}; expected {shape}")
        samples = _vectors(images, voxels, normalise)
        if not np.isfinite(samples).all():
            raise InputError("the model drew samples that hold NaN or infinite values")
        tally.add_matrix(cdist(training, samples, "cityblock" if norm == "l1" else "euclidean"))
    return tally


def sampled_estimate(
    stack: xr.DataArray,
    model: GenerativeModel,
    voxels: np.ndarray,
    normalise: bool,
    norm: str,
    search: Search,
    seed: int,
) -> Estimate:
    """Measure `model` against the stack's `voxels`. The stack is held; the samples are not."""
    if not callable(getattr(model, "sample", None)):
        raise InputError("a model needs a method sample(n_samples, rng) that returns images")
    training = task(_vectors, stack.data, voxels=voxels, normalise=normalise)
    block = min(max(BLOCK_VALUES // voxels.size, 1), 1024)
    starts = range(0, search.n_samples, block)
    settings = {"model": model, "block": block, "voxels": voxels, "normalise": normalise}
    tasks = [
        task(
            _tally_blocks,
            training,
            starts=starts[i::MOST_TASKS],
            norm=norm,
            search=search,
            seed=seed,
            **settings,
        )
        for i in range(min(MOST_TASKS, len(starts)))
    ]
    return estimate(compute(tasks, "Sampling"), 1 / np.sqrt(voxels.sum()))
