"""A run's manifest: all that decided its results, and so all that is needed to repeat it."""

import os
import platform
from collections.abc import Mapping
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from regeval import __version__
from regeval.engine.cache import code_digest, digest
from regeval.errors import InputError, warn
from regeval.io.atomic import write_text
from regeval.io.checksums import checksum
from regeval.io.compendium import DATA
from regeval.io.schema import json_text, read_json
from regeval.runner.inputs import MOST_FILES
from regeval.runner.notebooks import Notebook, cells_digest
from regeval.runner.processor import this_processor

FORMAT_VERSION = 1
NAME = "manifest.json"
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


def _checksum_if_readable(file: Path) -> str:
    """A folder may hold files that the notebook has no use for, and no right to read."""
    try:
        return checksum(file)
    except InputError:
        return "unreadable"


def _checksums(parameter: str, files: list[Path]) -> dict[str, str]:
    """By each file's path below the folder that they share."""
    if len(files) > MOST_FILES:
        warn(
            f"{parameter} names over {MOST_FILES:,} files, which are too many to fingerprint, "
            "so this run is repeated at every call"
        )
        return {"too many files": os.urandom(16).hex()}
    paths = [file.absolute() for file in files]
    root = os.path.commonpath([path.parent for path in paths])
    return {path.relative_to(root).as_posix(): _checksum_if_readable(path) for path in paths}


@cache
def _versions() -> dict[str, str]:
    versions = {"regeval": __version__, "python": platform.python_version()}
    return versions | {name: metadata.version(name) for name in LIBRARIES}


def plan_manifest(
    notebook: Notebook, parameters: Mapping[str, Any], inputs: Mapping[str, list[Path]]
) -> dict[str, Any]:
    """The manifest as far as it is known beforehand. Its `fingerprint` changes with any of it."""
    bundled = [file for file in sorted(DATA.rglob("*")) if file.suffix in (".gz", ".jpg", ".csv")]
    decisive = {
        "notebook": {
            "name": notebook.name,
            "file": notebook.path.name,
            "sha256": checksum(notebook.path),
            "cells": cells_digest(notebook.path),
        },
        "parameters": dict(parameters),
        "inputs": {name: _checksums(name, files) for name, files in inputs.items()},
        "code": digest(code_digest(), [checksum(file) for file in bundled]),
    }
    return {
        "format": FORMAT_VERSION,
        **decisive,
        "fingerprint": digest(decisive),
        "seed": parameters.get("seed"),
        "versions": _versions(),
        "platform": f"{platform.system()} {platform.machine()}",
        "processor": this_processor(),
    }


def write_manifest(manifest: Mapping[str, Any], folder: Path) -> None:
    write_text(folder / NAME, json_text(manifest))


def read_manifest(folder: Path) -> dict[str, Any]:
    return {"outputs": {}} | read_json(folder / NAME, "manifest", FORMAT_VERSION)


def manifest_if_valid(folder: Path) -> dict[str, Any]:
    try:
        return read_manifest(folder)
    except InputError:
        return {}


def run_folders(path: Path) -> list[Path]:
    """The finished runs at or below a path. Other tools' manifests are passed over."""
    if path.name == NAME and path.is_file():
        read_manifest(path.parent)
        return [path.parent]
    found = []
    refusals = []
    for folder, subfolders, names in os.walk(path):
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
        if NAME in names:
            try:
                read_manifest(Path(folder))
            except InputError as error:
                refusals.append(error)
            else:
                found.append(Path(folder))
                subfolders[:] = [name for name in subfolders if not name.startswith("kept-")]
    if not found:
        missing = InputError(f"{path}: no finished run (a folder with {NAME}) is here")
        raise refusals[0] if refusals else missing
    for refusal in refusals:
        warn(f"passed over {refusal}")
    return found
