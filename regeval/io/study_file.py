"""Study files: a comparison's methods, files and settings, in YAML."""

import re
from collections import ChainMap
from collections.abc import Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import pandas as pd
import xarray as xr

from regeval.core.group import GroupLike
from regeval.core.stacks import Box, MaskLike
from regeval.errors import InputError, brief
from regeval.io.fields import fields_of, read_transforms
from regeval.io.images import (
    named_files,
    open_files,
    open_labels,
    open_mask,
    open_stack,
    open_subjects,
    readable,
)
from regeval.io.landmarks import TABLES, landmarks_by_subject
from regeval.io.paths import EXTENSIONS, PathLike, Source, find_files, located_from, table_of
from regeval.io.settings import read_yaml, typed
from regeval.io.tool_folders import Role
from regeval.io.transforms.steps import Transform

# What to compare, as a study file or the command line says it.
Request = Mapping[str, Any]

# An example of each setting's type.
SETTINGS = {
    "n_samples": 1,
    "norm": "",
    "power": 1.0,
    "k": 1,
    "n_modes": 1,
    "normalise": True,
    "seed": 1,
    "weighting": "",
    "components": 1,
    "confidence": 1.0,
    "scale": 1.0,
    "skip_failed": True,
}
SHARED_FILES = ("images", "labels", "mask", "regions", "reference", "landmarks")
SHARED_WORDS = ("box", "drawn_on", "landmark_space")
METHOD_FILES = ("images", "labels", "fields", "affines", "warped")
SWITCHES = ("fuzzy", "colour")
NOT_PATHS = ("auto", "none")  # for `affines`
_SPAN = re.compile(r"\s*(\d{0,9})\s*:\s*(\d{0,9})\s*")


def _located(entries: dict[str, Any], keys: tuple[str, ...], folder: Path) -> dict[str, Any]:
    """With its patterns, or lists of them, taken from the study file's own folder."""
    located = dict(entries)
    for key in entries.keys() & keys:
        if key == "affines" and entries[key] in NOT_PATHS:
            continue
        patterns = entries[key] if isinstance(entries[key], list) else [entries[key]]
        paths = tuple(str(located_from(folder, pattern)) for pattern in patterns)
        located[key] = paths[0] if len(paths) == 1 else paths
    return located


def read_study_file(path: PathLike) -> dict[str, Any]:
    """A study file's entries, checked, with typed settings and paths that work from here."""
    file = Path(path)
    request = _located(read_yaml(file, "study"), SHARED_FILES, file.parent)
    request["methods"] = {
        name: _located(own, METHOD_FILES, file.parent) for name, own in request["methods"].items()
    }
    try:
        settings = request.get("settings", {})
        request["settings"] = {key: typed(key, settings[key], SETTINGS[key]) for key in settings}
        request |= {key: typed(key, request.get(key, False), False) for key in SWITCHES}
        for method in request["methods"].values():
            method["invert"] = typed("invert", method.get("invert", False), False)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    return request


class CompareArguments(TypedDict):
    """For `compare(**arguments)`. A setting is there only if the study file gives it."""

    stacks: dict[str, GroupLike]
    labels: dict[str, GroupLike]
    fields: dict[str, xr.DataArray]
    mask: MaskLike | None
    regions: xr.DataArray | None
    landmarks: NotRequired[dict[str, pd.DataFrame]]
    warped: NotRequired[dict[str, GroupLike]]
    skip_failed: NotRequired[bool]
    n_samples: NotRequired[int]
    norm: NotRequired[str]
    power: NotRequired[float]
    k: NotRequired[int]
    n_modes: NotRequired[int]
    normalise: NotRequired[bool]
    seed: NotRequired[int]
    weighting: NotRequired[str]
    components: NotRequired[int]
    confidence: NotRequired[float]
    scale: NotRequired[float]


def transforms_of(method: Request, request: Request) -> dict[str, Transform]:
    affines = method.get("affines") or "auto"
    return read_transforms(
        method["fields"],
        method.get("convention", "ants"),
        None if affines == "none" else affines,
        method.get("invert", False),
        passes_over_damage=request.get("settings", {}).get("skip_failed", False),
    )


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


def _mask_of(request: Request) -> MaskLike | None:
    if request.get("mask") and "box" in request:
        raise InputError("give a mask or a box, not both")
    mask = _box_of(request["box"]) if "box" in request else open_mask(request.get("mask"))
    if "drawn_on" not in request:
        return mask
    if mask is None:
        raise InputError(f"no mask or box is given, to be drawn on {request['drawn_on']}")
    return {str(request["drawn_on"]): mask}


def comparison_arguments(request: Request) -> CompareArguments:
    """Open a request's files. Its shared `images` and `labels` are the originals, for fields."""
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
    arguments = CompareArguments(
        stacks=stacks, labels=labels, fields=fields, mask=_mask_of(request), regions=regions
    )
    if warped:
        arguments["warped"] = warped
    if request.get("landmarks"):
        space = request.get("landmark_space", "ras")
        arguments["landmarks"] = landmarks_by_subject(request["landmarks"], space)
    arguments.update(request["settings"])
    return arguments


def open_study(path: PathLike) -> CompareArguments:
    """The arguments of `compare` that a study file describes: `compare(**open_study(path))`.

    Parameters
    ----------
    path
        The study file. The paths in it are taken from its own folder.
    """
    return comparison_arguments(read_study_file(path))


def _role_of(key: str, has_fields: bool) -> Role | None:
    if key == "images":
        return "originals" if has_fields else "registered"
    if key in ("labels", "regions"):
        return "original labels" if has_fields and key == "labels" else "registered labels"
    return None if key == "landmarks" else "registered"


def files_of(request: Request) -> list[Path]:
    """Every file that a request leads to."""
    files: list[Path] = []
    for entries in (request, *request["methods"].values()):
        has_fields = entries is request or "fields" in entries
        for key in sorted(entries.keys() & {*SHARED_FILES, *METHOD_FILES}):
            source = entries[key]
            role = "transforms" if key in ("fields", "affines") else _role_of(key, has_fields)
            if column := table_of(source, role):
                files.append(column.table)
            if key == "fields":
                transforms = transforms_of(entries, request).values()
                files += [file for transform in transforms for file in transform.files]
            elif source and key != "affines":
                files += find_files(source, TABLES if key == "landmarks" else EXTENSIONS, role)
    return files
