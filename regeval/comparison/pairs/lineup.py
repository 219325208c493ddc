"""Checking the input of `compare_pairs`, and gathering what belongs to each pair."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from regeval.comparison.attendance import HINT, MISSING, Failures
from regeval.comparison.masks import is_box
from regeval.comparison.pairs.attachments import Both, Side, called, landmark_voxels, of_both
from regeval.comparison.pairs.inputs import (
    Fields,
    Images,
    Landmarks,
    MethodFields,
    Opener,
    method_fields,
    named,
)
from regeval.comparison.pairs.matching import Match, matches_of
from regeval.core.group import Group, Subject
from regeval.core.stacks import Box
from regeval.errors import InputError, listed, warn
from regeval.warps.between import Between, field_between


@dataclass(frozen=True, eq=False)
class Pair:
    """The mask and the fixed labels lie on the fixed image's voxels. The `landmarks` (K, ndim) are
    in each image's own. `read_as` says how each method's field was understood."""

    name: str
    fixed: Subject
    moving: Subject
    fields: dict[str, Between]
    read_as: dict[str, str]
    mask: Subject | None
    labels: Both | None
    landmarks: Both | None


class PairLineup(NamedTuple):
    pairs: list[Pair]
    failures: Failures


def _of_two_images(matches: list[Match], fixed: Group, moving: Group) -> list[Match]:
    """A pattern for a group often takes in the subject that served as its template."""

    def is_one_file(match: Match) -> bool:
        ours, theirs = fixed[match.fixed].source, moving[match.moving].source
        return os.path.isfile(ours) and os.path.realpath(ours) == os.path.realpath(theirs)

    kept = [own for own in matches if not is_one_file(own)]
    if kept and len(kept) < len(matches):
        names = listed(own.name for own in matches if own not in kept)
        warn(f"an image that is its own fixed image is left out: {names}")
    return kept or matches


def _attended(
    matches: list[Match], methods: Mapping[str, MethodFields], moving: Group, skip_failed: bool
) -> tuple[list[Match], Failures]:
    """The pairs that every method has a field for."""
    if unused := [moving[own.moving].source for own in matches if not own.fields]:
        warn(f"{len(unused)} of the images have no field and are left out: {listed(unused, 3)}")
    matches = [own for own in matches if own.fields]
    failures: Failures = {}
    for name, fields in methods.items():
        missing = [own.name for own in matches if name not in own.fields]
        if missing and not skip_failed:
            raise InputError(
                f"{name} lacks a field for {listed(missing)}, which another method has: there is "
                f"no partner among its files, which are named {listed(fields.named.names)}. {HINT}"
            )
        failures[name] = dict.fromkeys(missing, MISSING)
    return [own for own in matches if len(own.fields) == len(methods)], failures


def _are_given(given: Both, what: str) -> bool:
    if (given.fixed is None) != (given.moving is None):
        raise InputError(f"{what} are needed of both the fixed and the moving images")
    return given.fixed is not None


def _masks(given: Any, fixed: Side, opener: Opener) -> list[Subject | None]:
    if given is None:
        return [None] * len(fixed.pairs)
    return fixed.boxes(given) if is_box(given) else fixed.masks(opener.group(given, "masks"))


def _labels(given: Both, sides: Both, opener: Opener) -> list[Both | None]:
    if not _are_given(given, "labels"):
        return [None] * len(sides.fixed.pairs)
    fixed = opener.group(given.fixed, "fixed labels", are_labels=True)
    moving = opener.group(given.moving, "moving labels", are_labels=True)
    return of_both(sides.fixed.labels(fixed), sides.moving.labels(moving), "labels")


def _landmarks(given: Both, sides: Both) -> list[Both | None]:
    names = sides.fixed.pairs
    if not _are_given(given, "landmarks"):
        return [None] * len(names)
    fixed = sides.fixed.landmarks(given.fixed)
    moving = sides.moving.landmarks(given.moving)
    annotated = zip(of_both(fixed, moving, "landmarks"), names, strict=True)
    return [own and landmark_voxels(own, name) for own, name in annotated]


def _between(name: str, method: MethodFields, match: Match, images: Both) -> Between:
    field, attrs = method.field(match.fields[name], images.fixed)
    field = called(field, f"of {name} for pair")
    return field_between(fixed=images.fixed, moving=images.moving, field=field, attrs=attrs)


def _warn_of_interpolation(pairs: list[Pair]) -> None:
    fields = [own for pair in pairs for own in pair.fields.values()]
    if sources := [own.field.source for own in fields if own.is_interpolated]:
        warn(f"fields off their fixed image's grid are interpolated: {listed(sources, 3)}")


def lineup_of_pairs(
    fixed: Images,
    moving: Images,
    fields: Mapping[str, Fields],
    mask: Images | Box | None = None,
    *,
    fixed_labels: Images | None = None,
    moving_labels: Images | None = None,
    fixed_landmarks: Landmarks | None = None,
    moving_landmarks: Landmarks | None = None,
    convention: str | Mapping[str, str] = "ants",
    skip_failed: bool = False,
) -> PairLineup:
    """From headers alone."""
    methods = method_fields(fields, convention, skip_failed)
    opener = Opener(next(filter(None, (own.ndim for own in methods.values())), None))
    fixed_images = opener.group(fixed, "fixed images")
    moving_images = opener.group(moving, "moving images")
    field_names = {name: own.named for name, own in methods.items()}
    every_match = matches_of(named(fixed_images), named(moving_images), field_names)
    every_match = _of_two_images(every_match, fixed_images, moving_images)
    matches, failures = _attended(every_match, methods, moving_images, skip_failed)
    if not matches:
        raise InputError("no pair has a field of every method")

    names = [own.name for own in matches]
    sides = Both(
        Side("fixed", fixed_images, names, [own.fixed for own in matches]),
        Side("moving", moving_images, names, [own.moving for own in matches]),
    )
    images = list(map(Both, sides.fixed.each_image(), sides.moving.each_image()))
    masks = _masks(mask, sides.fixed, opener)
    labels = _labels(Both(fixed_labels, moving_labels), sides, opener)
    landmarks = _landmarks(Both(fixed_landmarks, moving_landmarks), sides)
    pairs = [
        Pair(
            match.name,
            images[index].fixed,
            images[index].moving,
            fields={
                name: _between(name, own, match, images[index]) for name, own in methods.items()
            },
            read_as={name: own.description(match.fields[name]) for name, own in methods.items()},
            mask=masks[index],
            labels=labels[index],
            landmarks=landmarks[index],
        )
        for index, match in enumerate(matches)
    ]
    _warn_of_interpolation(pairs)
    return PairLineup(pairs, failures)
