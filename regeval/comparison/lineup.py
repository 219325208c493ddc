"""Checking a comparison's input, and bringing its registrations onto the same subjects and grid."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from regeval.comparison.annotations import label_places, labelled_for_all, landmark_voxels, renamed
from regeval.comparison.masks import Drawn, drawn_masks, mask_on
from regeval.core.grid import Grid, Reorientation
from regeval.core.group import Group, GroupLike, Subject, for_each_subject
from regeval.core.labels import integer_labels
from regeval.core.layout import Layout
from regeval.core.names import paired_with
from regeval.core.stacks import (
    ImageLike,
    MaskLike,
    StackLike,
    as_stack,
    different_grids,
    grid_of,
    on_grid_of,
    sources_of,
    subjects_of,
)
from regeval.engine.blocks import layout_of
from regeval.engine.tasks import compute, task
from regeval.errors import InputError, listed
from regeval.measures.landmarks import Points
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
    """In every group here an index means the same subject, but for the labels, which are those
    of the `labelled` subjects. The `drawn` masks have yet to be carried onto the grid."""

    registrations: dict[str, Registration]
    subjects: list[str]
    grid: Grid
    layout: Layout
    mask: np.ndarray | None
    drawn: list[Drawn]
    regions: np.ndarray | None
    labelled: list[int]
    landmarks: dict[int, np.ndarray]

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


def _registered(name: str, images: xr.DataArray, leader: xr.DataArray) -> Registration:
    images = paired_with(images, leader, f"images of {name}", allow_spare=False)
    return Registration(Group.of_stack(on_grid_of(images, leader)), None, None)


def _to_be_pulled(
    name: str, originals: Group, fields: xr.DataArray, leader: xr.DataArray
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
    _check_reach(originals, grid)
    originals = renamed(originals, subjects_of(leader))
    return Registration(originals, None, Group.of_stack(reorient_fields(fields, grid)))


def _check_reach(group: Group, grid: Grid) -> None:
    for subject in group:
        voxel_map(grid, subject.grid, subject.source)  # refuses a grid that no map reaches


def _onto(grid: Grid, labels: Subject, grid_source: str) -> Reorientation:
    reorient = labels.grid.reorientation_onto(grid)
    if reorient is None:
        raise different_grids(labels.source, labels.grid, grid_source, grid)
    return reorient


def _with_labels(one: Registration, labels: Group, leader: xr.DataArray) -> Registration:
    grid = grid_of(leader)
    source = sources_of(leader)[0]
    if one.fields is None:
        laid = (
            own._replace(grid=grid, data=task(_onto(grid, own, source), own.data)) for own in labels
        )
        return replace(one, labels=replace(labels, subjects=tuple(laid)))
    for own in labels:
        if own.grid.placed and not grid.placed:
            _onto(grid, own, source)  # they can only be matched by index, so the shapes must agree
    _check_reach(labels, grid)
    return replace(one, labels=labels)


def first_with_fields(registrations: Mapping[str, Registration]) -> Registration:
    """Or else the first of all. Masks and landmarks are taken to be drawn on its images."""
    return max(registrations.values(), key=lambda one: one.fields is not None)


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
    mask: MaskLike | None = None,
    regions: ImageLike | None = None,
    landmarks: Mapping[str, Points] | None = None,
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
        originals = None
        if fields.get(name) is None:
            on_the_grid = as_stack(given, what)
        else:
            on_the_grid, originals = pair_with_fields(shared_group(given, what), fields[name], what)
        if leader is None:
            leader = on_the_grid
            check_group_size(sources_of(leader) if originals is None else originals.sources)
        if originals is None:
            registrations[str(name)] = _registered(name, on_the_grid, leader)
        else:
            registrations[str(name)] = _to_be_pulled(name, originals, on_the_grid, leader)
    assert leader is not None
    grid = grid_of(leader)
    subjects = subjects_of(leader)

    given_maps = {str(name): own for name, own in labels.items() if own is not None}
    maps = {name: shared_group(own, "labels") for name, own in given_maps.items()}
    places = {name: label_places(given_maps[name], own, leader) for name, own in maps.items()}
    labelled = labelled_for_all(places, subjects)
    for name, own in maps.items():
        chosen = own.select([places[name][index] for index in labelled])
        registrations[name] = _with_labels(registrations[name], chosen, leader)

    images = first_with_fields(registrations).images
    drawn = drawn_masks(mask, images) if isinstance(mask, Mapping) else []
    inside = None if isinstance(mask, Mapping) else mask_on(mask, leader)
    atlas = None if regions is None else _atlas(regions, leader, inside)
    points = {} if landmarks is None else landmark_voxels(landmarks, images, grid)
    lineup = Lineup(
        registrations, subjects, grid, layout_of(leader), inside, drawn, atlas, labelled, points
    )
    if points and not lineup.all_have_fields:
        raise InputError("landmarks are carried by the fields, so every method needs its fields")
    return lineup
