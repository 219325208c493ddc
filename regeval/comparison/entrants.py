"""Bringing the registrations in a comparison onto the same subjects, grid and voxels."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from regeval.core.labels import as_labels
from regeval.core.names import paired_with
from regeval.core.stacks import StackLike, as_stack, grid_of, on_grid_of, sources_of
from regeval.engine.blocks import MEMORY_BYTES
from regeval.errors import InputError, InputWarning, listed
from regeval.models.texture import TextureModel, check_group_size
from regeval.warps.algebra import relaid
from regeval.warps.groups import Group, fields_with
from regeval.warps.pull import warp


@dataclass(frozen=True, eq=False)
class Entrant:
    """One method's registered images and labels; with fields, also what they were made from."""

    images: xr.DataArray
    labels: xr.DataArray | None
    fields: xr.DataArray | None
    originals: Group | None


def _check_names(stacks: object, **by_method: Mapping | None) -> None:
    if not isinstance(stacks, Mapping) or not stacks:
        raise InputError('give the registrations by name, as in {"ants": stack, "elastix": stack}')
    for what, given in by_method.items():
        if given is not None and not isinstance(given, Mapping):
            raise InputError(f'give the {what} by method, as in {{"ants": {what}}}')
        if unknown := set(given or ()) - set(stacks):
            raise InputError(
                f"{what} are given for {listed(unknown)}, but the methods are {listed(stacks)}"
            )


def _pulled_images(originals: Group, fields: xr.DataArray) -> xr.DataArray:
    sources = [subject.source for subject in fields_with(originals, fields, "images")[1]]
    images = warp(originals, fields, interpolation="linear").assign_coords(
        file=("subject", sources)
    )
    return images.compute() if images.nbytes < MEMORY_BYTES else images


def entrants_of(
    stacks: Mapping[str, Group],
    labels: Mapping[str, Group] | None,
    fields: Mapping[str, StackLike] | None,
) -> dict[str, Entrant]:
    _check_names(stacks, labels=labels, fields=fields)
    entrants: dict[str, Entrant] = {}
    for name, given in stacks.items():
        maps, own = (labels or {}).get(name), (fields or {}).get(name)
        own = None if own is None else fields_with(given, own, f"images of {name}")[0]
        frame = as_stack(given, f"images of {name}") if own is None else own
        first = next(iter(entrants.values())).images if entrants else frame
        check_group_size(sources_of(first))
        what = f"{'images' if own is None else 'fields'} of {name}"
        in_order = paired_with(frame, first, what, allow_spare=False)
        if own is None:
            images = on_grid_of(in_order, first)
            maps = (
                None
                if maps is None
                else on_grid_of(paired_with(as_labels(maps), images, "labels"), first)
            )
        else:
            if grid_of(own).reorientation_onto(grid_of(first)) is None:
                raise InputError(
                    f"the fields of {name} ({sources_of(own)[0]}) are on the wrong grid, "
                    f"{grid_of(own).describe()}: all "
                    f"methods must share one reference grid, here {grid_of(first).describe()}"
                )
            own = relaid(in_order, grid_of(first))
            images = _pulled_images(given, own)
            fuzzy = "label" in getattr(maps, "dims", ())
            maps = (
                None
                if maps is None
                else warp(maps, own, interpolation="linear" if fuzzy else "nearest")
            )
        entrants[name] = Entrant(images, maps, own, None if own is None else given)
    return entrants


def shared_models(
    entrants: dict[str, Entrant], mask: np.ndarray | None, normalise: bool
) -> dict[str, TextureModel]:
    """A voxel that is NaN for one method is left out for all of them."""
    models = {name: TextureModel(one.images, mask, normalise) for name, one in entrants.items()}
    shared = np.logical_and.reduce([model.voxels for model in models.values()])
    if not shared.any():
        raise InputError("every voxel is NaN in the images of one method or another")
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        for name, model in models.items():
            if (model.voxels != shared).any():
                models[name] = TextureModel(entrants[name].images, shared, normalise)
    return models
