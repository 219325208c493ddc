"""Repeating a run from its manifest, and finding the numbers that differ."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from regeval.errors import InputError, brief
from regeval.io.checksums import checksum
from regeval.runner.inputs import is_path_parameter, located, texts_in
from regeval.runner.manifest import can_imitate, imitating, read_manifest
from regeval.runner.notebooks import Notebook, bundled_notebooks, find_notebook, parameters_for
from regeval.runner.runs import Run
from regeval.runner.scrubbing import REMOVED


def notebook_of(folder: Path) -> Notebook:
    """The notebook that made a run: a bundled one of the same content, or else the run's copy."""
    described = read_manifest(folder)["notebook"]
    for notebook in bundled_notebooks():
        if checksum(notebook.path) == described["sha256"]:
            return notebook
    copy = folder / Path(described["file"]).name
    if not copy.is_file():
        raise InputError(
            f"{copy} is missing, and no bundled notebook is the same as the one that made this run"
        )
    return find_notebook(str(copy))


def _from_the_runs_folder(value: Any, folder: Path) -> Any:
    """The repeat runs elsewhere, where a path that leads out of the run's folder would not."""
    if isinstance(value, dict):
        return dict(_from_the_runs_folder(list(value.items()), folder))
    if isinstance(value, list | tuple):
        return [_from_the_runs_folder(item, folder) for item in value]
    leads_out = isinstance(value, str) and value.startswith(f"..{os.sep}")
    return str(folder.absolute() / value) if leads_out else value


def repeat_of(folder: Path, given: Mapping[str, Any], scratch: Path) -> Run:
    """The same run in another folder, with inputs where `given` says that they now are."""
    manifest = read_manifest(folder)
    notebook = notebook_of(folder)
    parameters = dict(manifest["parameters"])
    for name in manifest["inputs"].keys() & parameters.keys():
        parameters[name] = _from_the_runs_folder(parameters[name], folder)
    parameters |= located(notebook, given)
    for name, value in parameters.items():
        names_files = name in manifest["inputs"] or is_path_parameter(name, value)
        if names_files and any(REMOVED in text for text in texts_in(value)):
            raise InputError(
                f"{folder}: say where the files of {name} ({brief(value)}) are on this machine, "
                f"with -p {name} PATTERN"
            )
    parameters = parameters_for(notebook, "quick", parameters)
    target = scratch / Path(manifest["notebook"]["name"]).name
    return Run(notebook, parameters, target, environment=imitating(manifest.get("processor")))


def changes(stored: Mapping[str, Any], now: Mapping[str, Any]) -> Iterator[str]:
    """What is not as it was, and so could explain a difference."""
    if stored["notebook"].get("cells", now["notebook"]["cells"]) != now["notebook"]["cells"]:
        yield "the code in its notebook has been edited since the run"
    for name, files in stored["inputs"].items():
        present = now["inputs"].get(name, {})
        checksums = set(present.values())
        changed = [file for file, digest in files.items() if digest not in checksums]
        example = f" (such as {min(changed)})" if changed else ""
        if changed or len(files) != len(present):
            yield f"the input files of {name} are not the same{example}"
    if stored["code"] != now["code"]:
        yield "regeval's code has changed"
    if (processor := stored.get("processor")) and not can_imitate(processor):
        yield f"this processor lacks instructions of the run's {processor['name']}"
    for name, version in stored["versions"].items():
        if now["versions"].get(name, version) != version:
            yield f"{name} was {version} and is {now['versions'][name]}"


def differences(
    stored: xr.Dataset, now: xr.Dataset, rtol: float, atol: float
) -> tuple[int, list[str]]:
    """How many values were compared, and a line for each beyond atol + rtol |stored|."""
    count = 0
    lines = []
    # The claims' wording only repeats numbers, rounded.
    for name in (str(name) for name in stored.variables if name != "claim_ours"):
        old = stored[name]
        if name not in now.variables or now[name].dims != old.dims or now[name].shape != old.shape:
            lines.append(f"{name}: is missing, or has another shape")
            continue
        before = old.to_numpy()
        after = now[name].to_numpy()
        numeric = before.dtype.kind in "iuf" and after.dtype.kind in "iuf"
        same = np.isclose(after, before, rtol, atol, equal_nan=True) if numeric else after == before
        if before.dtype.kind in "OU":  # an export has taken the local folders out of texts
            same |= np.char.find(before.astype(str), REMOVED) >= 0
        count += before.size
        for index in map(tuple, np.argwhere(~np.asarray(same))):
            place = ", ".join(
                f"{dim}={old[dim].values[i]}" for dim, i in zip(old.dims, index, strict=True)
            )
            lines.append(f"{name}[{place}]: was {before[index]}, is {after[index]}")
    return count, lines
