"""Which of the files make up each subject or pair of a request, and which are left out."""

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import wraps
from pathlib import Path
from typing import Any, Concatenate, NamedTuple, ParamSpec

from regeval.comparison.request import SKIP_HINT, Failures, Options, Request
from regeval.errors import MOST_CASES, MOST_METHODS, InputError, check_at_most, listed
from regeval.io.dicom.files import series_at, stands_for_a_series
from regeval.io.fields import warn_of_inverses
from regeval.io.learn2reg import images_of_field, places_by_case
from regeval.io.paths import stem_of
from regeval.io.transforms.dense import registration_summary
from regeval.stack.group import Group
from regeval.stack.inputs import is_source
from regeval.stack.names import (
    anatomy_for_each,
    is_unnamed,
    match_names,
    matching_order,
    places_among,
    words_of,
)
from regeval.stack.skipped import SkippedInputs, carried_by, leave_out, mark_used, recording_skipped
from regeval.stack.stacks import Named, Unnamed

P = ParamSpec("P")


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


def find_matches(given: Named, wanted: Named, what: str, *, by_number: bool) -> dict[int, int]:
    """Where each of the `wanted` is among the `given`. Named files may be those of only some.

    Pairs also match `by_number`, since their two images are often of different visits.
    """
    are_files = all(map(os.path.isfile, (*wanted.sources, *given.sources)))
    names_differ = list(given.names) != list(wanted.names)
    if are_files and names_differ and (found := _by_file_name(wanted.sources, given.sources)):
        return found
    if len(given.names) < len(wanted.names) and not is_by_order(given):
        matches = match_names(given.names, wanted.names)
        is_complete = by_number and None not in matches and len(matches) > 1
        places = matches if is_complete else places_among(given, wanted, what)
        return {index: place for place, index in enumerate(places) if index is not None}
    have_names = not (is_unnamed(*given) or is_unnamed(*wanted))
    tries_numbers = by_number and have_names and None in match_names(wanted.names, given.names)
    if tries_numbers and (found := _by_first_number(wanted.names, given.names)):
        return found
    return dict(enumerate(matching_order(*wanted, *given, what, spare="ignore")))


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


def _match_results(subjects: Named, results: Named, what: str) -> list[int | None]:
    """Where each subject is among a method's `results`. Sets that hardly match are refused."""
    found = match_names(subjects.names, results.names)
    n_found = len(found) - found.count(None)
    has_no_names = is_unnamed(*subjects) or is_unnamed(*results)
    if has_no_names or n_found == len(found) or 2 * n_found <= len(results.names):
        return list(matching_order(*subjects, *results, what, spare="ignore"))
    return found


def shared_subjects(
    results: Mapping[str, Named], skip_failed: bool
) -> tuple[dict[str, list[int]], Failures]:
    """For each method, where the shared subjects are among its results, in the first's order."""
    fullest = max(results.values(), key=lambda named: len(named.names))
    places = {
        method: _match_results(fullest, named, f"results of {method}")
        for method, named in results.items()
    }
    unmatched = [
        named.names[index]
        for method, named in results.items()
        for index in sorted(set(range(len(named.names))).difference(places[method]))
    ]
    missing = {}
    for method, named in results.items():
        pairs = zip(fullest.names, places[method], strict=True)
        missing[method] = [name for name, place in pairs if place is None]
        missing[method] += [
            name for name in unmatched if match_names([name], named.names) == [None]
        ]
    failures = find_missing_results(missing, results, skip_failed)
    rows = sorted(row for row in zip(*places.values(), strict=True) if None not in row)
    return {method: [row[i] for row in rows] for i, method in enumerate(results)}, failures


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


def _of_the_fixed_image(fixed: Named, results: Named, used: set[int]) -> set[int]:
    """A group's registration has a result for its reference too, which is in no pair."""
    (place, *others) = match_names(fixed.names, results.names)
    if others or place is None or place in used or is_unnamed(*results):
        return set()
    source = results.sources[place]
    reference = registration_summary(Path(source)).get("reference")
    if reference not in (None, results.names[place]):
        raise InputError(
            f"{source} was registered to {reference}, but the fixed image is {fixed.sources[0]}. "
            "Register them with --fixed and --moving"
        )
    leave_out([source], "is the result of the fixed image itself")
    return {place}


def match_pairs(fixed: Named, moving: Named) -> list[Match]:
    return _by_subject(fixed, moving, {}, "")


def _by_subject(fixed: Named, moving: Named, results: dict[str, Named], what: str) -> list[Match]:
    """The pairs take the moving images' names, unless one image was moved to many."""
    leader = moving if len(moving.names) > 1 or len(fixed.names) == 1 else fixed
    places = {}
    for method, named in results.items():
        places[method] = find_matches(named, leader, f"{what} of {method}", by_number=True)
        used = set(places[method].values())
        used |= _of_the_fixed_image(fixed, named, used)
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


def shared_pairs(
    fixed: Named, moving: Named, results: dict[str, Named], what: str, skip_failed: bool
) -> tuple[list[Match], Failures]:
    """Those that every method has a result for. Messages call the results `what`."""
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
    matches = [match for match in matches if match.results]
    missing = {name: [one.name for one in matches if name not in one.results] for name in results}
    failures = find_missing_results(missing, results, skip_failed)
    matches = [match for match in matches if len(match.results) == len(results)]
    if not matches:
        raise InputError("no pair has a result of every method")
    return matches, failures


def _sources(request: Request) -> Iterator[str]:
    """Of all that is in a case."""
    for case in request.cases:
        subjects = [case.moving]
        labels = [given.labels for given in case.inputs.values()]
        for given in case.inputs.values():
            subjects += [given.image, given.field, given.warped]
            yield from given.field.notes.get("files", ()) if given.field else ()
        if fixed := case.fixed:
            subjects += [fixed.image, fixed.mask, fixed.regions]
            labels.append(fixed.labels)
        subjects += [one.subject for one in labels if one]
        yield from (subject.source for subject in subjects if subject)
        yield from case.landmarks.sources if case.landmarks else ()


def _beyond_its_folder(source: str) -> str:
    """Its stem, if that has a number; for else it is the folder that names the subject."""
    stem = stem_of(Path(source))
    return stem if re.search(r"\d\d", stem) else source


def _account_for_the_rest(request: Request, skipped: SkippedInputs) -> None:
    """A file that is named as one in use is the other side's, and no mistake. Failures leave other
    files unused too, and are reported by themselves."""
    used = set(_sources(request))
    series = [
        series_at(Path(one))
        for one in used
        if os.path.exists(one) and stands_for_a_series(Path(one))
    ]
    mark_used([*used, *(entry.path for contents in series for entry in contents.images)])
    unused = [one for one in skipped.handed_on if one not in used and one not in skipped.warned_of]
    reason = f"belongs to no {request.case_dim} that is compared"
    in_use = {_beyond_its_folder(source) for source in used}
    strays = [source for source in unused if _beyond_its_folder(source) not in in_use]
    warning = f"files of no {request.case_dim} that is compared are left out: {listed(strays)}"
    leave_out(strays, reason, "" if any(request.failures.values()) else warning)
    leave_out(unused, reason)
    lacking = {
        "labels": [case.name for case in request.cases if not case.has_labels],
        "landmarks": [case.name for case in request.cases if not case.landmarks],
    }
    for what in sorted(lacking.keys() & request.provides):
        items = (f"the {what} of {request.case_dim} {name}" for name in lacking[what])
        leave_out(items, "none were found, so the scores by them leave that case out")


def _check_sizes(inputs: Mapping[str, Any]) -> None:
    """Before anything is opened. Files are counted as they are found."""
    for name in ("warped", "stacks" if inputs.get("fields") is None else "fields"):
        if isinstance(by_method := inputs.get(name), Mapping):
            check_at_most(len(by_method), MOST_METHODS, "methods")
    for given in inputs.values():
        for one in (given, *given.values()) if isinstance(given, Mapping) else (given,):
            if isinstance(one, Mapping | list | tuple):
                check_at_most(len(one), MOST_CASES, "cases")
            elif getattr(one, "ndim", 0) > 2:
                check_at_most(one.shape[0], MOST_CASES, "cases")


def accounted(
    match: Callable[Concatenate[Options, P], Request],
) -> Callable[Concatenate[Options, P], Request]:
    """For a function that makes a request: it then says what was given and is in no case."""

    @wraps(match)
    def checked(options: Options, /, *none: P.args, **inputs: P.kwargs) -> Request:
        options = options.checked()
        _check_sizes(inputs)
        with recording_skipped() as skipped:
            skipped.reasons |= carried_by(inputs)
            request = match(options, *none, **inputs)
            _account_for_the_rest(request, skipped)
        for method in request.methods:
            warn_of_inverses([given.field for given in request.inputs_of(method) if given.field])
        return replace(request, left_out=dict(skipped.reasons))

    return checked
