"""A run's manifest: all that decided its results, and so all that is needed to repeat it."""

import json
import os
import platform
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

from regeval import __version__
from regeval.datasets import fetch_oasis
from regeval.engine.cache import code_digest, digest
from regeval.errors import InputError
from regeval.io.atomic import write_text
from regeval.io.checksums import checksum
from regeval.io.compendium import DATA
from regeval.io.formats import reading
from regeval.io.paths import find_files
from regeval.io.study import study_files
from regeval.runner.notebooks import Notebook

FORMAT_VERSION = 1
NAME = "manifest.json"
PATH_PARAMETERS = ("images", "labels", "study", "label_groups")
LIBRARIES = (
    "numpy",
    "scipy",
    "numba",
    "xarray",
    "pandas",
    "dask",
    "nibabel",
    "simpleitk",
    "papermill",
)


def is_path(name: str, value: Any) -> bool:
    if name not in PATH_PARAMETERS or not value or not isinstance(value, str):
        return False
    return name != "label_groups" or not (DATA / "groupings" / f"{value}.csv").is_file()


def absolute_paths(parameters: Mapping[str, Any], base: Path = Path()) -> dict[str, Any]:
    """A notebook runs in its own folder, so paths must not depend on the caller's."""
    return {
        name: str((base / Path(value).expanduser()).absolute()) if is_path(name, value) else value
        for name, value in parameters.items()
    }


def _input_files(parameters: Mapping[str, Any]) -> dict[str, list[Path]]:
    listers = {"images": find_files, "labels": find_files, "study": study_files}
    files = {
        name: listers.get(name, lambda path: [Path(path)])(value)  # type: ignore[operator]
        for name, value in parameters.items()
        if is_path(name, value)
    }
    if parameters.get("data") == "oasis-2d" and not files.keys() & {"images", "study"}:
        files["data"] = find_files(
            [fetch_oasis() / "*" / f"slice_{kind}.nii.gz" for kind in ("norm", "seg24")]
        )
    return files


def _checksums(files: list[Path]) -> dict[str, str]:
    """By each file's path below the folder that they share, which says nothing of this machine."""
    root = os.path.commonpath([file.absolute().parent for file in files])
    return {file.absolute().relative_to(root).as_posix(): checksum(file) for file in files}


def plan_manifest(notebook: Notebook, parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The manifest as far as it is known beforehand. Its `fingerprint` changes with any of it."""
    bundled = [
        checksum(file) for file in sorted(DATA.rglob("*")) if file.suffix in (".gz", ".jpg", ".csv")
    ]
    decisive = {
        "notebook": {
            "name": notebook.name,
            "file": notebook.path.name,
            "sha256": checksum(notebook.path),
        },
        "parameters": dict(parameters),
        "inputs": {name: _checksums(files) for name, files in _input_files(parameters).items()},
        "code": digest(code_digest(), bundled),
    }
    versions = {"regeval": __version__, "python": platform.python_version()}
    return {
        "format": FORMAT_VERSION,
        **decisive,
        "fingerprint": digest(decisive),
        "seed": parameters.get("seed"),
        "versions": versions | {name: metadata.version(name) for name in LIBRARIES},
        "platform": f"{platform.system()} {platform.machine()}",
    }


def write_manifest(manifest: Mapping[str, Any], folder: Path) -> None:
    write_text(folder / NAME, json.dumps(manifest, indent=2, ensure_ascii=False) + "\n")


def read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / NAME
    with reading(path):
        manifest = json.loads(path.read_text(encoding="utf-8-sig"))
    if (
        not isinstance(manifest, dict)
        or not {"format", "notebook", "parameters", "fingerprint"} <= manifest.keys()
    ):
        raise InputError(f"{path}: not the manifest of a regeval run")
    if manifest["format"] != FORMAT_VERSION:
        raise InputError(
            f"{path}: its format, {manifest['format']}, is newer than this regeval; upgrade"
        )
    return manifest


def run_folders(path: Path) -> list[Path]:
    """The finished runs at or below a path."""
    if path.name == NAME and path.is_file():
        return [path.parent]
    found = [file.parent for file in sorted(path.rglob(NAME))]
    visible = [
        f for f in found if not any(part.startswith(".") for part in f.relative_to(path).parts)
    ]
    if not visible:
        raise InputError(f"{path}: no finished run (a folder with {NAME}) is here")
    return visible
