"""Study files: a comparison's methods, files and settings, in YAML."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from regeval.errors import InputError, listed
from regeval.io.fields import read_transforms
from regeval.io.landmarks import TABLES
from regeval.io.learn2reg import task_files
from regeval.io.paths import EXTENSIONS, find_files, located_from, table_of
from regeval.io.settings import read_yaml, typed
from regeval.io.transforms.steps import Transform
from regeval.stack.inputs import PathLike, Role

# What to compare, as a study file or the command line says it.
Study = Mapping[str, Any]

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
    "tolerance": 1.0,
    "rigid": True,
    "viewer_mb": 1.0,
}
PAIR_SETTINGS = ("confidence", "scale", "skip_failed", "tolerance", "rigid", "viewer_mb")
GROUP_FILES = ("images", "labels", "reference", "landmarks")
PAIR_FILES = (
    *("fixed", "moving", "fixed_labels", "moving_labels"),
    *("fixed_landmarks", "moving_landmarks", "learn2reg"),
)
SHARED_FILES = (*GROUP_FILES, *PAIR_FILES, "mask", "regions", "names")
SHARED_WORDS = ("box", "drawn_on", "landmark_space")
METHOD_FILES = ("images", "labels", "fields", "affines", "warped")
SWITCHES = ("fuzzy", "colour", "frames")
NOT_PATHS = ("auto", "none")  # for `affines`


def _located(entries: Study, keys: tuple[str, ...], folder: Path) -> dict[str, Any]:
    """With its patterns, or lists of them, taken from the folder."""
    located = dict(entries)
    for key in entries.keys() & keys:
        if entries[key] is None or (key == "affines" and entries[key] in NOT_PATHS):
            continue
        patterns = entries[key] if isinstance(entries[key], list) else [entries[key]]
        paths = tuple(str(located_from(folder, pattern)) for pattern in patterns)
        located[key] = paths[0] if len(paths) == 1 else paths
    return located


def located_study(study: Study, folder: Path) -> dict[str, Any]:
    """With all its relative paths taken from a folder."""
    methods = {name: _located(one, METHOD_FILES, folder) for name, one in study["methods"].items()}
    return _located(study, SHARED_FILES, folder) | {"methods": methods}


def read_study_file(path: PathLike) -> dict[str, Any]:
    """A study file's entries, checked, with typed settings and paths that work from here."""
    file = Path(path)
    study = located_study(read_yaml(file, "study"), file.parent)
    try:
        settings = study.get("settings", {})
        study["settings"] = {key: typed(key, settings[key], SETTINGS[key]) for key in settings}
        study |= {key: typed(key, study.get(key, False), False) for key in SWITCHES}
        for method in study["methods"].values():
            method["invert"] = typed("invert", method.get("invert", False), False)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    return study


def with_flags(study: dict[str, Any], flags: Mapping[str, Any]) -> dict[str, Any]:
    """The study, with whatever the command line sets in place of its entries."""
    given = {key: value for key, value in flags.items() if value is not None}
    settings = study.get("settings", {}) | {key: given[key] for key in SETTINGS if key in given}
    # The flags of these names are the methods' own files.
    keys = {*SHARED_FILES, *SWITCHES, *SHARED_WORDS} - {"images", "labels"}
    shared = {key: given[key] for key in keys if given.get(key)}
    if "mask" in shared or "box" in shared:
        study = {key: study[key] for key in study.keys() - {"mask", "box", "drawn_on"}}
    return study | shared | {"settings": settings}


def transforms_of(method: Study, study: Study) -> dict[str, Transform]:
    affines = method.get("affines") or "auto"
    return read_transforms(
        method["fields"],
        method.get("convention", "ants"),
        None if affines == "none" else affines,
        method.get("invert", False),
        passes_over_damage=study.get("settings", {}).get("skip_failed", False),
    )


def is_of_pairs(study: Study) -> bool:
    return any(study.get(key) for key in PAIR_FILES)


def _with_task_files(study: Study) -> Study:
    """A Learn2Reg task stands for its files, and for voxels. What is given outright comes first."""
    if not study.get("learn2reg"):
        return study
    files = task_files(Path(study["learn2reg"]))
    if "box" in study:
        files.pop("mask", None)
    if study.get("fixed_landmarks"):
        files.pop("landmarks_by_pair", None)
    given = {key: value for key, value in study.items() if value and key != "learn2reg"}
    methods = {name: {"convention": "voxel", **method} for name, method in study["methods"].items()}
    return {"settings": {}, "landmark_space": "voxel", **files, **given, "methods": methods}


def pair_study(study: Study) -> Study:
    """With the files of its Learn2Reg task. It must hold what pairs need, and nothing else."""
    study = _with_task_files(study)
    has_fields = any("fields" in method for method in study["methods"].values())
    if not study.get("fixed") or (has_fields and not study.get("moving")):
        raise InputError("pairs need both the fixed and the moving images")
    strays = [key for key in (*GROUP_FILES, "drawn_on") if study.get(key)]
    strays += [key for key in study["settings"] if key not in PAIR_SETTINGS]
    for name, method in study["methods"].items():
        if not method.keys() & {"fields", "warped"}:
            raise InputError(
                f"pairs are scored by their fields or their warped images, and {name} has none"
            )
        strays += [key for key in ("images", "labels") if "fields" in method and method.get(key)]
    if strays:
        raise InputError(
            f"for groups, and not for pairs: {listed(dict.fromkeys(strays))}. Pairs take the "
            "labels and landmarks of each side, as in fixed_labels and moving_labels"
        )
    return study


def _role_of(key: str, has_fields: bool) -> Role | None:
    if key in ("fields", "affines"):
        return "transforms"
    if key in ("images", "fixed", "moving"):
        return "originals" if has_fields else "registered"
    if key.endswith("labels") or key == "regions":
        return "original labels" if has_fields and key != "regions" else "registered labels"
    if key == "mask":
        return "registered labels"
    return None if key.endswith("landmarks") else "registered"


def files_of(study: Study) -> list[Path]:
    """Every file that a study leads to."""
    study = _with_task_files(study)
    files = [Path(one) for one in study.get("learn2reg", ())]
    files += [file for both in study.get("landmarks_by_pair", {}).values() for file in both]
    for entries in (study, *study["methods"].values()):
        has_fields = entries is study or "fields" in entries
        for key in sorted(entries.keys() & {*SHARED_FILES, *METHOD_FILES} - {"learn2reg"}):
            source = entries[key]
            if key == "names":  # a table, but not one of files
                files.append(Path(source))
                continue
            role = _role_of(key, has_fields)
            if column := table_of(source, role):
                files.append(column.table)
            if key == "fields":
                transforms = transforms_of(entries, study).values()
                files += [file for transform in transforms for file in transform.files]
            elif source and key != "affines":
                files += find_files(source, EXTENSIONS if role else TABLES, role)
    return files
