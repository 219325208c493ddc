"""The request for pairs: each one's images, fields and annotations, from headers alone."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from regeval.comparison.inputs.annotations import AnnotatedImages, described, landmark_voxels
from regeval.comparison.inputs.masks import inside_box, is_box
from regeval.comparison.inputs.matching import (
    Opened,
    by_method,
    find_missing_results,
    find_partners,
)
from regeval.comparison.request import (
    Case,
    FixedInput,
    Labels,
    Landmarks,
    MethodInput,
    Options,
    Request,
)
from regeval.core.group import Group, Subject
from regeval.core.names import Named
from regeval.errors import InputError, listed, warn
from regeval.io.convert import to_group_or_image
from regeval.io.convert_fields import DEFAULT_CONVENTION, FieldSet, field_sets
from regeval.io.learn2reg import images_of_field
from regeval.measures.convention_check import Probe
from regeval.measures.points import in_reference_order
from regeval.warps.pair_field import pair_field


class _Match(NamedTuple):
    """A pair's places among the fixed images, the moving ones, and each method's fields."""

    name: str
    fixed: int
    moving: int
    fields: dict[str, int]


class _Sides(NamedTuple):
    fixed: AnnotatedImages
    moving: AnnotatedImages


def _fixed_for_each(fixed: Named, moving: Named) -> list[int]:
    if len(fixed.names) == 1:
        return [0] * len(moving.names)
    places = find_partners(fixed, moving, "fixed images", by_number=True)
    if unmatched := [source for index, source in enumerate(moving.sources) if index not in places]:
        raise InputError(
            f"no fixed image matches {listed(unmatched, 3)}. Give one for all, or one each"
        )
    return [places[index] for index in range(len(places))]


def _by_subject(fixed: Named, moving: Named, fields: dict[str, Named]) -> list[_Match]:
    """The pairs take the moving images' names, unless one image was moved to many."""
    leader = moving if len(moving.names) > 1 or len(fixed.names) == 1 else fixed
    places = {}
    for method, named in fields.items():
        places[method] = find_partners(named, leader, f"fields of {method}", by_number=True)
        used = set(places[method].values())
        if unused := [source for index, source in enumerate(named.sources) if index not in used]:
            raise InputError(
                f"no image matches these transforms of method {method!r}: {listed(unused, 3)}"
            )
    indices = list(range(len(leader.names)))
    fixed_places = indices if leader is fixed else _fixed_for_each(fixed, moving)
    moving_places = indices if leader is moving else [0] * len(indices)
    matches = []
    for index, name in enumerate(leader.names):
        found = {method: place[index] for method, place in places.items() if index in place}
        matches.append(_Match(name, fixed_places[index], moving_places[index], found))
    return matches


def _by_learn2reg(fixed: Named, moving: Named, fields: dict[str, Named]) -> list[_Match]:
    """Its fields name both images, so one image may be in several pairs."""
    matches: dict[tuple[int, int], _Match] = {}
    for method, named in fields.items():
        for place, source in enumerate(named.sources):
            images = images_of_field(source, fixed.sources, moving.sources)
            if images is None:
                return []
            name = re.sub(r"^disp_|\..*", "", Path(source).name)
            match = matches.setdefault(images, _Match(name, images[0], images[1], {}))
            if match.fields.setdefault(method, place) != place:
                raise InputError(f"{method} has two fields for one pair, of which one is {source}")
    return list(matches.values())


def _find_pairs(fixed: Named, moving: Named, fields: dict[str, Named]) -> list[_Match]:
    """Those that some method has a field for."""
    is_keyed = all(list(named.names) == list(moving.names) for named in fields.values())
    by_both_names = [] if is_keyed else _by_learn2reg(fixed, moving, fields)
    matches = by_both_names or _by_subject(fixed, moving, fields)

    def is_one_file(match: _Match) -> bool:
        files = fixed.sources[match.fixed], moving.sources[match.moving]
        return os.path.isfile(files[0]) and os.path.realpath(files[0]) == os.path.realpath(files[1])

    # A pattern for a group often takes in the subject that served as its template.
    of_one_file = [match.name for match in matches if is_one_file(match)]
    if 0 < len(of_one_file) < len(matches):
        warn(f"an image that is its own fixed image is left out: {listed(of_one_file)}")
        matches = [match for match in matches if match.name not in of_one_file]
    if unused := [moving.sources[match.moving] for match in matches if not match.fields]:
        warn(f"{len(unused)} of the images have no field and are left out: {listed(unused, 3)}")
    return [match for match in matches if match.fields]


def _open_images(
    given: Any, what: str, content: Any, ndim: int | None, role: Any = "originals"
) -> Group:
    group = to_group_or_image(given, what, content, ndim, role)
    for image in group:
        if ndim not in (None, image.grid.ndim):
            raise InputError(
                f"the {what} are {image.grid.ndim}D ({image.source}), but the fields {ndim}D"
            )
    return group


def _side(group: Group, what: str, places: list[int], names: list[str]) -> AnnotatedImages:
    images = [described(image, what) for image in group]
    cases = Named(names, [f"subject {name}" for name in names])
    return AnnotatedImages([images[place] for place in places], cases, group.named, places)


def _for_every_pair(group: Group, fixed: AnnotatedImages, what: str) -> list[Subject | None]:
    """One image for all pairs, or one for each."""
    if len(group) == 1:
        return fixed.on_images([described(group[0], what)] * len(fixed.images))
    found = fixed.matched(group, f"{what}s")
    if lacking := [name for name, one in zip(fixed.cases.names, found, strict=True) if not one]:
        raise InputError(f"no {what} for {listed(lacking)}. Give one for all, or one each")
    return fixed.on_images(found)


def _masks(given: Any, fixed: AnnotatedImages, opened: Opened) -> list[Subject | None]:
    if given is None:
        return [None] * len(fixed.images)
    if not is_box(given):
        return _for_every_pair(opened(given, "masks"), fixed, "mask")
    boxes = {
        place: image._replace(source="the box", data=inside_box(given, image.grid))
        for place, image in dict(zip(fixed.places, fixed.images, strict=True)).items()
    }
    return [boxes[place] for place in fixed.places]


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


def _labels(
    fixed: Any, moving: Any, sides: _Sides, opened: Opened
) -> dict[int, tuple[Labels, Labels]]:
    def match() -> tuple[list[Any], list[Any]]:
        groups = opened(fixed, "fixed labels", "hard"), opened(moving, "moving labels", "hard")
        channels = [None if group.channels is None else list(group.channels) for group in groups]
        if channels[0] != channels[1]:
            raise InputError(
                "fixed and moving labels must both be hard, or be fuzzy with the same labels"
            )
        of_fixed = sides.fixed.labels(groups[0], "fixed labels", are_warped=False)
        return of_fixed, sides.moving.labels(groups[1], "moving labels", are_warped=True)

    return _of_both(fixed, moving, "labels", match)


def _landmarks(fixed: Any, moving: Any, sides: _Sides) -> dict[int, Landmarks]:
    """Of each pair, those that both images have."""

    def match() -> tuple[list[Any], list[Any]]:
        starts = sides.fixed.landmarks(fixed, "fixed landmarks")
        return starts, sides.moving.landmarks(moving, "moving landmarks")

    landmarks = {}
    for index, (starts, ends) in _of_both(fixed, moving, "landmarks", match).items():
        targets = in_reference_order(ends, starts, f"pair {sides.fixed.cases.names[index]}")
        known = np.isfinite(targets).all(axis=1)
        fixed_image, moving_image = (side.images[index] for side in sides)
        in_fixed = landmark_voxels(starts.to_numpy()[known], fixed_image, fixed_image.grid)
        in_moving = landmark_voxels(targets[known], moving_image, moving_image.grid)
        landmarks[index] = Landmarks(in_moving, in_fixed)
    return landmarks


def _fixed_inputs(
    fixed: AnnotatedImages,
    labels: Sequence[Labels | None],
    masks: Sequence[Subject | None],
    regions: Sequence[Subject | None],
) -> list[FixedInput]:
    shared: dict[tuple[int, ...], FixedInput] = {}
    inputs = []
    for image, maps, mask, atlas in zip(fixed.images, labels, masks, regions, strict=True):
        key = id(image), id(maps and maps.subject), id(mask), id(atlas)
        inputs.append(shared.setdefault(key, FixedInput(image, maps, mask, atlas)))
    return inputs


def _warped(
    given: Any, sides: _Sides, ndim: int | None, has_failures: bool
) -> list[Subject | None]:
    """A warped image belongs to a pair, whichever of the two images gave the pair its name."""
    pairs = sides.moving.cases
    if given is None:
        return [None] * len(pairs.names)
    by_pair = replace(
        sides.moving, candidates=pairs, places=range(len(pairs.names)), has_failures=has_failures
    )
    group = _open_images(given, "warped images", "image", ndim, "registered")
    return by_pair.matched(group, "warped images")


def _method_inputs(
    method: str,
    fields: FieldSet,
    matches: Sequence[_Match],
    sides: _Sides,
    labels: Sequence[Labels | None],
    warped: Sequence[Subject | None],
) -> list[MethodInput]:
    inputs = []
    interpolated = []
    columns = matches, sides.fixed.images, sides.moving.images, labels, warped
    for match, fixed, moving, maps, by_tool in zip(*columns, strict=True):
        field, attrs = fields.for_pair(match.fields[method], fixed)
        field = described(field, f"the field of {method} for pair")
        found = pair_field(fixed=fixed, moving=moving, field=field, attrs=attrs)
        if found.is_interpolated:
            interpolated.append(field.source)
        frame = fixed.grid.as_placed()
        maps = maps and maps._replace(subject=found.seen_from(frame, maps.subject))
        probe = Probe.of(found.field, moving.placed_by(found.tool))
        inputs.append(
            MethodInput(found.seen_from(frame, moving), found.field, maps, by_tool, probe)
        )
    if interpolated:
        warn(f"fields off their fixed image's grid are interpolated: {listed(interpolated, 3)}")
    return inputs


def match_pairs(
    options: Options,
    fixed: Any,
    moving: Any,
    fields: Mapping[str, Any],
    mask: Any = None,
    fixed_labels: Any = None,
    moving_labels: Any = None,
    fixed_landmarks: Any = None,
    moving_landmarks: Any = None,
    regions: Any = None,
    warped: Any = None,
    convention: Any = DEFAULT_CONVENTION,
) -> Request:
    """From the arguments of `compare_pairs`."""
    if not 0 < len(by_method(fields, "fields")) == len(fields):
        raise InputError('give the fields by method, as in {"ants": fields, "elastix": fields}')
    methods = field_sets(fields, convention, skip_damaged=options.skip_failed, may_be_single=True)
    warped = by_method(warped, "warped images", list(methods))
    ndim = next(filter(None, (transforms.ndim for transforms in methods.values())), None)
    opened = Opened(partial(_open_images, ndim=ndim))
    fixed_group = opened(fixed, "fixed images")
    moving_group = opened(moving, "moving images")

    named = {method: transforms.named for method, transforms in methods.items()}
    matches = _find_pairs(fixed_group.named, moving_group.named, named)
    missing = {name: [one.name for one in matches if name not in one.fields] for name in methods}
    failures = find_missing_results(missing, named, options.skip_failed)
    matches = [match for match in matches if len(match.fields) == len(methods)]
    if not matches:
        raise InputError("no pair has a field of every method")
    names = [match.name for match in matches]
    sides = _Sides(
        _side(fixed_group, "fixed image", [match.fixed for match in matches], names),
        _side(moving_group, "moving image", [match.moving for match in matches], names),
    )

    masks = _masks(mask, sides.fixed, opened)
    atlases: list[Subject | None] = [None] * len(names)
    if regions is not None and options.diagnose:
        atlases = _for_every_pair(opened(regions, "regions", "hard"), sides.fixed, "region map")
    labels = _labels(fixed_labels, moving_labels, sides, opened)
    of_fixed, of_moving = zip(
        *(labels.get(i, (None, None)) for i in range(len(names))), strict=True
    )
    landmarks = _landmarks(fixed_landmarks, moving_landmarks, sides)
    inputs = {}
    for method, transforms in methods.items():
        by_tool = _warped(warped.get(method), sides, ndim, any(failures.values()))
        inputs[method] = _method_inputs(method, transforms, matches, sides, of_moving, by_tool)
    references = _fixed_inputs(sides.fixed, of_fixed, masks, atlases)
    cases = [
        Case(
            name, {method: inputs[method][i] for method in methods}, landmarks.get(i), references[i]
        )
        for i, name in enumerate(names)
    ]
    return Request(cases, options, failures)
