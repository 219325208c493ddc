"""Study files: a comparison's methods, files and settings, in YAML."""

from collections import ChainMap
from collections.abc import Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import xarray as xr

from regeval.core.group import GroupLike
from regeval.errors import InputError
from regeval.io.fields import AFFINE_EXTENSIONS, FIELD_EXTENSIONS, affine_beside, open_fields
from regeval.io.images import open_labels, open_mask, open_stack, open_subjects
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
SHARED_FILES = ("images", "labels", "mask", "regions", "reference")
METHOD_FILES = ("images", "labels", "fields", "affines")
NOT_PATHS = ("auto", "none")  # for `affines`
_EXTENSIONS = {"fields": (*FIELD_EXTENSIONS, ".mat", ".tfm"), "affines": AFFINE_EXTENSIONS}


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
    mask: xr.DataArray | None
    regions: xr.DataArray | None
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
    mask = open_mask(request.get("mask"))
    arguments = CompareArguments(
        stacks=stacks, labels=labels, fields=fields, mask=mask, regions=regions
    )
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
