"""The texture model, and the specificity and generalisation of any generative model."""

from __future__ import annotations

from functools import partial

import numpy as np
import xarray as xr

from regeval.api.broadcasting import broadcast
from regeval.api.inputs import to_mask, to_stack
from regeval.core import N_SAMPLES
from regeval.core.neighbours import Settings
from regeval.core.specificity import (
    GenerativeModel,
    model_score,
    texture_score,
)
from regeval.core.texture import (
    check_group_size,
    fit_texture,
    mode_variances,
)
from regeval.errors import InputError, check_count
from regeval.stack.inputs import FunctionLike, ImageInput, Images
from regeval.stack.stacks import as_stack, sources_of


def model_images(stack: Images) -> xr.DataArray:
    """As a stack, which must have enough images to build a model of."""
    images = as_stack(to_stack(stack))
    check_group_size(sources_of(images))
    return images


class TextureModel:
    """PCA of registered images, `g = mean + P b`, with the parameters `b` left unscaled.

    Parameters
    ----------
    stack
        At least three registered images.
    mask
        An image that is neither zero nor NaN at the voxels to model. By default all are used.
    normalise
        Whether to bring each image to zero mean and unit variance over those voxels.
    n_modes
        The most modes to keep. By default every non-zero mode is kept.

    Attributes
    ----------
    parameters : numpy.ndarray
        The training images' parameters, shape (N, modes), over the root of the voxel count.
    variances : numpy.ndarray
        Each mode's variance, with N - 1 in the denominator.
    voxels : numpy.ndarray
        Which voxels are modelled: those in the mask that are finite in every image.

    Examples
    --------
    >>> images = np.multiply.outer([1.0, 2.0, 3.0], np.ones((4, 4)))
    >>> TextureModel(images, normalise=False).variances.round(6).tolist()
    [1.0]
    """

    def __init__(
        self,
        stack: Images,
        mask: ImageInput | None = None,
        normalise: bool = True,
        n_modes: int | None = None,
    ) -> None:
        images = model_images(stack)
        if n_modes is not None:
            n_modes = check_count("n_modes", n_modes, 1)
        self._fit = fit_texture(images, to_mask(mask, images), bool(normalise), n_modes)
        self.voxels = self._fit.voxels
        self.parameters = self._fit.parameters
        self.variances = mode_variances(self.parameters)

    def synthesise(self, parameters: np.ndarray) -> np.ndarray:
        """The images at some parameters: shape `(M, *grid)`, NaN outside `voxels`.

        Parameters
        ----------
        parameters
            Shape (M, modes), or (modes,) for one image, in the units of the model's own.
        """
        return self._fit.synthesise(np.atleast_2d(parameters))

    def sample(self, n_samples: int, rng: np.random.Generator) -> np.ndarray:
        """Draw images from the model: shape `(n_samples, *grid)`, NaN outside `voxels`.

        Parameters
        ----------
        n_samples
            How many to draw.
        rng
            The source of their Gaussian parameters.
        """
        normals = rng.standard_normal((n_samples, len(self.variances)))
        return self.synthesise(normals * np.sqrt(self.variances))


def _measure(
    stack: Images,
    mask: ImageInput | None,
    model: GenerativeModel | None,
    distance: FunctionLike | None,
    settings: Settings,
) -> xr.Dataset:
    images = model_images(stack)
    settings = settings.checked(len(images))
    inside = to_mask(mask, images)
    if model is not None and settings.n_modes is not None:
        raise InputError("n_modes belongs to the texture model; set the modes in your own model")
    if model is not None and not callable(getattr(model, "sample", None)):
        raise InputError("a model needs a method sample(n_samples, rng) that returns images")
    if distance is None and model is None:
        return texture_score(images, inside, settings)
    if distance is None and model is not None:
        return model_score(images, inside, settings, model)
    from regeval.engine.functions import UserFunction
    from regeval.models.image_distance import distance_matrix, texture_score_by

    own = UserFunction.of(distance, "distance")
    if model is None:
        return texture_score_by(own, images, inside, settings).assign_attrs(norm=own.name)
    distances = partial(distance_matrix, distance=own, sources=sources_of(images))
    return model_score(images, inside, settings, model, distances).assign_attrs(norm=own.name)


def specificity(
    stack: Images,
    n_samples: int = N_SAMPLES,
    norm: str = "l1",
    power: float = 1,
    mask: ImageInput | None = None,
    normalise: bool = True,
    seed: int = 0,
    *,
    k: int = 1,
    n_modes: int | None = None,
    model: GenerativeModel | None = None,
    distance: FunctionLike | None = None,
) -> xr.Dataset:
    """How far a model's samples fall from the images that built it. Lower is better.

    `S = mean over samples y of min over images x of (|x - y| / sqrt(voxel count)) ** power`

    Parameters
    ----------
    stack
        At least three registered images. The result lies along any further dimension that it has.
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
    distance
        In place of the norm: a function of a training image and a sample, or its name as
        "module:function". Both are normalised as the stack is, and zero outside the mask. Its value
        stands for `|x - y|`, so `numpy.linalg.norm(a - b)` gives what "l2" does. It is called for
        every image and sample, so draw fewer.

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
    measure = partial(_measure, model=model, distance=distance, settings=settings)
    return broadcast(measure, stack=stack, mask=mask)


def generalisation(
    stack: Images,
    n_samples: int = N_SAMPLES,
    norm: str = "l1",
    power: float = 1,
    mask: ImageInput | None = None,
    normalise: bool = True,
    seed: int = 0,
    *,
    k: int = 1,
    n_modes: int | None = None,
    model: GenerativeModel | None = None,
    distance: FunctionLike | None = None,
) -> xr.Dataset:
    """How far the images fall from the samples of their model. Lower is better.

    `G = mean over images x of min over samples y of (|x - y| / sqrt(voxel count)) ** power`

    G falls as `n_samples` grows, so compare values only at one sample count.

    Parameters
    ----------
    stack, n_samples, norm, power, mask, normalise, seed, k, n_modes, model, distance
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
    measure = partial(_measure, model=model, distance=distance, settings=settings)
    return broadcast(measure, stack=stack, mask=mask)
