"""Specificity and generalisation of an appearance model, under the shuffle distance."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

import numpy as np
import xarray as xr

from regeval.core.stacks import subjects_of
from regeval.engine.tasks import compute, task
from regeval.errors import InputError, check_count, check_positive
from regeval.measures.neighbours import Tally, estimate
from regeval.measures.settings import Measure, Settings
from regeval.measures.shuffle import Neighbourhoods
from regeval.measures.shuffle_kernels import FAR
from regeval.models.appearance import AppearanceModel
from regeval.models.normals import standard_normals

BLOCK_VALUES = 2**18
TASK_SAMPLES = 250  # each task finds its own nearest samples, and prunes better the more it sees
MEASURES: tuple[Measure, ...] = ("specificity", "generalisation")


def _tally_samples(
    training: np.ndarray,
    *,
    draw: Callable[[range], np.ndarray],
    samples: range,
    layout: Neighbourhoods,
    searches: list[Settings],
) -> list[list[Tally]]:
    tallies = [[Tally(search, len(training)) for _ in layout.ends] for search in searches]
    row_best = np.full((len(layout.ends), len(training)), FAR)
    step = max(BLOCK_VALUES // layout.size, 1)
    for first in range(0, len(samples), step):
        block = layout.laid_out(draw(samples[first : first + step]))
        distances = layout.nearest_distances(training, block, row_best)
        for by_radius in tallies:
            for tally, matrix in zip(by_radius, distances, strict=True):
                tally.add_matrix(matrix)
    return tallies


def shuffle_scores(
    training: np.ndarray,
    draw: Callable[[range], np.ndarray],
    n_samples: int,
    radii: Sequence[float],
    power: float = 1,
) -> xr.Dataset:
    """Both measures at each radius, for samples that `draw` makes from their numbers."""
    radii = sorted({check_positive("a radius", radius) for radius in np.atleast_1d(radii).tolist()})
    if not radii:
        raise InputError("at least one radius is needed")
    searches = [
        Settings(measure, n_samples, power=power).checked(len(training)) for measure in MEASURES
    ]
    n_samples = searches[0].n_samples
    layout = Neighbourhoods(training.shape[1:], radii)
    laid_out = task(layout.laid_out, images=training)
    n_tasks = 2 * math.ceil(n_samples / (2 * TASK_SAMPLES))
    bounds = np.linspace(0, n_samples, n_tasks + 1).astype(int)
    tasks = [
        task(
            _tally_samples,
            laid_out,
            draw=draw,
            samples=range(*span),
            layout=layout,
            searches=searches,
        )
        for span in pairwise(bounds)
    ]
    parts = compute(tasks, "Synthesising")
    variables: dict[str, tuple] = {}
    for m, measure in enumerate(MEASURES):
        found = [estimate([part[m][r] for part in parts]) for r in range(len(radii))]
        variables[measure] = ("radius", [one.value for one in found])
        variables[f"{measure}_stderr"] = ("radius", [one.stderr for one in found])
        if measure == "specificity":
            counts = np.array([one.per_subject for one in found])
    return xr.Dataset(
        {**variables, "voronoi_count": (("radius", "subject"), counts)},
        coords={"radius": ("radius", radii, {"units": "voxels"})},
        attrs={"n_samples": n_samples, "power": searches[0].power},
    )


def model_samples(model: AppearanceModel, n_modes: int, seed: int, samples: range) -> np.ndarray:
    normals = standard_normals(seed, samples.start, samples.stop, n_modes)
    return model.synthesise(normals * np.sqrt(model.variances[:n_modes]))


def appearance_scores(
    model: AppearanceModel,
    radii: Sequence[float] = (1, 1.5),
    n_samples: int = 1000,
    *,
    power: float = 1,
    n_modes: int | None = None,
    projected: bool = False,
    seed: int = 0,
) -> xr.Dataset:
    """Specificity and generalisation of an appearance model in image space. Lower is better.

    Distances are shuffle distances from a training image to a sample. For the true Euclidean
    distance, call `specificity(model.images, norm="l2", normalise=False, model=model)`.

    Parameters
    ----------
    model
        The model to measure.
    radii
        Shuffle radii in voxels. Radius 1 is the mean absolute difference, which the appearance
        papers call Euclidean.
    n_samples
        How many images to synthesise. Each task makes its own, a few at a time.
    power
        The power that each distance is raised to.
    n_modes
        Sample only the model's first modes.
    projected
        Whether to put the model's own representation of each training image in its place.
    seed
        Of the samples. It gives the same result for any number of workers.

    Returns
    -------
    xarray.Dataset
        Along `radius`: `specificity` and `generalisation`, each with its `_stderr`, and
        `voronoi_count` for each subject.
    """
    most = None if n_modes is None else check_count("n_modes", n_modes, 1)
    n_modes = len(model.variances[:most])
    seed = check_count("seed", seed, 0)
    training = model.project(n_modes) if projected else model.images
    scores = shuffle_scores(
        training.to_numpy(), partial(model_samples, model, n_modes, seed), n_samples, radii, power
    )
    return scores.assign_coords(subject=subjects_of(training)).assign_attrs(
        n_modes=n_modes, projected=int(projected), seed=seed
    )
