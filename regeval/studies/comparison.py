"""Scoring several registrations of one group, on equal terms."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from regeval.errors import InputError, InputWarning, check_choice, check_count, listed
from regeval.labels import as_labels
from regeval.measures.neighbours import Measure, Search
from regeval.measures.overlap import WEIGHTINGS, generalised_overlap
from regeval.measures.specificity import NORMS, measure_texture
from regeval.models.texture import TextureModel, check_group_size
from regeval.names import paired_with
from regeval.stacks import StackLike, as_mask, as_stack, on_grid_of, sources_of
from regeval.studies.ranking import ranked


def _shared_frame(stacks: Mapping[str, StackLike]) -> dict[str, xr.DataArray]:
    if not isinstance(stacks, Mapping) or not stacks:
        raise InputError('give the registrations by name, as in {"ants": stack, "elastix": stack}')
    tidy = {name: as_stack(stack, f"images of {name}") for name, stack in stacks.items()}
    first = next(iter(tidy.values()))
    check_group_size(sources_of(first))
    return {
        name: on_grid_of(paired_with(stack, first, f"images of {name}", allow_spare=False), first)
        for name, stack in tidy.items()
    }


def _fitted_on_shared_voxels(
    stacks: dict[str, xr.DataArray], mask: np.ndarray | None, normalise: bool, n_modes: int | None
) -> dict[str, TextureModel]:
    """A voxel that is NaN for one method is left out for all of them."""
    models = {name: TextureModel(stack, mask, normalise, n_modes) for name, stack in stacks.items()}
    shared = np.logical_and.reduce([model.voxels for model in models.values()])
    if not shared.any():
        raise InputError("every voxel is NaN in the images of one method or another")
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        for name, model in models.items():
            if (model.voxels != shared).any():
                models[name] = TextureModel(stacks[name], shared, normalise, n_modes)
    return models


def compare(
    stacks: Mapping[str, StackLike],
    labels: Mapping[str, StackLike] | None = None,
    *,
    mask: Any = None,
    n_samples: int = 50_000,
    norm: str = "l1",
    power: float = 1,
    normalise: bool = True,
    seed: int = 0,
    k: int = 1,
    n_modes: int | None = None,
    weighting: str = "inverse_volume",
) -> xr.Dataset:
    """Score and rank registrations of one group, on the same subjects, grid and voxels.

    Parameters
    ----------
    stacks
        Each method's registered images, by the method's name.
    labels
        Registered labels, for any of the methods.
    mask, n_samples, norm, power, normalise, seed, k, n_modes
        As for `specificity`. The mask applies to overlap too.
    weighting
        As for `generalised_overlap`.

    Returns
    -------
    xarray.Dataset
        Along `registration`: `specificity`, `generalisation` and, with labels, `overlap` and `dice`.
        Each comes with its `_stderr`, `_rank` and `_relative_rank` (best 100, worst 0).

    Examples
    --------
    >>> images = np.random.default_rng(0).normal(size=(5, 8, 8))
    >>> result = compare({"tight": images, "loose": 2 * images}, normalise=False)
    >>> result.specificity_rank.values.tolist()
    [1.0, 2.0]
    """
    check_choice("norm", norm, NORMS)
    check_choice("weighting", weighting, WEIGHTINGS)
    seed = check_count("seed", seed, 0)
    frames = _shared_frame(stacks)
    first = next(iter(frames.values()))
    measures: tuple[Measure, ...] = ("specificity", "generalisation")
    searches = [Search.checked(measure, n_samples, power, k, len(first)) for measure in measures]
    if labels is not None and not isinstance(labels, Mapping):
        raise InputError('give the labels by method, as in {"ants": labels}')
    if unknown := set(labels or ()) - set(frames):
        raise InputError(
            f"labels are given for {listed(unknown)}, but the methods are {listed(frames)}"
        )
    maps = {
        name: on_grid_of(paired_with(as_labels(given), frames[name], "labels"), first)
        for name, given in (labels or {}).items()
    }
    mask = as_mask(mask, first)
    models = _fitted_on_shared_voxels(frames, mask, normalise, n_modes)
    variables: dict[str, Any] = {}
    for search in searches:
        results: list[Any] = [
            measure_texture(models[name], frames[name], search, norm, normalise, seed)
            for name in frames
        ]
        variables |= ranked(search.measure, results, higher_is_better=False)
    attrs = {key: v for key, v in results[0].attrs.items() if key not in ("measure", "n_modes")}
    attrs["n_modes"] = max(len(model.variances) for model in models.values())
    if maps:
        overlaps = [
            generalised_overlap(maps[name], weighting, frames[name], mask=mask)
            if name in maps
            else None
            for name in frames
        ]
        dices = [o and xr.Dataset({"value": o.dice, "stderr": o.dice_stderr}) for o in overlaps]
        variables |= ranked("overlap", overlaps, True) | ranked("dice", dices, True)
        attrs["weighting"] = weighting
    # The dim is not called `method`, which `sel` would take for its own argument.
    return xr.Dataset(
        variables, coords={"registration": [str(name) for name in frames]}, attrs=attrs
    )
