"""Specificity and generalisation under a user's own distance between two images."""

import math
from functools import partial

import numpy as np
import xarray as xr

from regeval.core.neighbours import Settings, Tally, estimate
from regeval.core.specificity import MOST_IMAGE_TASKS, estimate_dataset, sample_blocks
from regeval.core.texture import fit_texture, mode_variances
from regeval.engine.functions import UserFunction
from regeval.engine.tasks import compute, sent_once, task
from regeval.kernels.normals import TILE
from regeval.stack.stacks import sources_of, subjects_of


def distance_matrix(
    training: np.ndarray,
    samples: np.ndarray,
    voxels: np.ndarray,
    *,
    distance: UserFunction,
    sources: list[str],
) -> np.ndarray:
    """(images, samples), from the values of both at the `voxels`. All other voxels are zero."""
    images = np.zeros((len(training) + len(samples), *voxels.shape))
    images[:, voxels] = np.concatenate([training, samples])
    matrix = np.empty((len(training), len(samples)))
    for row, image, source in zip(matrix, images, sources, strict=False):
        case = f"{source} and a sample"
        # They are copies, since the function may change them.
        row[:] = [distance.number(case, image.copy(), one.copy()) for one in images[len(matrix) :]]
        if not np.isfinite(row).all():
            raise distance.refusal(case, "it returned NaN or infinity")
    return matrix


def _tally(
    modes: np.ndarray,
    *,
    parameters: np.ndarray,
    tiles: range,
    measure: partial[np.ndarray],
    settings: Settings,
) -> Tally:
    """The first of the `modes` is the mean image."""
    tally = Tally(settings, len(parameters))
    training = modes[0] + parameters @ modes[1:]
    sigmas = np.sqrt(mode_variances(parameters))
    for (block,), count in sample_blocks(sigmas, tiles, 1, settings):
        drawn = block[: len(sigmas), :count].T
        # No more samples are held than there are images.
        for some in np.array_split(drawn, math.ceil(count / len(training))):
            tally.add_matrix(measure(training, modes[0] + some @ modes[1:]))
    return tally


def texture_score_by(
    distance: UserFunction, stack: xr.DataArray, mask: np.ndarray | None, settings: Settings
) -> xr.Dataset:
    """As `texture_score`, and with the same samples, but each is made into an image."""
    fit = fit_texture(stack, mask, settings.normalise, settings.n_modes)
    n_modes = fit.parameters.shape[1]
    modes = fit.synthesise(np.eye(n_modes + 1, n_modes, -1))[:, fit.voxels]
    modes[1:] -= modes[0]
    measure = partial(
        distance_matrix, voxels=fit.voxels, distance=distance, sources=sources_of(stack)
    )
    work = partial(_tally, parameters=fit.parameters, measure=measure, settings=settings)
    tiles = range(math.ceil(settings.n_samples / TILE))
    shared = sent_once(modes)
    shares = [tiles[first::MOST_IMAGE_TASKS] for first in tiles[:MOST_IMAGE_TASKS]]
    tallies = compute([task(work, shared, tiles=share) for share in shares], "Sampling")
    found = estimate(tallies, 1 / np.sqrt(modes.shape[1]))
    about = {"n_voxels": modes.shape[1], "model": "texture", "n_modes": n_modes}
    return estimate_dataset(found, settings, subjects_of(stack)).assign_attrs(about)
