"""Study files: a comparison's methods, files and settings, in YAML."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from regeval.errors import InputError
from regeval.io.fields import AFFINE_EXTENSIONS, FIELD_EXTENSIONS, affine_beside, open_fields
from regeval.io.images import open_labels, open_mask, open_stack, open_subjects
from regeval.io.paths import EXTENSIONS, PathLike, find_files, located_from
from regeval.io.settings import read_yaml, typed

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
    study = _located(read_yaml(file, "study"), SHARED_FILES, file.parent)
    study["methods"] = {
        name: _located(own, METHOD_FILES, file.parent) for name, own in study["methods"].items()
    }
    try:
        settings = study.get("settings", {})
        study["settings"] = {key: typed(key, settings[key], SETTINGS[key]) for key in settings}
        study["fuzzy"] = typed("fuzzy", study.get("fuzzy", False), False)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    return study


def comparison_arguments(study: Mapping[str, Any]) -> dict[str, Any]:
    """Open a study's files. Shared `images` and `labels` are the originals, for fields."""
    originals, fuzzy = cache(open_subjects), study.get("fuzzy", False)
    arguments: dict[str, Any] = {"stacks": {}, "labels": {}, "fields": {}}
    for name, own in study["methods"].items():
        has_fields = "fields" in own
        images, labels = (
            own.get(key, study.get(key) if has_fields else None) for key in ("images", "labels")
        )
        if not images:
            raise InputError(f"method {name} has no {'original ' * has_fields}images")
        if has_fields:
            affines = own.get("affines", "auto")
            settings = {
                "affines": None if affines == "none" else affines,
                "reference": study.get("reference"),
            }
            arguments["fields"][name] = open_fields(
                own["fields"], own.get("convention", "ants"), **settings
            )
        elif "convention" in own or "affines" in own:
            raise InputError(f"method {name} has a convention or affines, but no fields")
        arguments["stacks"][name] = originals(images) if has_fields else open_stack(images)
        if labels:
            separate = has_fields and not fuzzy
            arguments["labels"][name] = (
                originals(labels, labels=True) if separate else open_labels(labels, fuzzy=fuzzy)
            )
    regions = study.get("regions")
    return {
        **arguments,
        "mask": open_mask(study.get("mask")),
        "regions": open_labels(regions) if regions else None,
        **study["settings"],
    }


def open_study(path: PathLike) -> dict[str, Any]:
    """The arguments of `compare` that a study file describes: `compare(**open_study(path))`."""
    return comparison_arguments(read_study_file(path))


def study_files(study: Mapping[str, Any]) -> list[Path]:
    """Every file that a study leads to."""
    files: list[Path] = []
    for entries in (study, *study["methods"].values()):
        for key in sorted(entries.keys() & {*SHARED_FILES, *METHOD_FILES}):
            if not entries[key] or (key == "affines" and entries[key] in NOT_PATHS):
                continue
            files += find_files(entries[key], _EXTENSIONS.get(key, EXTENSIONS))
    return files + [affine for file in files if (affine := affine_beside(file))]
