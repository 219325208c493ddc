"""The request for pairs: each one's images, fields and annotations, from headers alone."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from regeval.api.annotations import (
    AnnotatedImages,
    Sides,
    described,
    label_names_for,
    labels_by_method,
    pair_landmarks,
)
from regeval.api.inputs import spatial_ndim, to_group_or_image
from regeval.api.matching import (
    Opened,
    accounted,
    by_method,
    find_matches,
    find_missing_results,
    inside_box,
    is_box,
)
from regeval.comparison.request import Case, FixedInput, Labels, MethodInput, Options, Request
from regeval.errors import InputError, listed, warn
from regeval.io.field_sets import FieldSet, field_sets
from regeval.io.learn2reg import images_of_field, places_by_case
from regeval.scores.convention_check import Probe
from regeval.stack.group import Group, Subject
from regeval.stack.inputs import DEFAULT_CONVENTION
from regeval.stack.names import anatomy_for_each
from regeval.stack.skipped import leave_out
from regeval.stack.stacks import Named
from regeval.warps.pairing import pair_field

BY_METHOD = 'give the fields by method, as in {"ants": fields, "elastix": fields}'


class Match(NamedTuple):
    """A pair's places among the fixed images, the moving ones, and each method's results."""

    name: str
    fixed: int
    moving: int
    results: dict[str, int]


def _fixed_for_each(fixed: Named, moving: Named) -> list[int]:
    if len(fixed.names) == 1:
        return [0] * len(moving.names)
    by_entities = anatomy_for_each(moving.sources, fixed.sources)
    is_shared = len(set(by_entities) - {None}) < len(by_entities) - by_entities.count(None)
    if set(fixed.names) != set(moving.names) and (is_shared or None not in by_entities):
        places = {index: place for index, place in enumerate(by_entities) if place is not None}
    else:
        places = find_matches(fixed, moving, "fixed images", by_number=True)
    if unmatched := [source for index, source in enumerate(moving.sources) if index not in places]:
        raise InputError(
            f"no fixed image matches {listed(unmatched, 3)}. Give one for all, or one each"
        )
    return [places[index] for index in range(len(places))]


def _by_subject(fixed: Named, moving: Named, results: dict[str, Named], what: str) -> list[Match]:
    """The pairs take the moving images' names, unless one image was moved to many."""
    leader = moving if len(moving.names) > 1 or len(fixed.names) == 1 else fixed
    places = {}
    for method, named in results.items():
        places[method] = find_matches(named, leader, f"{what} of {method}", by_number=True)
        used = set(places[method].values())
        if unused := [source for index, source in enumerate(named.sources) if index not in used]:
            raise InputError(
                f"no image matches these {what} of method {method!r}: {listed(unused, 3)}"
            )
    indices = list(range(len(leader.names)))
    fixed_places = indices if leader is fixed else _fixed_for_each(fixed, moving)
    moving_places = indices if leader is moving else [0] * len(indices)
    matches = []
    for index, name in enumerate(leader.names):
        found = {method: place[index] for method, place in places.items() if index in place}
        matches.append(Match(name, fixed_places[index], moving_places[index], found))
    return matches


def _by_learn2reg(fixed: Named, moving: Named, results: dict[str, Named]) -> list[Match]:
    """Its fields name both images, so one image may be in several pairs."""
    of_fixed = places_by_case(fixed.sources)
    of_moving = places_by_case(moving.sources)
    if of_fixed is None or of_moving is None:
        return []
    matches: dict[tuple[int, int], Match] = {}
    for method, named in results.items():
        for place, source in enumerate(named.sources):
            images = images_of_field(source, of_fixed, of_moving)
            if images is None:
                return []
            name = re.sub(r"^disp_|\..*", "", Path(source).name)
            match = matches.setdefault(images, Match(name, images[0], images[1], {}))
            if match.results.setdefault(method, place) != place:
                raise InputError(f"{method} has two fields for one pair, of which one is {source}")
    return list(matches.values())


def find_pairs(fixed: Named, moving: Named, results: dict[str, Named], what: str) -> list[Match]:
    """Those that some method has a result for. Messages call the results `what`."""
    is_keyed = all(list(named.names) == list(moving.names) for named in results.values())
    by_both_names = [] if is_keyed else _by_learn2reg(fixed, moving, results)
    matches = by_both_names or _by_subject(fixed, moving, results, what)

    def is_one_file(match: Match) -> bool:
        files = fixed.sources[match.fixed], moving.sources[match.moving]
        return os.path.isfile(files[0]) and os.path.realpath(files[0]) == os.path.realpath(files[1])

    # A pattern for a group often takes in the subject that served as its template.
    of_one_file = [match.name for match in matches if is_one_file(match)]
    if 0 < len(of_one_file) < len(matches):
        warning = f"an image that is its own fixed image is left out: {listed(of_one_file)}"
        leave_out((f"the pair {name}" for name in of_one_file), "of an image with itself", warning)
        matches = [match for match in matches if not is_one_file(match)]
    unused = [moving.sources[match.moving] for match in matches if not match.results]
    warning = f"{len(unused)} of the images have no {what} and are left out: {listed(unused, 3)}"
    leave_out(unused, f"has no {what}", warning)
    return [match for match in matches if match.results]


def _open_images(
    given: Any, what: str, content: Any, ndim: int | None, role: Any = "originals"
) -> Group:
    group = to_group_or_image(given, what, content, ndim, role)
    for image in group:
        if ndim not in (None, image.grid.ndim):
            raise InputError(
                f"the {what} are {image.grid.ndim}D ({image.source}), but the results {ndim}D"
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


def _warped(given: Any, sides: Sides, ndim: int | None, has_failures: bool) -> list[Subject | None]:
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
    matches: Sequence[Match],
    sides: Sides,
    labels: Sequence[Labels | None],
    warped: Sequence[Subject | None],
) -> list[MethodInput]:
    inputs = []
    interpolated = []
    columns = matches, sides.fixed.images, sides.moving.images, labels, warped
    for match, fixed, moving, maps, by_tool in zip(*columns, strict=True):
        field, attrs = fields.for_pair(match.results[method], fixed)
        field = described(field, f"the field of {method} for pair")
        found = pair_field(fixed=fixed, moving=moving, field=field, attrs=attrs)
        if found.is_interpolated:
            interpolated.append(field.source)
        frame = fixed.grid.as_placed()
        maps = maps and maps._replace(subject=found.seen_from(frame, maps.subject))
        probe = Probe.of(found.field, moving.placed_by(found.tool))
        image = found.seen_from(frame, moving)
        inputs.append(MethodInput(image, found.field, maps, by_tool, probe))
    if interpolated:
        warn(f"fields off their fixed image's grid are interpolated: {listed(interpolated, 3)}")
    return inputs


def _warped_inputs(sides: Sides, labels: Sequence[Labels | None]) -> list[MethodInput]:
    """A warped image lies on its fixed image's voxels, or else anywhere in its world."""

    def placed(subject: Subject) -> Subject:
        return subject._replace(grid=subject.grid.as_placed())

    images = sides.fixed.on_images(sides.moving.images, may_keep_grid=True)
    maps = sides.fixed.on_images([one and one.subject for one in labels], may_keep_grid=True)
    return [
        MethodInput(placed(image), labels=one and laid and one._replace(subject=placed(laid)))
        for image, one, laid in zip(filter(None, images), labels, maps, strict=True)
    ]


@accounted
def pair_request(
    options: Options,
    *,
    fixed: Any,
    moving: Any = None,
    fields: Mapping[str, Any] | None = None,
    mask: Any = None,
    fixed_labels: Any = None,
    moving_labels: Any = None,
    fixed_landmarks: Any = None,
    moving_landmarks: Any = None,
    regions: Any = None,
    warped: Any = None,
    convention: Any = DEFAULT_CONVENTION,
    label_names: Any = None,
) -> Request:
    """From the arguments of `compare_pairs`."""
    if len(by_method(fields, "fields")) < len(() if fields is None else fields):
        raise InputError(BY_METHOD)
    skips = options.skip_failed
    methods = field_sets(fields or {}, convention, skip_damaged=skips, may_be_single=True)
    warped = by_method(warped, "warped images")
    only_warped = [name for name in warped if name not in methods]
    if not (methods or warped):
        raise InputError(f"{BY_METHOD}; or else the warped images, as warped={{...}}")
    if methods and moving is None:
        raise InputError("pairs need both the fixed and the moving images, for their fields")
    given = {"landmarks": moving_landmarks, "regions": regions}
    if only_warped and (unusable := [name for name in given if given[name] is not None]):
        raise InputError(f"{unusable[0]} need every method's fields, and {only_warped[0]} has none")
    ndim = next(filter(None, (transforms.ndim for transforms in methods.values())), None)
    ndim = ndim or (spatial_ndim(fixed, warped[only_warped[0]]) if only_warped else None)
    opened = Opened(partial(_open_images, ndim=ndim))
    fixed_group = opened(fixed, "fixed images")
    results = {
        name: _open_images(warped[name], f"warped images of {name}", "image", ndim, "registered")
        for name in only_warped
    }
    # Without the moving images, the largest set names the pairs.
    moving_group = (
        max(fixed_group, *results.values(), key=len)
        if moving is None
        else opened(moving, "moving images")
    )

    named = {method: result.named for method, result in (methods | results).items()}
    what = "results" if only_warped else "fields"
    matches = find_pairs(fixed_group.named, moving_group.named, named, what)
    missing = {name: [one.name for one in matches if name not in one.results] for name in named}
    failures = find_missing_results(missing, named, options.skip_failed)
    matches = [match for match in matches if len(match.results) == len(named)]
    if not matches:
        raise InputError("no pair has a result of every method")
    names = [match.name for match in matches]
    sides = Sides(
        _side(fixed_group, "fixed image", [match.fixed for match in matches], names),
        _side(moving_group, "moving image", [match.moving for match in matches], names),
    )
    sides_of = dict.fromkeys(methods, sides)
    for name, group in results.items():
        places = [match.results[name] for match in matches]
        sides_of[name] = sides._replace(moving=_side(group, f"{name}'s image", places, names))

    masks = _masks(mask, sides.fixed, opened)
    atlases: list[Subject | None] = [None] * len(names)
    if regions is not None and options.diagnose:
        atlases = _for_every_pair(opened(regions, "regions", "hard"), sides.fixed, "region map")
    both = fixed_labels, moving_labels
    label_names = label_names_for(*both, label_names, opened, are_by_method=bool(only_warped))
    of_fixed, labels = labels_by_method(*both, label_names, sides_of, only_warped, opened)
    landmarks = pair_landmarks(fixed_landmarks, moving_landmarks, sides)
    inputs = {name: _warped_inputs(sides_of[name], labels[name]) for name in only_warped}
    for name, transforms in methods.items():
        by_tool = _warped(warped.get(name), sides, ndim, any(failures.values()))
        inputs[name] = _method_inputs(name, transforms, matches, sides, labels[name], by_tool)
    references = _fixed_inputs(sides.fixed, of_fixed, masks, atlases)
    cases = []
    for index, (name, image) in enumerate(zip(names, sides.moving.images, strict=True)):
        of_methods = {method: inputs[method][index] for method in named}
        cases.append(Case(name, of_methods, landmarks.get(index), references[index], image))
    return Request(cases, options, failures, label_names=label_names)
