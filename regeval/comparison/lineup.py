"""Checking a comparison's input, and bringing its registrations onto the same subjects and grid."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from regeval.core.grid import Grid
from regeval.core.group import Group, GroupLike, for_each_subject
from regeval.core.labels import as_labels, integer_labels
from regeval.core.layout import Layout
from regeval.core.names import paired_with
from regeval.core.stacks import (
    ImageLike,
    StackLike,
    as_mask,
    as_stack,
    grid_of,
    on_grid_of,
    sources_of,
    subjects_of,
)
from regeval.engine.blocks import layout_of
from regeval.engine.tasks import compute
from regeval.errors import InputError, listed
from regeval.models.texture import check_group_size
from regeval.warps.algebra import reorient_fields
from regeval.warps.fields import voxel_map
from regeval.warps.pairing import pair_with_fields


@dataclass(frozen=True, eq=False)
class Registration:
    """With `fields`, the images and labels are the originals; without, they are on the grid."""

    images: Group
    labels: Group | None
    fields: Group | None


@dataclass(frozen=True, eq=False)
class Lineup:
    """In every group here, an index means the same subject."""

    registrations: dict[str, Registration]
    subjects: list[str]
    grid: Grid
    layout: Layout
    mask: np.ndarray | None
    regions: np.ndarray | None

    @property
    def all_have_fields(self) -> bool:
        return all(one.fields is not None for one in self.registrations.values())


def _check_names(stacks: object, **by_method: object) -> None:
    if not isinstance(stacks, Mapping) or not stacks:
        raise InputError('give the registrations by name, as in {"ants": stack, "elastix": stack}')
    for what, given in by_method.items():
        if not isinstance(given, Mapping):
            raise InputError(f'give the {what} by method, as in {{"ants": {what}}}')
        if unknown := set(given) - set(stacks):
            raise InputError(
                f"{what} are given for {listed(unknown)}, but the methods are {listed(stacks)}"
            )


def _registered(
    name: str, images: xr.DataArray, labels: GroupLike | None, leader: xr.DataArray
) -> Registration:
    images = paired_with(images, leader, f"images of {name}", allow_spare=False)
    images = on_grid_of(images, leader)
    if labels is None:
        return Registration(Group.of_stack(images), None, None)
    maps = on_grid_of(paired_with(as_labels(labels), images, "labels"), leader)
    return Registration(Group.of_stack(images), Group.of_stack(maps), None)


def _to_be_pulled(
    name: str, originals: Group, labels: Group | None, fields: xr.DataArray, leader: xr.DataArray
) -> Registration:
    """`originals` are in the order of `fields`."""
    grid = grid_of(leader)
    numbered = fields.assign_coords(place=("subject", np.arange(len(fields))))
    fields = paired_with(numbered, leader, f"fields of {name}", allow_spare=False)
    originals = originals.select(fields["place"].to_numpy().tolist())
    if grid_of(fields).reorientation_onto(grid) is None:
        raise InputError(
            f"the fields of {name} ({sources_of(fields)[0]}) are on the wrong grid, "
            f"{grid_of(fields).describe()}: all methods must share one reference grid, here "
            f"{grid.describe()}"
        )
    fields = reorient_fields(fields, grid)
    if labels is not None:
        labels = pair_with_fields(labels, fields, "labels")[1]
    for subject in (*originals, *(labels or ())):
        voxel_map(grid, subject.grid, subject.source)  # refuses a grid that no map reaches
    return Registration(originals, labels, Group.of_stack(fields))


def _atlas(regions: ImageLike, leader: xr.DataArray, mask: np.ndarray | None) -> np.ndarray:
    (atlas,) = compute(for_each_subject(regions, leader[:1], "regions"))
    atlas = integer_labels(np.asarray(atlas), "the regions")
    if mask is not None:
        atlas = atlas * mask
    if not atlas.any():
        raise InputError("the regions hold no label other than 0")
    return atlas


def lineup_of(
    stacks: Mapping[str, GroupLike],
    labels: Mapping[str, GroupLike] | None = None,
    fields: Mapping[str, StackLike] | None = None,
    mask: ImageLike | None = None,
    regions: ImageLike | None = None,
) -> Lineup:
    """The first method leads: it gives the subjects' names and order, and the grid."""
    labels = {} if labels is None else labels
    fields = {} if fields is None else fields
    _check_names(stacks, labels=labels, fields=fields)
    groups: dict[int, Group] = {}

    def shared_group(given: GroupLike, what: str) -> Group:
        """Methods that are given the same originals read them once between them."""
        if id(given) not in groups:
            groups[id(given)] = Group.of(given, what)
        return groups[id(given)]

    registrations = {}
    leader = None
    for name, given in stacks.items():
        what = f"images of {name}"
        own_labels = labels.get(name)
        originals = None
        if fields.get(name) is None:
            on_the_grid = as_stack(given, what)
        else:
            on_the_grid, originals = pair_with_fields(shared_group(given, what), fields[name], what)
        if leader is None:
            leader = on_the_grid
            check_group_size(sources_of(leader) if originals is None else originals.sources)
        if originals is None:
            registration = _registered(name, on_the_grid, own_labels, leader)
        else:
            maps = None if own_labels is None else shared_group(own_labels, "labels")
            registration = _to_be_pulled(name, originals, maps, on_the_grid, leader)
        registrations[str(name)] = registration
    assert leader is not None
    inside = as_mask(mask, leader)
    atlas = None if regions is None else _atlas(regions, leader, inside)
    return Lineup(
        registrations, subjects_of(leader), grid_of(leader), layout_of(leader), inside, atlas
    )
