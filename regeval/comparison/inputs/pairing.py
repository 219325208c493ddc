"""Which fixed image, moving image and results make up each pair."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from regeval.comparison.inputs.matching import find_partners
from regeval.core.ledger import leave_out
from regeval.core.names import Named
from regeval.core.partners import anatomy_for_each
from regeval.errors import InputError, listed
from regeval.io.learn2reg import images_of_field, places_by_case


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
        places = find_partners(fixed, moving, "fixed images", by_number=True)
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
        places[method] = find_partners(named, leader, f"{what} of {method}", by_number=True)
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
