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
from regeval.io.fields import AFFINE_EXTENSIONS, FIELD_EXTENSIONS, affine_beside, open_fields
from regeval.io.images import open_labels, open_mask, open_stack, open_subjects
from regeval.io.landmarks import TABLES, landmarks_by_subject
from regeval.io.paths import EXTENSIONS, PathLike, find_files, located_from
from regeval.io.settings import read_yaml, typed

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
}
SHARED_FILES = ("images", "labels", "mask", "regions", "reference", "landmarks")
SHARED_WORDS = ("box", "drawn_on", "landmark_space")
METHOD_FILES = ("images", "labels", "fields", "affines")
NOT_PATHS = ("auto", "none")  # for `affines`
_EXTENSIONS = {
    "fields": (*FIELD_EXTENSIONS, ".mat", ".tfm"),
    "affines": AFFINE_EXTENSIONS,
    "landmarks": TABLES,
}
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
        request["fuzzy"] = typed("fuzzy", request.get("fuzzy", False), False)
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


def _fields_of(method: Request, request: Request) -> xr.DataArray:
    affines = method.get("affines", "auto")
    return open_fields(
        method["fields"],
        method.get("convention", "ants"),
        affines=None if affines == "none" else affines,
        reference=request.get("reference"),
    )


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
    # Opened once for all methods, so that they are read once too.
    open_originals = cache(open_subjects)
    open_stacked_labels = cache(partial(open_labels, fuzzy=fuzzy))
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
            fields[name] = _fields_of(method, request)
        elif "convention" in method or "affines" in method:
            raise InputError(f"method {name} has a convention or affines, but no fields")
        stacks[name] = (open_originals if has_fields else open_stack)(files["images"])
        if files.get("labels") and has_fields and not fuzzy:
            labels[name] = open_originals(files["labels"], labels=True)
        elif files.get("labels"):
            labels[name] = open_stacked_labels(files["labels"])
    regions = open_labels(request["regions"]) if request.get("regions") else None
    arguments = CompareArguments(
        stacks=stacks, labels=labels, fields=fields, mask=_mask_of(request), regions=regions
    )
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


def files_of(request: Request) -> list[Path]:
    """Every file that a request leads to."""
    files: list[Path] = []
    for entries in (request, *request["methods"].values()):
        for key in sorted(entries.keys() & {*SHARED_FILES, *METHOD_FILES}):
            if not entries[key] or (key == "affines" and entries[key] in NOT_PATHS):
                continue
            files += find_files(entries[key], _EXTENSIONS.get(key, EXTENSIONS))
    return files + [affine for file in files if (affine := affine_beside(file))]
