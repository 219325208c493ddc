"""The labels and landmarks of both images of each pair."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from regeval.comparison.inputs.annotations import (
    AnnotatedImages,
    landmark_voxels,
    sources_of_tables,
)
from regeval.comparison.inputs.matching import Opened
from regeval.comparison.request import Labels, Landmarks
from regeval.core.group import Group, Subject
from regeval.core.ledger import leave_out
from regeval.errors import InputError, check_count, listed
from regeval.io.convert import has_headers
from regeval.io.dicom.structures import name_key, shared_ids
from regeval.io.label_tables import read_label_names
from regeval.io.landmarks import ByPair
from regeval.io.structures import drawn_on, names_in, renumbered
from regeval.measures.points import in_reference_order, to_world


class Sides(NamedTuple):
    fixed: AnnotatedImages
    moving: AnnotatedImages


def _of_both(
    fixed: Any, moving: Any, what: str, match: Callable[[], tuple[list[Any], list[Any]]]
) -> dict[int, tuple[Any, Any]]:
    """By pair, for those that have them of both images, which `match` finds if any are given."""
    if fixed is None and moving is None:
        return {}
    if fixed is None or moving is None:
        raise InputError(f"{what} are needed of both the fixed and the moving images")
    pairs = enumerate(zip(*match(), strict=True))
    found = {index: both for index, both in pairs if both[0] is not None and both[1] is not None}
    if not found:
        raise InputError(f"no pair has {what} of both its images")
    return found


def label_names_for(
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
    for labels, image, place in zip(
        side.matched(group, what), side.images, side.places, strict=True
    ):
        if labels and (labels.source, place) not in drawn:
            drawn[labels.source, place] = drawn_on(image, labels, names)
        found.append(labels and Labels(drawn[labels.source, place], None))
    return found


def _labels(
    fixed: Any, moving: Any, names: Mapping[int, str], sides: Sides, opened: Opened
) -> dict[int, tuple[Labels, Labels]]:
    def match() -> tuple[list[Any], list[Any]]:
        groups = opened(fixed, "fixed labels", "hard"), opened(moving, "moving labels", "hard")
        channels = [None if group.channels is None else list(group.channels) for group in groups]
        if channels[0] != channels[1]:
            raise InputError(
                "fixed and moving labels must both be hard, or be fuzzy with the same labels"
            )
        of_fixed = _side_labels(fixed, groups[0], sides.fixed, "fixed labels", names)
        return of_fixed, _side_labels(moving, groups[1], sides.moving, "moving labels", names)

    return _of_both(fixed, moving, "labels", match)


def labels_by_method(
    fixed: Any,
    moving: Any,
    names: Mapping[int, str],
    sides: dict[str, Sides],
    only_warped: list[str],
    opened: Opened,
) -> tuple[list[Labels | None], dict[str, list[Labels | None]]]:
    """By pair, the fixed labels and each method's moving ones, where every method has them."""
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

    return column(first, 0), {name: column(name, 1) for name in sides}


def _by_pair(given: ByPair, sides: Sides, side: AnnotatedImages) -> list[Any]:
    pairs = zip(sides.fixed.images, sides.moving.images, side.images, strict=True)
    tables = [(given.get((fixed.source, moving.source)), image) for fixed, moving, image in pairs]
    return [None if table is None else to_world(table, image.file_grid) for table, image in tables]


def pair_landmarks(fixed: Any, moving: Any, sides: Sides) -> dict[int, Landmarks]:
    """Of each pair, those that both images have."""

    def match() -> tuple[list[Any], list[Any]]:
        if isinstance(fixed, ByPair):
            return _by_pair(fixed, sides, sides.fixed), _by_pair(moving, sides, sides.moving)
        starts = sides.fixed.landmarks(fixed, "fixed landmarks")
        return starts, sides.moving.landmarks(moving, "moving landmarks")

    landmarks = {}
    for index, (starts, ends) in _of_both(fixed, moving, "landmarks", match).items():
        targets = in_reference_order(ends, starts, f"pair {sides.fixed.cases.names[index]}")
        known = np.isfinite(targets).all(axis=1)
        fixed_image, moving_image = (side.images[index] for side in sides)
        in_fixed = landmark_voxels(starts.to_numpy()[known], fixed_image, fixed_image.grid)
        in_moving = landmark_voxels(targets[known], moving_image, moving_image.grid)
        landmarks[index] = Landmarks(in_moving, in_fixed, sources_of_tables(starts, ends))
    return landmarks
