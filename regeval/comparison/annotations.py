"""Pairing labels and landmarks, which only some subjects may have, with the subjects."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from regeval.core.grid import Grid
from regeval.core.group import Group, GroupLike
from regeval.core.names import is_nameless, partner_order, places_among
from regeval.core.stacks import sources_of, subjects_of
from regeval.errors import InputError, listed, warn
from regeval.measures.landmarks import Points, landmark_table, matched_landmarks
from regeval.warps.fields import transformed, voxel_map


def label_places(given: GroupLike, labels: Group, leader: xr.DataArray) -> dict[int, int]:
    """For each subject that has labels, where they are in `labels`."""
    subjects = subjects_of(leader), sources_of(leader)
    has_names = isinstance(given, Mapping) or not is_nameless(labels.names, labels.sources)
    is_a_selection = isinstance(given, xr.DataArray) and "file" not in given.coords
    if len(labels) >= len(leader) or not (has_names or is_a_selection):
        return dict(enumerate(partner_order(*subjects, labels.names, labels.sources, "labels")))
    if len(labels) == 1:
        raise InputError(
            f"overlap needs the labels of at least two subjects, but got only {labels[0].source}"
        )
    places = places_among(labels.names, labels.sources, *subjects, "labels")
    return {place: index for index, place in enumerate(places)}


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
    if not any(isinstance(table.index, pd.RangeIndex) for table in tables.values()):
        every = pd.concat(tables.values())
        if not every.index.has_duplicates:
            raise InputError(f"no two of {listed(tables)} have a landmark of the same name")
        first = every[~every.index.duplicated()]
    return [matched_landmarks(table, first, name) for name, table in tables.items()]


def landmark_voxels(
    landmarks: Mapping[str, Points], originals: Group, grid: Grid
) -> dict[int, np.ndarray]:
    """By subject's index: its landmarks (K, ndim), in the voxels of `grid` as fields point."""
    if not isinstance(landmarks, Mapping) or len(landmarks) < 2:
        raise InputError('give the landmarks of at least two subjects, as in {"sub-01": points}')
    tables = {str(name): landmark_table(points) for name, points in landmarks.items()}
    names = list(tables)
    if len(names) == len(originals):
        order = partner_order(names, names, originals.names, originals.sources, "images")
    else:
        order = places_among(names, names, originals.names, originals.sources, "landmarks")
    found = {}
    for name, index, points in zip(names, order, _in_one_order(tables), strict=True):
        image = originals[index]
        voxels = transformed(points, np.linalg.inv(grid.affine))[:, : grid.ndim]
        in_image = transformed(voxels, voxel_map(grid, image.grid))
        if ((in_image < -1) | (in_image > image.grid.shape)).any():
            raise InputError(
                f"a landmark of {name} lies outside {image.source}; is it in RAS millimetres?"
            )
        found[index] = voxels
    return dict(sorted(found.items()))
