"""What the requests of groups and of pairs share: matching by name, masks, and what is skipped."""

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import wraps
from pathlib import Path
from typing import Any, Concatenate, ParamSpec

import numpy as np
import xarray as xr

from regeval.api.inputs import to_image
from regeval.comparison.request import SKIP_HINT, DrawnMask, Failures, Options, Request
from regeval.errors import MOST_CASES, MOST_METHODS, InputError, check_at_most, listed
from regeval.io.dicom.files import series_files
from regeval.io.fields import warn_of_inverses
from regeval.io.paths import stem_of
from regeval.stack.grid import Grid
from regeval.stack.group import Group
from regeval.stack.inputs import is_source
from regeval.stack.names import is_unnamed, match_names, matching_order, places_among, words_of
from regeval.stack.skipped import SkippedInputs, carried_by, leave_out, mark_used, recording_skipped
from regeval.stack.stacks import (
    Box,
    Named,
    Unnamed,
    as_mask,
    as_stack,
    grid_of,
    make_stack,
    with_subject_axis,
)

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


def _account_for_the_rest(request: Request, skipped: SkippedInputs, used: set[str]) -> None:
    """A file that is named as one in use is the other side's, and no mistake. Failures leave other
    files unused too, and are reported by themselves."""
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
            used = set(_sources(request))
            folders = [Path(source) for source in used if os.path.isdir(source)]
            mark_used([*used, *(file for folder in folders for file in series_files(folder))])
            _account_for_the_rest(request, skipped, used)
        for method in request.methods:
            warn_of_inverses([given.field for given in request.inputs_of(method) if given.field])
        return replace(request, left_out=dict(skipped.reasons))

    return checked


def is_box(mask: object) -> bool:
    return isinstance(mask, tuple) and any(isinstance(span, slice) for span in mask)


def inside_box(box: Box, grid: Grid) -> np.ndarray:
    spans = [span for span in box if isinstance(span, slice)]
    if len(spans) != len(box) or len(box) != grid.ndim:
        raise InputError(f"a box needs a start and a stop on each axis of {grid.describe()}")
    inside = np.zeros(grid.shape, bool)
    try:
        inside[box] = True
    except (TypeError, ValueError):
        raise InputError("a box's starts and stops must be whole numbers of voxels") from None
    if not inside.any():
        raise InputError(f"the box holds no voxel of {grid.describe()}")
    return inside


def mask_on(given: Any, stack: xr.DataArray) -> np.ndarray:
    """A box or an opened image, as booleans on the stack's grid."""
    inside = inside_box(given, grid_of(stack)) if is_box(given) else as_mask(given, stack)
    assert inside is not None
    return inside


def drawn_masks(masks: Mapping[str, Any], images: Group) -> list[DrawnMask]:
    """A mask with orientation metadata may lie on any grid; others must fit their image."""
    if not masks or any(mask is None for mask in masks.values()):
        raise InputError('a mask by subject needs a name and an image, as in {"sub-01": mask}')
    names = [str(name) for name in masks]
    sources = [f"the entry {name!r}" for name in names]
    places = places_among(Named(names, sources), images.named, "mask values")
    drawn = []
    for mask, index in zip(masks.values(), places, strict=True):
        grid = images[index].grid
        if not is_box(mask):
            mask = to_image(mask, "mask")
            mask_grid = grid_of(as_stack(with_subject_axis(mask), "mask values"))
            grid = mask_grid if mask_grid.placed and grid.placed else grid
        blank = np.broadcast_to(np.uint8(0), (1, *grid.shape))
        inside = mask_on(mask, make_stack(blank, grid, files=[images[index].source]))
        drawn.append(DrawnMask(index, inside, grid))
    return drawn
