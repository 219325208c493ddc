"""From what a study file or the command line asks for, to the arguments of a comparison."""

import re
from collections import ChainMap
from functools import cache, partial
from typing import Any

import xarray as xr

from regeval.core.group import GroupLike
from regeval.core.stacks import Box, MaskLike
from regeval.errors import InputError, brief, listed
from regeval.io.fields import fields_of
from regeval.io.images import (
    named_files,
    open_files,
    open_labels,
    open_mask,
    open_stack,
    open_subjects,
    readable,
)
from regeval.io.landmarks import landmarks_by_subject
from regeval.io.paths import PathLike, Source, find_files
from regeval.io.study_file import (
    GROUP_FILES,
    Request,
    is_of_pairs,
    read_study_file,
    transforms_of,
    with_the_tasks_files,
)

PAIR_SETTINGS = ("confidence", "scale", "skip_failed")
_SPAN = re.compile(r"\s*(\d{0,9})\s*:\s*(\d{0,9})\s*")


class Arguments(dict[str, Any]):
    """The keywords of `compare`; or, if `fixed` is among them, of `compare_pairs`."""


def _registered(source: Source, request: Request) -> xr.DataArray:
    files = named_files(source, "registered")
    if request.get("settings", {}).get("skip_failed"):
        files = readable(files)
    return open_files(files, "image", colour=request.get("colour", False))[0]


def _box_of(text: object) -> Box:
    """Spans of voxels, as Python writes them.

    >>> _box_of("20:90, :100")
    (slice(20, 90, None), slice(None, 100, None))
    """
    spans = [_SPAN.fullmatch(part) for part in str(text).split(",")]
    if not all(spans):
        raise InputError(
            f"the box {brief(text)} is not START:STOP for each axis, as in 20:90,30:100"
        )
    ends = [[int(end) if end else None for end in span.groups()] for span in spans if span]
    return tuple(slice(start, stop) for start, stop in ends)


def _box_in(request: Request) -> Box | None:
    if "box" not in request:
        return None
    if request.get("mask"):
        raise InputError("give a mask or a box, not both")
    return _box_of(request["box"])


def _mask_of(request: Request) -> MaskLike | None:
    mask = _box_in(request) or open_mask(request.get("mask"))
    if "drawn_on" not in request:
        return mask
    if mask is None:
        raise InputError(f"no mask or box is given, to be drawn on {request['drawn_on']}")
    return {str(request["drawn_on"]): mask}


def _template(request: Request) -> xr.DataArray | None:
    """The reference, unless it is there for its grid alone, in a file that holds no one image."""
    try:
        file = find_files(request["reference"])[0]
        files = {"template": file}
        (template,) = open_files(files, "image", colour=request.get("colour", False))
    except InputError:
        if not any("fields" in method for method in request["methods"].values()):
            raise
        return None
    return template if len(template) == 1 else None


def _group_arguments(request: Request) -> Arguments:
    """Its shared `images` and `labels` are the originals, for fields."""
    fuzzy = request.get("fuzzy", False)
    colour = request.get("colour", False)
    # Opened once for all methods, so that they are read once too.
    open_originals = cache(partial(open_subjects, colour=colour))
    open_stacked_labels = cache(partial(open_labels, fuzzy=fuzzy, colour=colour))
    warped: dict[str, GroupLike] = {}
    stacks: dict[str, GroupLike] = {}
    labels: dict[str, GroupLike] = {}
    fields = {}
    for name, method in request["methods"].items():
        has_fields = "fields" in method
        files = ChainMap(method, dict(request)) if has_fields else method
        if not files.get("images"):
            raise InputError(
                f"method {name} has no {'original images' if has_fields else 'images'}"
            )
        if has_fields:
            fields[name] = fields_of(transforms_of(method, request), request.get("reference"))
            stacks[name] = open_originals(files["images"])
        elif any(method.get(key) for key in ("convention", "affines", "invert", "warped")):
            raise InputError(f"method {name} has a convention or affines, but no fields")
        else:
            stacks[name] = _registered(files["images"], request)
        if method.get("warped"):
            warped[name] = open_stack(method["warped"], colour=colour)
        if files.get("labels") and has_fields and not fuzzy:
            labels[name] = open_originals(files["labels"], labels=True)
        elif files.get("labels"):
            labels[name] = open_stacked_labels(files["labels"])
    regions = open_labels(request["regions"]) if request.get("regions") else None
    arguments = Arguments(
        stacks=stacks, labels=labels, fields=fields, mask=_mask_of(request), regions=regions
    )
    if warped:
        arguments["warped"] = warped
    if request.get("reference"):
        arguments["template"] = _template(request)
    if request.get("landmarks"):
        space = request.get("landmark_space", "ras")
        arguments["landmarks"] = landmarks_by_subject(request["landmarks"], space)
    arguments.update(request["settings"])
    return arguments


def _check_is_for_pairs(request: Request) -> None:
    if not (request.get("fixed") and request.get("moving")):
        raise InputError("pairs need both the fixed and the moving images")
    strays = [key for key in (*GROUP_FILES, "drawn_on", "fuzzy") if request.get(key)]
    strays += [key for key in request["settings"] if key not in PAIR_SETTINGS]
    for name, method in request["methods"].items():
        if "fields" not in method:
            raise InputError(f"pairs are scored by their fields, and {name} has none")
        strays += [key for key in ("images", "labels", "warped") if method.get(key)]
    if strays:
        raise InputError(
            f"for groups, and not for pairs: {listed(dict.fromkeys(strays))}. Pairs take the "
            "labels and landmarks of each side, as in fixed_labels and moving_labels"
        )


def _pair_arguments(request: Request) -> Arguments:
    _check_is_for_pairs(request)
    mask = _box_in(request) or request.get("mask")
    # What is both fixed and moving is opened once, so that it is read once too.
    opened = cache(partial(open_subjects, colour=request.get("colour", False)))
    fields = {name: transforms_of(own, request) for name, own in request["methods"].items()}
    arguments = Arguments(fields=fields, mask=mask, **request["settings"])
    for side in ("fixed", "moving"):
        arguments[side] = opened(request[side])
        if labels := request.get(f"{side}_labels"):
            arguments[f"{side}_labels"] = opened(labels, labels=True)
        if points := request.get(f"{side}_landmarks"):
            space = request.get("landmark_space", "ras")
            arguments[f"{side}_landmarks"] = landmarks_by_subject(points, space)
    return arguments


def comparison_arguments(request: Request) -> Arguments:
    """Open a request's files."""
    if is_of_pairs(request):
        return _pair_arguments(with_the_tasks_files(request))
    return _group_arguments(request)


def open_study(path: PathLike) -> Arguments:
    """The arguments that a study file describes: `compare(**open_study(path))`.

    A file that names fixed and moving images gives those of `compare_pairs`.

    Parameters
    ----------
    path
        The study file. The paths in it are taken from its own folder.
    """
    return comparison_arguments(read_study_file(path))
