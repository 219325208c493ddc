"""Which files belong together, by their names, and which results are missing."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from regeval.comparison.request import Failures
from regeval.core.group import Group
from regeval.core.names import Named, words_of
from regeval.core.partners import is_unnamed, partner_order, partners, places_among
from regeval.core.stacks import Unnamed
from regeval.errors import InputError, listed
from regeval.io.convert import is_source
from regeval.io.paths import stem_of

SKIP_HINT = "To go on with the other subjects and count this against it, pass --skip-failed"


def by_method(given: Any, what: str, methods: Sequence[str] | None = None) -> dict[str, Any]:
    """Without the methods for which it is None."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f'give the {what} by method, as in {{"ants": {what}}}')
    unknown = [name for name in map(str, given) if methods is not None and name not in methods]
    if unknown:
        raise InputError(
            f"{what} are given for {listed(unknown)}, but the methods are {listed(methods or ())}"
        )
    return {str(name): entry for name, entry in given.items() if entry is not None}


class Opened:
    """What is given twice, to two methods or as fixed and moving, is opened and read once."""

    def __init__(self, convert: Callable[..., Group]) -> None:
        self._convert = convert
        self._groups: dict[object, Group] = {}

    def __call__(self, given: Any, what: str, content: str = "image") -> Group:
        key = (str(given) if is_source(given) else id(given), content)
        if key not in self._groups:
            self._groups[key] = self._convert(given, what, content)
        return self._groups[key]


def _by_first_number(wanted: Sequence[str], given: Sequence[str]) -> dict[int, int]:
    """For names such as patient7_frame1 and patient7_frame12, if that number tells all apart."""
    wanted_numbers, given_numbers = sides = [
        [next(filter(str.isdecimal, words_of(name)), "") for name in names]
        for names in (wanted, given)
    ]
    are_distinct = all(len(set(numbers) - {""}) == len(numbers) for numbers in sides)
    if not are_distinct or set(wanted_numbers) != set(given_numbers):
        return {}
    places = {number: place for place, number in enumerate(given_numbers)}
    return {index: places[number] for index, number in enumerate(wanted_numbers)}


def _by_file_name(wanted: Sequence[str], given: Sequence[str]) -> dict[int, int]:
    """For files of the same names in other folders, if all of the smaller set have one."""
    wanted_stems = {stem_of(Path(source)): index for index, source in enumerate(wanted)}
    given_stems = {stem_of(Path(source)): index for index, source in enumerate(given)}
    are_distinct = len(wanted_stems) == len(wanted) and len(given_stems) == len(given)
    shared = [stem for stem in wanted_stems if stem in given_stems]
    if not are_distinct or len(shared) < min(len(wanted), len(given)):
        return {}
    return {wanted_stems[stem]: given_stems[stem] for stem in shared}


def is_by_order(given: Named) -> bool:
    """An array or a 4-D file is. A stack's numbers are names, which a selection keeps."""
    first = given.sources[0]
    return is_unnamed(*given) and (isinstance(first, Unnamed) or first.endswith("]"))


def find_partners(given: Named, wanted: Named, what: str, *, by_number: bool) -> dict[int, int]:
    """Where each of the `wanted` is among the `given`. Named files may be those of only some.

    Pairs also match `by_number`, since their two images are often of different visits.
    """
    are_files = all(map(os.path.isfile, (*wanted.sources, *given.sources)))
    names_differ = list(given.names) != list(wanted.names)
    if are_files and names_differ and (found := _by_file_name(wanted.sources, given.sources)):
        return found
    if len(given.names) < len(wanted.names) and not is_by_order(given):
        matches = partners(given.names, wanted.names)
        is_complete = by_number and None not in matches and len(matches) > 1
        places = matches if is_complete else places_among(*given, *wanted, what)
        return {index: place for place, index in enumerate(places) if index is not None}
    have_names = not (is_unnamed(*given) or is_unnamed(*wanted))
    tries_numbers = by_number and have_names and None in partners(wanted.names, given.names)
    if tries_numbers and (found := _by_first_number(wanted.names, given.names)):
        return found
    return dict(enumerate(partner_order(*wanted, *given, what, spare="ignore")))


def find_missing_results(
    missing: Mapping[str, Sequence[str]], results: Mapping[str, Named], skip_failed: bool
) -> Failures:
    """From the cases that each method lacks and another has."""
    for method, cases in missing.items():
        if cases and not skip_failed:
            raise InputError(
                f"{method} lacks a result for {listed(cases)}, which another method has: none of "
                f"its files matches, which are named {listed(results[method].names)}. {SKIP_HINT}"
            )
    return {
        method: dict.fromkeys(cases, "no result was found") for method, cases in missing.items()
    }
