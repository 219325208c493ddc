"""The shape-free texture model: a Gaussian over the principal components of registered images."""

from __future__ import annotations

import numpy as np
import xarray as xr

from regeval.core.stacks import as_mask, as_stack, sources_of
from regeval.errors import InputError, check_count, listed
from regeval.io.convert import Image, Images, to_image, to_stack
from regeval.models.gram import gram_of
from regeval.models.pca import mixing_weights, mode_variances, principal_parameters

LEAST_IMAGES = 3


def check_group_size(sources: list[str]) -> None:
    if len(sources) < LEAST_IMAGES:
        raise InputError(
            f"a model needs at least three images, but got {len(sources)}: {listed(sources)}"
        )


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
        mask: Image | None = None,
        normalise: bool = True,
        n_modes: int | None = None,
    ) -> None:
        self._stack: xr.DataArray = as_stack(to_stack(stack))
        check_group_size(sources_of(self._stack))
        if n_modes is not None:
            n_modes = check_count("n_modes", n_modes, 1)
        self._normalise = bool(normalise)
        inside = as_mask(to_image(mask, "mask"), self._stack)
        self._gram, self.voxels = gram_of(self._stack, inside, self._normalise)
        products = self._gram.products(self._normalise)
        self.parameters = principal_parameters(products, n_modes)
        self.variances = mode_variances(self.parameters)

    def synthesise(self, parameters: np.ndarray) -> np.ndarray:
        """The images at some parameters: shape `(M, *grid)`, NaN outside `voxels`.

        Parameters
        ----------
        parameters
            Shape (M, modes), or (modes,) for one image, in the units of the model's own.
        """
        weights = mixing_weights(self.parameters, np.atleast_2d(parameters))
        offsets = np.zeros(len(weights))
        if self._normalise:
            weights = weights / self._gram.deviations
            offsets = weights @ self._gram.means
        images = np.asarray(np.tensordot(weights, self._stack.data, axes=1))
        return np.where(self.voxels, (images.T - offsets).T, np.nan)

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
