"""Matching labels, landmarks and other images with the cases. Some cases may have none."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from regeval.api.inputs import to_landmarks
from regeval.api.matching import Opened, find_matches, is_by_order
from regeval.comparison.request import CaseLandmarks, Labels, Options
from regeval.engine.tasks import derived, task
from regeval.errors import InputError, check_count, listed
from regeval.io.landmarks import ByPair, side_of
from regeval.io.structures import shared_ids, structure_layers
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
        found = [None if i is None else tables[i] for i in self.find_in(named, what)]
        side = what.removesuffix(" landmarks")
        pairs = zip(found, self.images, strict=True)
        return self.in_world([side_of(table, side, image.grid) for table, image in pairs])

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


def _of_both(fixed: list[Any], moving: list[Any], what: str) -> dict[int, tuple[Any, Any]]:
    """By pair, for those that have them of both images."""
    pairs = enumerate(zip(fixed, moving, strict=True))
    found = {index: both for index, both in pairs if both[0] is not None and both[1] is not None}
    if not found:
        raise InputError(f"no pair has {what} of both its images")
    return found


def _label_names(
    fixed: Any, moving: Any, given: Any, opened: Opened, *, are_by_method: bool, keeps_fixed: bool
) -> dict[int, str]:
    """By id: those that are `given`, and those that the labels' files have."""
    if given is not None and not isinstance(given, Mapping):
        given = read_label_names(given)
    names = {
        check_count("a label's id", label, 0): str(one) for label, one in (given or {}).items()
    }
    if fixed is None:
        return names
    of_moving = moving.values() if are_by_method and isinstance(moving, Mapping) else [moving]
    groups = [opened(fixed, "fixed labels", "hard")]
    groups += [opened(one, "moving labels", "hard") for one in of_moving if one is not None]
    if groups[0].channels is not None:  # fuzzy labels go by their places
        channels = groups[0].channels.tolist()
        return {place: names.get(one, str(one)) for place, one in enumerate(channels)}
    ours, *theirs = ({name_key(one): one for one in names_in(group).values()} for group in groups)
    for other in filter(None, theirs) if ours else ():
        used = ours.keys() if keeps_fixed else ours.keys() & other.keys()
        lone = [name for key, name in (ours | other).items() if key not in used]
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


def _moving_labels(
    moving: Any, sides: Sides, *, fixed: Group, names: Mapping[int, str], opened: Opened
) -> list[Labels | None]:
    groups = fixed, opened(moving, "moving labels", "hard")
    channels = [None if group.channels is None else list(group.channels) for group in groups]
    if channels[0] != channels[1]:
        raise InputError(
            "fixed and moving labels must both be hard, or be fuzzy with the same labels"
        )
    return _side_labels(moving, groups[1], sides.moving, "moving labels", names)


def pair_labels(
    fixed: Any,
    moving: Any,
    given_names: Any,
    sides: dict[str, Sides],
    only_warped: list[str],
    opened: Opened,
    options: Options,
) -> tuple[dict[int, str], list[Labels | None], dict[str, list[Labels | None]]]:
    """The labels' names; then by pair, the fixed labels and each method's moving ones. A pair has
    moving labels only if every method has them. Its fixed ones serve alone for their error."""
    if fixed is None and moving is not None:
        raise InputError("the labels of the moving images need those of the fixed images too")
    if fixed is not None and moving is None and not options.diagnose:
        raise InputError("labels of the fixed images alone need diagnose=True")
    keeps_fixed = options.judges_structures(moving is not None)
    names = _label_names(
        fixed, moving, given_names, opened, are_by_method=bool(only_warped), keeps_fixed=keeps_fixed
    )
    first = next(iter(sides.values()))
    nothing: list[Labels | None] = [None] * len(first.fixed.images)
    if fixed is None:
        return names, nothing, dict.fromkeys(sides, nothing)
    group = opened(fixed, "fixed labels", "hard")
    of_fixed = _side_labels(fixed, group, first.fixed, "fixed labels", names)
    if moving is None:
        return names, of_fixed, dict.fromkeys(sides, nothing)
    open_moving = partial(_moving_labels, fixed=group, names=names, opened=opened)
    if not only_warped:
        found = dict.fromkeys(sides, open_moving(moving, first))
    elif isinstance(moving, Mapping) and {k for k in moving if moving[k] is not None} == set(sides):
        found = {name: open_moving(moving[name], sides[name]) for name in sides}
    else:
        raise InputError(
            f"{only_warped[0]} has no fields to warp labels with, so give every method's moving "
            "labels by its name, and for such a method as it has warped them"
        )
    with_all = set.intersection(*(set(_of_both(of_fixed, one, "labels")) for one in found.values()))

    def shared(column: list[Labels | None]) -> list[Labels | None]:
        return [labels if place in with_all else None for place, labels in enumerate(column)]

    of_moving = {name: shared(column) for name, column in found.items()}
    return names, of_fixed if keeps_fixed else shared(of_fixed), of_moving


def pair_landmarks(fixed: Any, moving: Any, sides: Sides) -> dict[int, CaseLandmarks]:
    """Of each pair, those that both images have."""
    if (fixed is None) != (moving is None):
        raise InputError("landmarks are needed of both the fixed and the moving images")
    if fixed is None:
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
