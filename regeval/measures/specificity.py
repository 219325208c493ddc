"""Specificity and generalisation of a generative model of registered images."""

from __future__ import annotations

import xarray as xr

from regeval.core.stacks import as_mask, as_stack, sources_of, subjects_of
from regeval.errors import InputError
from regeval.io.convert import Image, Images, to_image, to_stack
from regeval.measures.gaussian_search import gaussian_estimate
from regeval.measures.neighbours import Estimate
from regeval.measures.sampled_search import GenerativeModel, sampled_estimate
from regeval.measures.settings import N_SAMPLES, Settings
from regeval.models.gram import gram_of
from regeval.models.pca import principal_parameters
from regeval.models.texture import check_group_size

PER_SUBJECT = {
    "specificity": ("voronoi_count", "number of samples that lie nearest to the subject"),
    "generalisation": ("distance", "distance from the subject to its nearest samples"),
}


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


def _measure(
    stack: Images, mask: Image | None, model: GenerativeModel | None, settings: Settings
) -> xr.Dataset:
    images = as_stack(to_stack(stack))
    check_group_size(sources_of(images))
    settings = settings.checked(len(images))
    if model is not None and settings.n_modes is not None:
        raise InputError("n_modes belongs to the texture model; set the modes in your own model")
    if model is not None and not callable(getattr(model, "sample", None)):
        raise InputError("a model needs a method sample(n_samples, rng) that returns images")
    inside = as_mask(to_image(mask, "mask"), images)
    gram, voxels = gram_of(images, inside, settings.normalise)
    attrs: dict[str, str | float] = {"n_voxels": int(voxels.sum())}
    if model is None:
        parameters = principal_parameters(gram.products(settings.normalise), settings.n_modes)
        found = gaussian_estimate(parameters, settings)
        attrs |= {"model": "texture", "n_modes": parameters.shape[1]}
    else:
        found = sampled_estimate(images, model, voxels, settings)
        attrs["model"] = type(model).__name__
    return estimate_dataset(found, settings, subjects_of(images), **attrs)


def specificity(
    stack: Images,
    n_samples: int = N_SAMPLES,
    norm: str = "l1",
    power: float = 1,
    mask: Image | None = None,
    normalise: bool = True,
    seed: int = 0,
    *,
    k: int = 1,
    n_modes: int | None = None,
    model: GenerativeModel | None = None,
) -> xr.Dataset:
    """How far a model's samples fall from the images that built it. Lower is better.

    `S = mean over samples y of min over images x of (|x - y| / sqrt(voxel count)) ** power`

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
    settings = Settings("specificity", n_samples, norm, power, k, n_modes, normalise, seed)
    return _measure(stack, mask, model, settings)


def generalisation(
    stack: Images,
    n_samples: int = N_SAMPLES,
    norm: str = "l1",
    power: float = 1,
    mask: Image | None = None,
    normalise: bool = True,
    seed: int = 0,
    *,
    k: int = 1,
    n_modes: int | None = None,
    model: GenerativeModel | None = None,
) -> xr.Dataset:
    """How far the images fall from the samples of their model. Lower is better.

    `G = mean over images x of min over samples y of (|x - y| / sqrt(voxel count)) ** power`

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
    settings = Settings("generalisation", n_samples, norm, power, k, n_modes, normalise, seed)
    return _measure(stack, mask, model, settings)
