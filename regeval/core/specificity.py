"""Specificity and generalisation: how near a model's samples lie to the images that built it.

The `plain_` functions are the definitions. `texture_score` gives the same values for the texture
model, and `model_score` for any other. Their tasks draw samples a block at a time and keep only
running totals, so memory does not grow with the number of samples.

Twining et al., Evaluating Registration Without Ground Truth, section III-A and equations 4 and 5.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import Protocol

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from regeval.core.neighbours import NORMS, Estimate, Settings, Tally, estimate
from regeval.core.texture import fit_texture, gram_of, mode_variances
from regeval.engine.tasks import compute, task
from regeval.errors import InputError
from regeval.kernels.nearest import (
    HAS_BYTE_SUMS,
    LEAST_POINTS,
    MOST_MODES,
    SPEED_UP,
    bounded_nearest,
    fill_distances,
    padded_to_fours,
    rounded_points,
)
from regeval.kernels.normals import TILE, fill_normal_tiles, key_for
from regeval.stack.stacks import subjects_of

# The sizes of blocks and tasks: among a texture model's parameters, and among whole images.
BLOCK_VALUES = 2**17
TASK_OPERATIONS = 2**27
MOST_TASKS = 256
IMAGE_BLOCK_VALUES = 2**21
MOST_IMAGE_TASKS = 64

PER_SUBJECT = {
    "specificity": ("voronoi_count", "number of samples that lie nearest to the subject"),
    "generalisation": ("distance", "distance from the subject to its nearest samples"),
}


def plain_samples(parameters: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Samples of the Gaussian with the variances of `parameters`, from standard normal numbers."""
    return normals * parameters.std(axis=0, ddof=1)


def plain_specificity(
    parameters: np.ndarray, samples: np.ndarray, norm: str = "l1", power: float = 1
) -> float:
    """The mean distance from each sample to its nearest image, both as the model's parameters.

    >>> plain_specificity(np.array([[0.0], [4.0]]), np.array([[1.0], [2.0], [7.0]]))
    2.0
    """
    distances = cdist(samples, parameters, NORMS[norm])
    return float(np.mean(distances.min(axis=1) ** power))


def plain_generalisation(
    parameters: np.ndarray, samples: np.ndarray, norm: str = "l1", power: float = 1
) -> float:
    """The mean distance from each image to its nearest sample.

    >>> plain_generalisation(np.array([[0.0], [4.0]]), np.array([[1.0], [2.0], [7.0]]))
    1.5
    """
    distances = cdist(samples, parameters, NORMS[norm])
    return float(np.mean(distances.min(axis=0) ** power))


def texture_score(stack: xr.DataArray, mask: np.ndarray | None, settings: Settings) -> xr.Dataset:
    """The specificity or the generalisation of a stack's texture model, in its parameters."""
    fit = fit_texture(stack, mask, settings.normalise, settings.n_modes)
    found = gaussian_estimate(fit.parameters, settings)
    return estimate_dataset(
        found,
        settings,
        subjects_of(stack),
        n_voxels=int(fit.voxels.sum()),
        model="texture",
        n_modes=fit.parameters.shape[1],
    )


def gaussian_estimate(
    parameters: np.ndarray, settings: Settings, sigmas: np.ndarray | None = None
) -> Estimate:
    """Measure a Gaussian about the origin against points (N, modes); by default, their own."""
    if sigmas is None:
        sigmas = np.sqrt(mode_variances(parameters))
    scale = sigmas.max(initial=0) or 1.0  # keeps float32 clear of overflow
    n_tiles = math.ceil(settings.n_samples / TILE)
    operations = settings.n_samples * (len(parameters) + 16) * (len(sigmas) + 4)
    if bounds_pay(parameters, settings):
        operations //= SPEED_UP
    n_pairs_of_tasks = operations // (2 * TASK_OPERATIONS)
    n_tasks = min(max(2 * n_pairs_of_tasks, 1), MOST_TASKS, n_tiles)
    work = partial(
        _tally_tiles, points=parameters / scale, sigmas=sigmas / scale, settings=settings
    )
    if n_tasks == 1:  # too little work for a task to pay
        return estimate([work(tiles=range(n_tiles))], scale)
    bounds = np.linspace(0, n_tiles, n_tasks + 1).astype(int)
    tasks = [task(work, tiles=range(*span)) for span in pairwise(bounds)]
    return estimate(compute(tasks, "Sampling"), scale)


def _tally_tiles(
    *, points: np.ndarray, sigmas: np.ndarray, tiles: range, settings: Settings
) -> Tally:
    tally = Tally(settings, len(points))
    step = max(BLOCK_VALUES // (len(points) * TILE), 1)
    blocks = sample_blocks(sigmas, tiles, step, settings)
    if bounds_pay(points, settings):
        rounded = rounded_points(points)
        for samples, count in blocks:
            least, owners = bounded_nearest(rounded, samples)
            tally.add_nearest(least[None, :count], owners[:count])
        return tally
    distances = np.empty((step, len(points), TILE), np.float32)
    padded = padded_to_fours(points)
    for samples, count in blocks:
        fill_distances(padded, samples, settings.norm == "l1", distances[: len(samples)])
        tally.add(distances[: len(samples)], count)
    return tally


def sample_blocks(
    sigmas: np.ndarray, tiles: range, step: int, settings: Settings
) -> Iterator[tuple[np.ndarray, int]]:
    """Up to `step` tiles (tiles, modes, TILE) at a time, and how many of their samples count."""
    key = key_for(settings.seed)
    sigmas = padded_to_fours(sigmas)
    samples = np.empty((step, len(sigmas), TILE), np.float32)
    for first in tiles[::step]:
        block = samples[: min(step, tiles.stop - first)]
        fill_normal_tiles(key, first, sigmas, block)
        yield block, min(len(block) * TILE, settings.n_samples - first * TILE)


def bounds_pay(points: np.ndarray, settings: Settings) -> bool:
    """Whether it is faster to rule most points out by their bytes than to measure them all."""
    n_points, n_modes = points.shape
    is_nearest_by_l1 = (settings.measure, settings.norm, settings.k) == ("specificity", "l1", 1)
    is_large = min(n_points, n_modes) >= LEAST_POINTS and n_modes <= MOST_MODES
    return HAS_BYTE_SUMS and is_nearest_by_l1 and is_large


class GenerativeModel(Protocol):
    def sample(self, n_samples: int, rng: np.random.Generator) -> np.ndarray:
        """Draw images, shape (n_samples, *grid), with `rng` as the only source of chance."""


def model_score(
    stack: xr.DataArray,
    mask: np.ndarray | None,
    settings: Settings,
    model: GenerativeModel,
    distances: Callable[..., np.ndarray] | None = None,
) -> xr.Dataset:
    """Either measure of any model, between whole images. The stack is held; the samples are not.

    `distances(training, samples, voxels)` gives their matrix, in place of the norm.
    """
    _, voxels = gram_of(stack, mask, settings.normalise)
    n_voxels = int(voxels.sum())
    training = task(_vectors, stack.data, voxels=voxels, normalise=settings.normalise)
    block = min(max(IMAGE_BLOCK_VALUES // voxels.size, 1), 1024)
    starts = range(0, settings.n_samples, block)
    by_norm = partial(cdist, metric=NORMS[settings.norm])
    measure = partial(distances, voxels=voxels) if distances else by_norm
    shared = {"model": model, "block": block, "voxels": voxels, "settings": settings}
    shared |= {"measure": measure}
    tasks = [
        task(_tally_blocks, training, starts=starts[first::MOST_IMAGE_TASKS], **shared)
        for first in range(min(MOST_IMAGE_TASKS, len(starts)))
    ]
    found = estimate(compute(tasks, "Sampling"), 1 / np.sqrt(n_voxels))
    name = type(model).__name__
    return estimate_dataset(found, settings, subjects_of(stack), n_voxels=n_voxels, model=name)


def _tally_blocks(
    training: np.ndarray,
    *,
    model: GenerativeModel,
    measure: Callable[[np.ndarray, np.ndarray], np.ndarray],
    starts: range,
    block: int,
    voxels: np.ndarray,
    settings: Settings,
) -> Tally:
    tally = Tally(settings, len(training))
    for start in starts:
        shape = (min(block, settings.n_samples - start), *voxels.shape)
        rng = np.random.default_rng([settings.seed, start])
        images = np.asarray(model.sample(shape[0], rng))
        if images.shape != shape:
            raise InputError(f"the model drew samples of shape {images.shape}; expected {shape}")
        samples = _vectors(images, voxels, settings.normalise)
        if not np.isfinite(samples).all():
            raise InputError("the model drew samples that hold NaN or infinite values")
        tally.add_matrix(measure(training, samples))
    return tally


def _vectors(images: np.ndarray, voxels: np.ndarray, normalise: bool) -> np.ndarray:
    vectors = images[:, voxels].astype(float)
    if normalise:
        vectors -= vectors.mean(axis=1, keepdims=True)
        deviations = vectors.std(axis=1, keepdims=True)
        vectors /= np.where(deviations > 0, deviations, 1)
    return vectors


def estimate_dataset(
    found: Estimate, settings: Settings, subjects: list[str], **attrs: str | float
) -> xr.Dataset:
    per_subject, meaning = PER_SUBJECT[settings.measure]
    return xr.Dataset(
        {
            "value": ((), found.value, {"long_name": settings.measure}),
            "stderr": ((), found.stderr, {"long_name": f"standard error of {settings.measure}"}),
            per_subject: ("subject", found.per_subject, {"long_name": meaning}),
        },
        coords={"subject": subjects},
        attrs={
            "measure": settings.measure,
            "n_subjects": len(subjects),
            **settings.attrs(),
            **attrs,
        },
    )
