"""Specificity from inner products, under one Gaussian or one for each modality."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.cluster.hierarchy import cut_tree, ward

from regeval.core.stacks import StackLike, as_stack, sources_of, subjects_of
from regeval.errors import InputError, check_choice, check_count, listed
from regeval.measures.gaussian_search import gaussian_estimate
from regeval.measures.neighbours import Estimate, Search
from regeval.measures.specificity import NORMS, estimate_dataset
from regeval.models.pca import mode_variances, principal_parameters
from regeval.models.texture import TextureModel


def component_of(
    components: int | Sequence[Any], parameters: np.ndarray, sources: list[str]
) -> np.ndarray:
    """Each subject's component: as named, or by Ward's clustering into a given number."""
    if np.ndim(components) == 0:
        count = check_count("components", components, 1)
        if 2 * count > len(sources):
            raise InputError(f"{len(sources)} images are too few for {count} components")
        members = (
            cut_tree(ward(np.pad(parameters, [(0, 0), (0, 1)])), count)[:, 0]
            if count > 1
            else np.zeros(len(sources), int)
        )
    else:
        members = pd.factorize(np.asarray(components))[0]
        if len(members) != len(sources):
            raise InputError(f"{len(members)} components are named for {len(sources)} images")
    alone = [
        source for source, own in zip(sources, members, strict=True) if (members == own).sum() < 2
    ]
    if alone:
        raise InputError(
            f"{listed(alone)} would be alone in a component, which needs at least two images"
        )
    return members


def _on_component_axes(
    parameters: np.ndarray, own: np.ndarray, n_modes: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """All subjects on one component's modes, then on axes across it; and the spread along each."""
    centred = parameters - parameters[own].mean(axis=0)
    local = principal_parameters(centred[own] @ centred[own].T)
    axes = (local / (local**2).sum(axis=0)).T @ centred[own]
    rest = centred - centred @ axes.T @ axes
    u, sizes, _ = np.linalg.svd(rest, full_matrices=False)
    across = (u * sizes)[:, : parameters.shape[1] - len(axes)]
    sigmas = np.sqrt(mode_variances(local))[:n_modes]
    return np.hstack([centred @ axes[:n_modes].T, across]), np.pad(sigmas, (0, across.shape[1]))


def mixture_estimate(
    products: np.ndarray,
    members: np.ndarray,
    norm: str,
    search: Search,
    seed: int,
    n_modes: int | None = None,
) -> Estimate:
    """Each component draws its share of the samples, which may lie nearest to any subject."""
    if not members.any():
        return gaussian_estimate(principal_parameters(products, n_modes), norm, search, seed)
    parameters, shares, found = (
        principal_parameters(products),
        np.bincount(members) / len(members),
        [],
    )
    for component, share in enumerate(shares):
        points, sigmas = _on_component_axes(parameters, members == component, n_modes)
        part = replace(search, n_samples=max(round(share * search.n_samples), 2))
        found.append(gaussian_estimate(points, norm, part, seed, sigmas))
    values, errors = np.array([(one.value, one.stderr) for one in found]).T
    # The components share a stream of samples, so their errors are added as if they moved together.
    return Estimate(
        shares @ values, shares @ errors, np.sum([one.per_subject for one in found], axis=0)
    )


def mixture_specificity(
    stack: StackLike,
    components: int | Sequence[Any] = 2,
    n_samples: int = 50_000,
    norm: str = "l1",
    power: float = 1,
    mask: Any = None,
    normalise: bool = True,
    seed: int = 0,
) -> xr.Dataset:
    """Specificity of a group of mixed modality, under a mixture of Gaussians. Lower is better.

    One Gaussian would draw samples half way between the modalities, and their distance from every
    image would swamp the misregistration.

    Parameters
    ----------
    components
        Each subject's modality, or the number of modalities to find by clustering.
    stack, n_samples, norm, power, mask, normalise, seed
        As for `specificity`.

    Returns
    -------
    xarray.Dataset
        As `specificity`, with each subject's `component`.

    References
    ----------
    Twining et al., Evaluating Registration Without Ground Truth, section VI.
    """
    images, seed = as_stack(stack), check_count("seed", seed, 0)
    check_choice("norm", norm, NORMS)
    search = Search.checked("specificity", n_samples, power, 1, len(images))
    parameters = TextureModel(images, mask, normalise).parameters
    members = component_of(components, parameters, sources_of(images))
    found = mixture_estimate(parameters @ parameters.T, members, norm, search, seed)
    settings = {"norm": norm, "normalise": int(normalise), "seed": seed, "model": "mixture"}
    return estimate_dataset(found, search, subjects_of(images), **settings).assign(
        component=("subject", members)
    )
