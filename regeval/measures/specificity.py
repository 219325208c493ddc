"""Specificity and generalisation of a generative model of registered images."""

from typing import Any

import xarray as xr

from regeval.core.stacks import StackLike, as_stack, sources_of, subjects_of
from regeval.errors import InputError, check_choice, check_count
from regeval.measures.gaussian_search import gaussian_estimate
from regeval.measures.neighbours import Estimate, Measure, Search
from regeval.measures.sampled_search import GenerativeModel, sampled_estimate
from regeval.models.texture import TextureModel, check_group_size

NORMS = ("l1", "l2")


def estimate_dataset(
    found: Estimate, search: Search, subjects: list[str], **settings: Any
) -> xr.Dataset:
    per_subject = "voronoi_count" if search.measure == "specificity" else "distance"
    attrs = {"measure": search.measure, "n_samples": search.n_samples, "power": search.power}
    return xr.Dataset(
        {"value": found.value, "stderr": found.stderr, per_subject: ("subject", found.per_subject)},
        coords={"subject": subjects},
        attrs={**attrs, "k": search.k, "n_subjects": len(subjects), **settings},
    )


def _measure(
    measure: Measure,
    stack: StackLike,
    n_samples: int,
    norm: str,
    power: float,
    mask: Any,
    normalise: bool,
    seed: int,
    k: int,
    n_modes: int | None,
    model: GenerativeModel | None,
) -> xr.Dataset:
    images = as_stack(stack)
    check_group_size(sources_of(images))
    check_choice("norm", norm, NORMS)
    search = Search.checked(measure, n_samples, power, k, len(images))
    seed = check_count("seed", seed, 0)
    if model is not None and n_modes is not None:
        raise InputError("n_modes belongs to the texture model; set the modes in your own model")
    texture = TextureModel(images, mask, normalise, n_modes)
    settings = {"norm": norm, "normalise": int(bool(normalise)), "seed": seed}
    settings["n_voxels"] = int(texture.voxels.sum())
    if model is None:
        found = gaussian_estimate(texture.parameters, norm, search, seed)
        settings |= {"model": "texture", "n_modes": len(texture.variances)}
    else:
        found = sampled_estimate(images, model, texture.voxels, normalise, norm, search, seed)
        settings["model"] = type(model).__name__
    return estimate_dataset(found, search, subjects_of(images), **settings)


def specificity(
    stack: StackLike,
    n_samples: int = 50_000,
    norm: str = "l1",
    power: float = 1,
    mask: Any = None,
    normalise: bool = True,
    seed: int = 0,
    *,
    k: int = 1,
    n_modes: int | None = None,
    model: GenerativeModel | None = None,
) -> xr.Dataset:
    """How far a model's samples fall from the images that built it. Lower is better.

    S = mean over samples y of min over images x of (|x - y| / sqrt(voxel count)) ** power

    Parameters
    ----------
    stack
        At least three registered images.
    n_samples
        How many samples to draw.
    norm
        "l1" or "l2". The texture model takes it along its modes, another model along voxels.
    power
        The power that each distance is raised to.
    mask
        An image that is non-zero at the voxels to score. NaN voxels are always left out.
    normalise
        Whether to bring each image to zero mean and unit variance over those voxels.
    seed
        Gives the same result for any chunking, worker count and order of subjects.
    k
        How many nearest neighbours to average over.
    n_modes
        The most modes to keep. The images are projected onto them.
    model
        Any object whose `sample(n_samples, rng)` returns images, to use in place of the texture
        model. Its samples are masked and normalised as the stack is.

    Returns
    -------
    xarray.Dataset
        `value`; `stderr`, the Monte-Carlo error; and `voronoi_count`, how many samples lay
        nearest to each subject.

    References
    ----------
    Twining et al., Evaluating Registration Without Ground Truth, equations 4 and 5.

    Examples
    --------
    >>> import numpy as np
    >>> images = np.multiply.outer([-1.0, 0.0, 1.0], np.ones((4, 4)))
    >>> round(float(specificity(images, normalise=False).value), 1)
    0.3
    """
    return _measure(
        "specificity", stack, n_samples, norm, power, mask, normalise, seed, k, n_modes, model
    )


def generalisation(
    stack: StackLike,
    n_samples: int = 50_000,
    norm: str = "l1",
    power: float = 1,
    mask: Any = None,
    normalise: bool = True,
    seed: int = 0,
    *,
    k: int = 1,
    n_modes: int | None = None,
    model: GenerativeModel | None = None,
) -> xr.Dataset:
    """How far the images fall from the samples of their model. Lower is better.

    G = mean over images x of min over samples y of (|x - y| / sqrt(voxel count)) ** power

    G falls as `n_samples` grows, so compare values only at one sample count.

    Parameters
    ----------
    stack, n_samples, norm, power, mask, normalise, seed, k, n_modes, model
        As for `specificity`.

    Returns
    -------
    xarray.Dataset
        `value`; `stderr`, the error across subjects; and each subject's `distance`.

    References
    ----------
    Twining et al., Evaluating Registration Without Ground Truth, section III-A.

    Examples
    --------
    >>> import numpy as np
    >>> images = np.multiply.outer([-1.0, 0.0, 1.0], np.ones((4, 4)))
    >>> round(float(generalisation(images, normalise=False).value), 2)
    0.0
    """
    return _measure(
        "generalisation", stack, n_samples, norm, power, mask, normalise, seed, k, n_modes, model
    )
