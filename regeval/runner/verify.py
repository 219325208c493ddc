"""Repeating a run from its manifest, and finding the numbers that differ."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from regeval.errors import InputError
from regeval.runner.manifest import absolute_paths, is_path, read_manifest
from regeval.runner.notebooks import bundled_notebooks, check_names, find_notebook, parameters_for
from regeval.runner.runs import Run

REMOVED = "<local>"  # what stands for a folder in an exported manifest


def repeat_of(folder: Path, given: Mapping[str, Any], scratch: Path) -> Run:
    """The same run in another folder. A user's own notebook is taken from its executed copy."""
    manifest = read_manifest(folder)
    name, file = manifest["notebook"]["name"], manifest["notebook"]["file"]
    bundled = any(notebook.path.name == file for notebook in bundled_notebooks())
    notebook = find_notebook(name if bundled else str(folder / Path(file).name))
    check_names(list(given), [notebook])
    parameters = manifest["parameters"] | absolute_paths(given)
    for key, value in parameters.items():
        if is_path(key, value) and value.startswith(REMOVED):
            raise InputError(
                f"{folder}: say where its {key} ({value}) are on this machine, with -p {key} "
                "PATTERN"
            )
    return Run.planned(notebook, parameters_for(notebook, "quick", parameters), scratch / name)


def changes(stored: Mapping[str, Any], now: Mapping[str, Any]) -> Iterator[str]:
    """What is not as it was, and so could explain a difference."""
    for name, files in stored["inputs"].items():
        present = set(now["inputs"].get(name, {}).values())
        changed = [file for file, checksum in files.items() if checksum not in present]
        if changed or len(files) != len(now["inputs"].get(name, {})):
            yield (
                f"the input files of {name} are not the same"
                + f" (such as {min(changed, default='')})" * bool(changed)
            )
    if stored["code"] != now["code"]:
        yield "regeval's code has changed"
    for name, version in stored["versions"].items():
        if now["versions"].get(name, version) != version:
            yield f"{name} was {version} and is {now['versions'][name]}"


def differences(
    stored: xr.Dataset, now: xr.Dataset, rtol: float, atol: float
) -> tuple[int, list[str]]:
    """How many values were compared, and a line for each beyond atol + rtol |stored|."""
    count, lines = 0, []
    # The claims' wording only repeats numbers, rounded.
    for name in (str(name) for name in stored.variables if name != "claim_ours"):
        old = stored[name]
        if name not in now.variables or now[name].dims != old.dims or now[name].shape != old.shape:
            lines.append(f"{name}: is missing, or has another shape")
            continue
        before, after = old.to_numpy(), now[name].to_numpy()
        numeric = before.dtype.kind in "iuf" and after.dtype.kind in "iuf"
        same = np.isclose(after, before, rtol, atol, equal_nan=True) if numeric else after == before
        count += before.size
        for index in map(tuple, np.argwhere(~np.asarray(same))):
            place = ", ".join(
                f"{dim}={old[dim].values[i]}" for dim, i in zip(old.dims, index, strict=True)
            )
            lines.append(f"{name}[{place}]: was {before[index]}, is {after[index]}")
    return count, lines
