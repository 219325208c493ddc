"""Which fixed image, moving image, field and annotation belong together, by their names."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from regeval.core.names import words_of
from regeval.core.partners import is_nameless, partner_order, partners, places_among
from regeval.errors import InputError, listed
from regeval.io.learn2reg import images_of_field
from regeval.io.paths import stem_of


class Named(NamedTuple):
    """A set of files or arrays. `sources` are what messages call them."""

    names: Sequence[str]
    sources: Sequence[str]


class Match(NamedTuple):
    """A pair's places among the fixed images, the moving ones, and each method's fields."""

    name: str
    fixed: int
    moving: int
    fields: dict[str, int]


def _by_first_number(wanted: Sequence[str], given: Sequence[str]) -> dict[int, int]:
    """For names such as patient7_frame1 and patient7_frame12, if that number tells all apart."""
    ours, theirs = (
        [next(filter(str.isdecimal, words_of(name)), "") for name in names]
        for names in (wanted, given)
    )
    are_distinct = all(len(set(own) - {""}) == len(own) for own in (ours, theirs))
    if not are_distinct or set(ours) != set(theirs):
        return {}
    return {index: theirs.index(number) for index, number in enumerate(ours)}


def _by_file_name(wanted: Sequence[str], given: Sequence[str]) -> dict[int, int]:
    """For files of the same names in other folders, if all of the smaller set have one."""
    ours, theirs = ([stem_of(Path(source)) for source in sources] for sources in (wanted, given))
    are_files = all(map(os.path.isfile, (*wanted, *given)))
    are_distinct = all(len(set(own)) == len(own) for own in (ours, theirs))
    is_nested = set(ours) <= set(theirs) or set(theirs) <= set(ours)
    if not (are_files and are_distinct and is_nested):
        return {}
    return {index: theirs.index(stem) for index, stem in enumerate(ours) if stem in theirs}


def places_in(given: Named, wanted: Named, what: str) -> dict[int, int]:
    """Where each of the `wanted` has its partner. Named files may be those of only some."""
    if list(given.names) != list(wanted.names) and (
        same_files := _by_file_name(wanted.sources, given.sources)
    ):
        return same_files
    is_by_order = is_nameless(*given) or is_nameless(*wanted)
    if len(given.names) < len(wanted.names) and not is_nameless(*given):
        found = partners(given.names, wanted.names)
        is_complete = None not in found and len(found) > 1
        places = found if is_complete else places_among(*given, *wanted, what)
        return {index: place for place, index in enumerate(places) if index is not None}
    if not is_by_order and None in partners(wanted.names, given.names):
        by_number = _by_first_number(wanted.names, given.names)
        if by_number:
            return by_number
    return dict(enumerate(partner_order(*wanted, *given, what, spare="ignore")))


def _for_every(given: Named, wanted: Named, what: str) -> list[int]:
    if len(given.names) == 1:
        return [0] * len(wanted.names)
    places = places_in(given, wanted, what)
    lonely = [source for index, source in enumerate(wanted.sources) if index not in places]
    if lonely:
        raise InputError(
            f"no partner among the {what} for {listed(lonely, 3)}. Give one for all, or one each"
        )
    return [places[index] for index in range(len(places))]


def _by_subject(fixed: Named, moving: Named, fields: dict[str, Named]) -> list[Match]:
    """The pairs take the moving images' names, unless one image was moved to many."""
    leader = moving if len(moving.names) > 1 or len(fixed.names) == 1 else fixed
    places = {name: places_in(own, leader, f"fields of {name}") for name, own in fields.items()}
    for name, own in fields.items():
        spare = [one for index, one in enumerate(own.sources) if index not in places[name].values()]
        if spare:
            raise InputError(f"the fields of {name} belong to no pair: {listed(spare, 3)}")
    indices = list(range(len(leader.names)))
    fixed_places = indices if leader is fixed else _for_every(fixed, leader, "fixed images")
    moving_places = indices if leader is moving else [0] * len(indices)
    matches = []
    for index, name in enumerate(leader.names):
        own_fields = {method: own[index] for method, own in places.items() if index in own}
        matches.append(Match(name, fixed_places[index], moving_places[index], own_fields))
    return matches


def _by_learn2reg(fixed: Named, moving: Named, fields: dict[str, Named]) -> list[Match]:
    """Its fields name both images, so one image may be in several pairs."""
    matches: dict[tuple[int, int], Match] = {}
    for method, own in fields.items():
        for place, source in enumerate(own.sources):
            images = images_of_field(source, fixed.sources, moving.sources)
            if images is None:
                return []
            name = re.sub(r"^disp_|\..*", "", Path(source).name)
            match = matches.setdefault(images, Match(name, images[0], images[1], {}))
            if match.fields.setdefault(method, place) != place:
                raise InputError(f"{method} has two fields for one pair, of which one is {source}")
    return list(matches.values())


def matches_of(fixed: Named, moving: Named, fields: dict[str, Named]) -> list[Match]:
    """Every pair. A method that has no field for one is not among its `fields`."""
    is_keyed = all(list(own.names) == list(moving.names) for own in fields.values())
    by_both_names = [] if is_keyed else _by_learn2reg(fixed, moving, fields)
    return by_both_names or _by_subject(fixed, moving, fields)
