"""Matching labels, landmarks and other images with the cases. Some cases may have none."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from regeval.api.inputs import to_landmarks
from regeval.api.matching import Opened, find_matches, is_by_order
from regeval.comparison.request import CaseLandmarks, Labels
from regeval.engine.tasks import derived, task
from regeval.errors import InputError, check_count, listed
from regeval.io.dicom.structures import shared_ids, structure_layers
from regeval.io.landmarks import ByPair
from regeval.io.tables import read_label_names
from regeval.metrics.labels import ids_among, names_in, renumbered
from regeval.metrics.landmarks import (
    IN_VOXELS,
    in_reference_order,
    is_named,
    named_by_number,
    normalised_names,
    to_world,
)
from regeval.stack.grid import Grid, Reorientation, crop_onto
from regeval.stack.group import Group, Subject
from regeval.stack.inputs import has_headers
from regeval.stack.names import match_names, name_key, warn_of_unused
from regeval.stack.origins import inherit_origin
from regeval.stack.skipped import leave_out
from regeval.stack.stacks import Box, Named, different_grids
from regeval.warps.fields import transformed, voxel_map


def described(subject: Subject, what: str) -> Subject:
    """An array has no file for a message to name."""
    is_array = subject.source.startswith("subject ")
    return subject._replace(source=f"{what} {subject.name}") if is_array else subject


def _cropped_and_turned(voxels: np.ndarray, *, spans: Box, turn: Reorientation) -> np.ndarray:
    return turn(voxels[spans])


def _on_voxels_of(image: Subject, annotation: Subject) -> Subject:
    spans = crop_onto(annotation.grid, image.grid) or ()
    turn = annotation.grid.cropped(spans).reorientation_onto(image.grid)
    if turn is None:
        raise different_grids(annotation.source, annotation.grid, image.source, image.grid)
    data = annotation.data
    if annotation.grid.shape != image.grid.shape or not turn.is_identity:
        data = derived(_cropped_and_turned, data, spans=spans, turn=turn)
    return image._replace(source=annotation.source, data=data)


@dataclass(frozen=True, eq=False)
class AnnotatedImages:
    """Each case's image: of a group, or the fixed or the moving one of a pair.

    Files are matched with the `candidates`, among which each case's image has its place. If
    cases have been left out, as `has_failures` says, a file that matches none is no fault.
    """

    images: Sequence[Subject]
    cases: Named
    candidates: Named
    places: Sequence[int]
    is_group: bool = False
    has_failures: bool = False

    def find_in(self, given: Named, what: str) -> list[int | None]:
        """Each case's index among the `given`: that of its image; or if all share one, its own."""
        if self.has_failures and not is_by_order(given):
            matches = match_names(self.cases.names, given.names)
            if matches.count(None) < len(matches):
                return matches
        shares_image = len(self.candidates.names) == 1
        if shares_image and len(given.names) == 1:
            return [0] * len(self.images)
        wanted = self.cases if shares_image else self.candidates
        found = find_matches(given, wanted, what, by_number=not self.is_group)
        if self.is_group:  # the two sides of pairs may be given one folder
            used = set(found.values())
            warn_of_unused([one for i, one in enumerate(given.sources) if i not in used], what)
        places = range(len(self.images)) if shares_image else self.places
        return [found.get(place) for place in places]

    def matched(self, group: Group, what: str) -> list[Subject | None]:
        found = self.find_in(group.named, what)
        return [None if index is None else described(group[index], what) for index in found]

    def on_images(
        self, annotations: Sequence[Subject | None], *, may_keep_grid: bool = False
    ) -> list[Subject | None]:
        """Cases that share an image and its annotation get the very same object.

        What is warped through the world need not share its image's voxels, and `may_keep_grid`.
        """
        laid: dict[tuple[int, int], Subject] = {}
        found: list[Subject | None] = []
        for annotation, image, place in zip(annotations, self.images, self.places, strict=True):
            may_differ = may_keep_grid and image.grid.placed
            if annotation is None or (may_differ and annotation.grid.placed):
                found.append(annotation)
                continue
            key = id(annotation.data), place
            if key not in laid:
                laid[key] = _on_voxels_of(image, annotation)
            found.append(laid[key])
        return found

    def labels(self, group: Group, what: str, *, are_warped: bool) -> list[Labels | None]:
        maps = self.on_images(self.matched(group, what), may_keep_grid=are_warped)
        return [subject and Labels(subject, group.channels) for subject in maps]

    def landmarks(self, given: Any, what: str) -> list[pd.DataFrame | None]:
        """In RAS millimetres."""
        named, tables = to_landmarks(given)
        return self.in_world([None if i is None else tables[i] for i in self.find_in(named, what)])

    def in_world(self, tables: Sequence[Any]) -> list[pd.DataFrame | None]:
        pairs = zip(tables, self.images, strict=True)
        return [None if one is None else to_world(one, image.file_grid) for one, image in pairs]


def _landmark_voxels(points: np.ndarray, image: Subject, grid: Grid) -> np.ndarray:
    """From RAS millimetres in the `image` to the voxels of `grid`."""
    voxels = transformed(points, np.linalg.inv(grid.affine))[:, : grid.ndim]
    in_image = transformed(voxels, voxel_map(grid, image.grid))
    if ((in_image < -1) | (in_image > image.grid.shape)).any():
        raise InputError(
            f"a landmark lies outside {image.source}; is it in RAS millimetres? {IN_VOXELS}"
        )
    return voxels


def _sources_of(*tables: pd.DataFrame) -> tuple[str, ...]:
    return tuple(table.attrs["source"] for table in tables if "source" in table.attrs)


def group_landmarks(given: Any, images: AnnotatedImages, grid: Grid) -> dict[int, CaseLandmarks]:
    """Named landmarks match by name, with NaN for those that a subject lacks; others by order."""
    found = enumerate(images.landmarks(given, "landmarks"))
    tables = {index: table for index, table in found if table is not None}
    if len(tables) < 2:
        raise InputError('give the landmarks of at least two subjects, as in {"sub-01": points}')
    names = [images.cases.names[index] for index in tables]
    tables = dict(zip(tables, named_by_number(list(tables.values())), strict=True))
    order = next(iter(tables.values()))
    if all(map(is_named, tables.values())):
        titles = np.concatenate([normalised_names(table.index) for table in tables.values()])
        is_repeat = pd.Index(titles).duplicated()
        if not is_repeat.any():
            raise InputError(f"no two of {listed(names)} have a landmark of the same name")
        order = pd.concat(tables.values())[~is_repeat]
    landmarks = {}
    for (index, table), name in zip(tables.items(), names, strict=True):
        points = in_reference_order(table, order, name)
        voxels = _landmark_voxels(points, images.images[index], grid)
        landmarks[index] = CaseLandmarks(voxels, sources=_sources_of(table))
    return landmarks


class Sides(NamedTuple):
    fixed: AnnotatedImages
    moving: AnnotatedImages


def _are_given(fixed: Any, moving: Any, what: str) -> bool:
    if (fixed is None) != (moving is None):
        raise InputError(f"{what} are needed of both the fixed and the moving images")
    return fixed is not None


def _of_both(fixed: list[Any], moving: list[Any], what: str) -> dict[int, tuple[Any, Any]]:
    """By pair, for those that have them of both images."""
    pairs = enumerate(zip(fixed, moving, strict=True))
    found = {index: both for index, both in pairs if both[0] is not None and both[1] is not None}
    if not found:
        raise InputError(f"no pair has {what} of both its images")
    return found


def _label_names(
    fixed: Any, moving: Any, given: Any, opened: Opened, *, are_by_method: bool
) -> dict[int, str]:
    """By id: those that are `given`, and those that the labels' files have."""
    if given is not None and not isinstance(given, Mapping):
        given = read_label_names(given)
    names = {
        check_count("a label's id", label, 0): str(one) for label, one in (given or {}).items()
    }
    if fixed is None or moving is None:
        return names
    of_moving = moving.values() if are_by_method and isinstance(moving, Mapping) else [moving]
    groups = [opened(fixed, "fixed labels", "hard")]
    groups += [opened(one, "moving labels", "hard") for one in of_moving if one is not None]
    if groups[0].channels is not None:  # fuzzy labels go by their places
        channels = groups[0].channels.tolist()
        return {place: names.get(one, str(one)) for place, one in enumerate(channels)}
    ours, *theirs = ({name_key(one): one for one in names_in(group).values()} for group in groups)
    for other in filter(None, theirs) if ours else ():
        lone = [name for key, name in (ours | other).items() if not (key in ours and key in other)]
        warning = (
            f"structures that only the fixed or the moving labels have are left out: {listed(lone)}"
        )
        leave_out((f"the structure {name}" for name in lone), "only one side has it", warning)
    return shared_ids(list(map(names_in, groups)), names)


def _drawn_on(image: Subject, labels: Subject, names: Mapping[int, str]) -> Subject:
    """From their file again, on the image's own voxels, and in layers that keep each one whole."""
    if not image.grid.placed:
        raise InputError(
            f"{labels.source} is in millimetres, but {image.source} has no orientation metadata"
        )
    wanted = {label: names[label] for label in ids_among(labels, names).values()}
    data = task(
        structure_layers, path=Path(labels.source).absolute(), grid=image.grid, names=wanted
    )
    inherit_origin(data, labels.data, "drawn on", image.grid, wanted)
    return image._replace(source=labels.source, data=data)


def _side_labels(
    given: Any, group: Group, side: AnnotatedImages, what: str, names: Mapping[int, str]
) -> list[Labels | None]:
    are_warped = what == "moving labels"
    if not names_in(group) or group.channels is not None:
        return side.labels(group, what, are_warped=are_warped)
    if not has_headers(given):  # the user may have changed their values
        group = Group(tuple(renumbered(one, names) for one in group))
        return side.labels(group, what, are_warped=are_warped)
    drawn: dict[tuple[str, int], Subject] = {}
    found: list[Labels | None] = []
    matched = side.matched(group, what)
    for labels, image, place in zip(matched, side.images, side.places, strict=True):
        if labels and (labels.source, place) not in drawn:
            drawn[labels.source, place] = _drawn_on(image, labels, names)
        found.append(labels and Labels(drawn[labels.source, place], None))
    return found


def _labels(
    fixed: Any, moving: Any, names: Mapping[int, str], sides: Sides, opened: Opened
) -> dict[int, tuple[Labels, Labels]]:
    if not _are_given(fixed, moving, "labels"):
        return {}
    groups = opened(fixed, "fixed labels", "hard"), opened(moving, "moving labels", "hard")
    channels = [None if group.channels is None else list(group.channels) for group in groups]
    if channels[0] != channels[1]:
        raise InputError(
            "fixed and moving labels must both be hard, or be fuzzy with the same labels"
        )
    of_fixed = _side_labels(fixed, groups[0], sides.fixed, "fixed labels", names)
    of_moving = _side_labels(moving, groups[1], sides.moving, "moving labels", names)
    return _of_both(of_fixed, of_moving, "labels")


def pair_labels(
    fixed: Any,
    moving: Any,
    given_names: Any,
    sides: dict[str, Sides],
    only_warped: list[str],
    opened: Opened,
) -> tuple[dict[int, str], list[Labels | None], dict[str, list[Labels | None]]]:
    """The labels' names; then by pair, the fixed labels and each method's moving ones. A pair has
    labels only if every method has them."""
    names = _label_names(fixed, moving, given_names, opened, are_by_method=bool(only_warped))
    first = next(iter(sides))
    if not only_warped or moving is None:
        found = dict.fromkeys(sides, _labels(fixed, moving, names, sides[first], opened))
    elif isinstance(moving, Mapping) and set(moving) == set(sides):
        found = {name: _labels(fixed, moving[name], names, sides[name], opened) for name in sides}
    else:
        raise InputError(
            f"{only_warped[0]} has no fields to warp labels with, so give every method's moving "
            "labels by its name, and for such a method as it has warped them"
        )
    places = range(len(sides[first].fixed.images))
    with_all = set(places).intersection(*found.values())

    def column(name: str, side: int) -> list[Labels | None]:
        return [found[name][i][side] if i in with_all else None for i in places]

    return names, column(first, 0), {name: column(name, 1) for name in sides}


def pair_landmarks(fixed: Any, moving: Any, sides: Sides) -> dict[int, CaseLandmarks]:
    """Of each pair, those that both images have."""
    if not _are_given(fixed, moving, "landmarks"):
        return {}
    if isinstance(fixed, ByPair):
        pairs = zip(sides.fixed.images, sides.moving.images, strict=True)
        keys = [(ours.source, theirs.source) for ours, theirs in pairs]
        of_fixed = sides.fixed.in_world([fixed.get(key) for key in keys])
        of_moving = sides.moving.in_world([moving.get(key) for key in keys])
    else:
        of_fixed = sides.fixed.landmarks(fixed, "fixed landmarks")
        of_moving = sides.moving.landmarks(moving, "moving landmarks")
    landmarks = {}
    for index, (starts, ends) in _of_both(of_fixed, of_moving, "landmarks").items():
        targets = in_reference_order(ends, starts, f"pair {sides.fixed.cases.names[index]}")
        known = np.isfinite(targets).all(axis=1)
        fixed_image, moving_image = (side.images[index] for side in sides)
        in_fixed = _landmark_voxels(starts.to_numpy()[known], fixed_image, fixed_image.grid)
        in_moving = _landmark_voxels(targets[known], moving_image, moving_image.grid)
        landmarks[index] = CaseLandmarks(in_moving, in_fixed, _sources_of(starts, ends))
    return landmarks
