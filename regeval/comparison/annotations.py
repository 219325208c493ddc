"""Pairing labels and landmarks, which only some subjects may have, with the subjects."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from regeval.core.grid import Grid
from regeval.core.group import Group, GroupLike
from regeval.core.partners import is_nameless, partner_order, partners, places_among
from regeval.core.stacks import sources_of, subjects_of
from regeval.errors import InputError, listed, warn
from regeval.measures.points import (
    IN_VOXELS,
    Points,
    in_the_order_of,
    in_the_world,
    is_named,
    loosely,
)
from regeval.warps.fields import transformed, voxel_map


def _places_of(
    own: tuple[list[str], list[str]],
    subjects: tuple[list[str], list[str]],
    what: str,
    has_left_out: bool,
) -> dict[int, int]:
    """For each subject that has a partner among the named files, where that is."""
    found = partners(subjects[0], own[0])
    if has_left_out and found.count(None) < len(found):  # so files without a subject are no fault
        return {index: place for index, place in enumerate(found) if place is not None}
    if len(own[0]) >= len(subjects[0]):
        return dict(enumerate(partner_order(*subjects, *own, what)))
    return {index: place for place, index in enumerate(places_among(*own, *subjects, what))}


def partner_places(
    given: GroupLike, group: Group, frame: xr.DataArray, what: str, has_left_out: bool
) -> dict[int, int]:
    """Only what has names can be of some subjects and not of all."""
    subjects = subjects_of(frame), sources_of(frame)
    own = group.names, group.sources
    is_a_selection = isinstance(given, xr.DataArray) and "file" not in given.coords
    if is_nameless(*own) and not (isinstance(given, Mapping) or is_a_selection):
        return dict(enumerate(partner_order(*subjects, *own, what)))
    return _places_of(own, subjects, what, has_left_out)


def label_places(
    given: GroupLike, labels: Group, frame: xr.DataArray, has_left_out: bool
) -> dict[int, int]:
    if len(labels) == 1:
        raise InputError(
            f"overlap needs the labels of at least two subjects, but got only {labels[0].source}"
        )
    return partner_places(given, labels, frame, "labels", has_left_out)


def labelled_for_all(places: Mapping[str, Mapping[int, int]], subjects: list[str]) -> list[int]:
    """Overlaps are compared on the same subjects."""
    if not places:
        return []
    shared = set.intersection(*map(set, places.values()))
    others = set().union(*places.values()) - shared
    if len(shared) < 2:
        raise InputError(f"{listed(places)} do not have labels for the same two subjects")
    if others:
        names = listed(subjects[index] for index in sorted(others))
        warn(f"only some methods have labels for {names}, so those labels are left out")
    return sorted(shared)


def renamed(group: Group, names: list[str]) -> Group:
    pairs = zip(group, names, strict=True)
    return replace(group, subjects=tuple(one._replace(name=name) for one, name in pairs))


def _in_one_order(tables: dict[str, pd.DataFrame]) -> list[np.ndarray]:
    """Named landmarks pair by name, with NaN for those that a subject lacks; others by order."""
    first = next(iter(tables.values()))
    if all(map(is_named, tables.values())):
        every = pd.concat(tables.values())
        names = np.concatenate([loosely(table.index) for table in tables.values()])
        is_repeat = pd.Index(names).duplicated()
        if not is_repeat.any():
            raise InputError(f"no two of {listed(tables)} have a landmark of the same name")
        first = every[~is_repeat]
    return [in_the_order_of(table, first, name) for name, table in tables.items()]


def landmark_voxels(
    landmarks: Mapping[str, Points], originals: Group, grid: Grid, has_left_out: bool
) -> dict[int, np.ndarray]:
    """By subject's index: its landmarks (K, ndim), in the voxels of `grid` as fields point."""
    if not isinstance(landmarks, Mapping) or len(landmarks) < 2:
        raise InputError('give the landmarks of at least two subjects, as in {"sub-01": points}')
    names = [str(name) for name in landmarks]
    given = list(landmarks.values())
    subjects = originals.names, originals.sources
    places = dict(sorted(_places_of((names, names), subjects, "landmarks", has_left_out).items()))
    tables = {
        names[place]: in_the_world(given[place], originals[index].file_grid)
        for index, place in places.items()
    }
    found = {}
    for index, name, points in zip(places, tables, _in_one_order(tables), strict=True):
        image = originals[index]
        voxels = transformed(points, np.linalg.inv(grid.affine))[:, : grid.ndim]
        in_image = transformed(voxels, voxel_map(grid, image.grid))
        if ((in_image < -1) | (in_image > image.grid.shape)).any():
            raise InputError(
                f"a landmark of {name} lies outside {image.source}; is it in RAS millimetres? "
                + IN_VOXELS
            )
        found[index] = voxels
    return found
