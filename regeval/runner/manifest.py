"""A run's manifest: all that decided its results, and so all that is needed to repeat it.

That includes the processor, by which OpenBLAS, NumPy and numba choose their instructions. These
change the rounding, which registration amplifies. So a repeat is held to the run's own choices.
"""

import os
import platform
from collections.abc import Mapping
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import binding
from threadpoolctl import threadpool_info

from regeval import __version__
from regeval.engine.cache import code_digest, digest
from regeval.engine.jit import processor_features
from regeval.errors import InputError, warn
from regeval.io.checksums import checksum
from regeval.io.paths import DATA
from regeval.io.settings import json_text, read_json
from regeval.output.files import write_text
from regeval.runner.inputs import MOST_FILES
from regeval.runner.notebooks import Notebook, cells_digest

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
ARITHMETIC_FEATURES = ("sse", "ssse", "avx", "fma", "neon", "sve", "sme")
DISPENSABLE_FEATURE = "sse4a"  # AMD's alone, and for moving bits


def _numpy_features(state: str) -> list[str]:
    extensions: Any = np.show_config("dicts").get("SIMD Extensions", {})
    return extensions.get(state, [])


@cache
def this_processor() -> dict[str, Any]:
    """As the libraries of this process take it."""
    pools = [pool for pool in threadpool_info() if pool["internal_api"] == "openblas"]
    return {
        "machine": platform.machine(),
        "name": numba.config.CPU_NAME or binding.get_host_cpu_name(),  # type: ignore[attr-defined]
        "features": " ".join(name for name, is_used in processor_features().items() if is_used),
        "openblas": (pools[0]["architecture"] if pools else None) or "",
        "numpy": " ".join(_numpy_features("found")),
    }


def can_imitate(other: Mapping[str, str]) -> bool:
    """Whether this processor has every instruction that the other's arithmetic may have used."""
    present = this_processor()
    lacking = set(other["features"].split()) - {*present["features"].split(), DISPENSABLE_FEATURE}
    lacks_arithmetic = any(name.startswith(ARITHMETIC_FEATURES) for name in lacking)
    return other["machine"] == present["machine"] and not lacks_arithmetic


def imitating(other: Mapping[str, str] | None) -> dict[str, str]:
    """The environment in which a new process computes as the other processor did, if it can."""
    if not other or other == this_processor() or not can_imitate(other):
        return {}
    wanted = other["features"].split()
    flags = [
        ("+" if is_present and name in wanted else "-") + name
        for name, is_present in processor_features().items()
    ]
    optional = _numpy_features("found") + _numpy_features("not found")
    unused = [name for name in optional if name not in other["numpy"].split()]
    environment = {
        "NUMBA_CPU_NAME": other["name"],
        "NUMBA_CPU_FEATURES": ",".join(flags) if wanted else "",  # "generic" lists none
        "NPY_DISABLE_CPU_FEATURES": " ".join(unused),
        "OPENBLAS_CORETYPE": other["openblas"],
    }
    return {name: value for name, value in environment.items() if value}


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
