"""Specificity from inner products, under one Gaussian or one for each modality."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import cut_tree, ward

from regeval.core.neighbours import Estimate, Settings
from regeval.core.specificity import gaussian_estimate
from regeval.core.texture import mode_variances, principal_parameters
from regeval.errors import InputError, check_count, listed

# How many there are, or each subject's own by any name.
Components = int | Sequence[Hashable] | np.ndarray


def _clustered(products: np.ndarray, count: int) -> np.ndarray:
    if count == 1:
        return np.zeros(len(products), int)
    # The column of zeros serves identical images, which have no mode.
    points = np.pad(principal_parameters(products), [(0, 0), (0, 1)])
    return cut_tree(ward(points), count)[:, 0]


def check_components(components: Components, n_subjects: int) -> int | np.ndarray:
    """The number of components to find, or each subject's own as a number."""
    if np.asarray(components).ndim == 0:
        count = check_count("components", components, 1)
        if 2 * count > n_subjects:
            raise InputError(f"{n_subjects} images are too few for {count} components")
        return count
    members = pd.factorize(np.asarray(components))[0]
    if len(members) != n_subjects:
        raise InputError(f"{len(members)} components are named for {n_subjects} images")
    return members


def component_of(
    components: int | np.ndarray, products: np.ndarray, sources: list[str]
) -> np.ndarray:
    """Each subject's component: as named, or by Ward's clustering into a given number."""
    members = _clustered(products, components) if isinstance(components, int) else components
    alone = [sources[index] for index in np.flatnonzero(np.bincount(members)[members] < 2)]
    if alone:
        raise InputError(
            f"{listed(alone)} would be alone in a component, which needs at least two images"
        )
    return members


def nearest_components(products: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The first subjects' components are `known`. Each of the rest joins the one of nearest mean.

    >>> points = np.array([[0.0], [1.0], [8.0], [10.0], [7.0], [4.0]])
    >>> nearest_components(points @ points.T, np.array([0, 0, 1, 1])).tolist()
    [1, 0]
    """
    n_known = len(known)
    shares = np.eye(known.max() + 1)[known] / np.bincount(known)
    with_means = products[:, :n_known] @ shares
    squared_means = (shares * with_means[:n_known]).sum(axis=0)
    return (squared_means - 2 * with_means[n_known:]).argmin(axis=1)


def _on_component_axes(
    parameters: np.ndarray, is_member: np.ndarray, n_modes: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """All subjects on one component's modes, then on axes across it; and the spread along each."""
    centred = parameters - parameters[is_member].mean(axis=0)
    local = principal_parameters(centred[is_member] @ centred[is_member].T)
    axes = (local / (local**2).sum(axis=0)).T @ centred[is_member]
    rest = centred - centred @ axes.T @ axes
    u, sizes, _ = np.linalg.svd(rest, full_matrices=False)
    across = (u * sizes)[:, : parameters.shape[1] - len(axes)]
    sigmas = np.sqrt(mode_variances(local))[:n_modes]
    return np.hstack([centred @ axes[:n_modes].T, across]), np.pad(sigmas, (0, across.shape[1]))


def mixture_estimate(products: np.ndarray, members: np.ndarray, settings: Settings) -> Estimate:
    """Each component draws its share of the samples, which may lie nearest to any subject."""
    if not members.any():
        return gaussian_estimate(principal_parameters(products, settings.n_modes), settings)
    parameters = principal_parameters(products)
    shares = np.bincount(members) / len(members)
    found = []
    for component, share in enumerate(shares):
        points, sigmas = _on_component_axes(parameters, members == component, settings.n_modes)
        part = replace(settings, n_samples=max(round(share * settings.n_samples), 2))
        found.append(gaussian_estimate(points, part, sigmas))
    value = float(shares @ [one.value for one in found])
    # The components share a stream of samples, so their errors are added as if they moved together.
    stderr = float(shares @ [one.stderr for one in found])
    return Estimate(value, stderr, np.sum([one.per_subject for one in found], axis=0))
