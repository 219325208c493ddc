"""Which of a notebook's parameters name files, and which files those are."""

import glob
import os
from collections.abc import Collection, Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any

from regeval.datasets import fetch_oasis
from regeval.errors import InputError
from regeval.io.paths import DATA, find_files, located_from, matches
from regeval.io.settings import typed
from regeval.io.study_file import files_of, read_study_file
from regeval.runner.notebooks import Notebook

# These are paths in any notebook. Other parameters are paths if their values name files.
PATH_PARAMETERS = ("images", "labels", "study", "label_groups")
MOST_FILES = 100_000  # for one parameter
LONGEST_PATH = 4096


def is_path_parameter(name: str, value: object) -> bool:
    if name not in PATH_PARAMETERS or not value or not isinstance(value, str):
        return False
    return name != "label_groups" or not os.path.isfile(DATA / "groupings" / f"{value}.csv")


def texts_in(value: object) -> Iterator[str]:
    """Each text in a parameter's value, however it is nested."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict):
        yield from texts_in(list(value.items()))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from texts_in(item)


def _named_by(text: str, folder: Path) -> list[Path]:
    """The files and folders that a text names. A separator such as `/` or `*` names none."""
    if len(text) > LONGEST_PATH or "\0" in text or not any(map(str.isalnum, text)):
        return []
    path = located_from(folder, text)
    if os.path.exists(path):
        return [path]
    return sorted(matches(str(path))) if glob.has_magic(text) else []


def _located(value: Any, folder: Path, is_blank_by_default: bool) -> Any:
    if isinstance(value, list):
        return [_located(item, folder, is_blank_by_default) for item in value]
    if isinstance(value, dict):
        return {key: _located(item, folder, is_blank_by_default) for key, item in value.items()}
    if not isinstance(value, str) or os.path.isabs(value):
        return value
    # A word, or the name of a file that the notebook will write, may be a file here by chance.
    looks_like_a_path = "/" in value or os.sep in value or bool(Path(value).suffix)
    is_meant = value.startswith(("./", f".{os.sep}")) or (is_blank_by_default and looks_like_a_path)
    if is_meant and _named_by(value, folder):
        return str(located_from(folder, value).absolute())
    return value


def located(notebook: Notebook, given: Mapping[str, Any], folder: Path = Path()) -> dict[str, Any]:
    """The notebook's share of `given`, with paths taken from `folder`, since it runs elsewhere."""
    chosen = {}
    for name in given.keys() & notebook.defaults.keys():
        default = notebook.defaults[name]
        value = typed(name, given[name], default)
        if is_path_parameter(name, value):
            value = str(located_from(folder, value).absolute())
        elif not notebook.is_bundled:
            value = _located(value, folder, is_blank_by_default=not default)
        chosen[name] = value
    return chosen


def _files_in(path: Path, skipped: set[str]) -> Iterator[Path]:
    """Through links, but not into hidden folders or those `skipped`, which grows as it goes."""
    if path.is_file():
        yield path
    for folder, subfolders, names in os.walk(path, followlinks=True):
        skipped.add(os.path.realpath(folder))
        subfolders[:] = [
            name
            for name in sorted(subfolders)
            if not name.startswith(".") and os.path.realpath(Path(folder, name)) not in skipped
        ]
        yield from (Path(folder, name) for name in sorted(names) if Path(folder, name).is_file())


def _files_of_any_kind(value: object, folder: Path, outputs: Collection[Path]) -> list[Path]:
    """Up to one more than MOST_FILES. Other relative paths lead into the run's own new folder."""
    paths = []
    for text in texts_in(value):
        if text.startswith(f"..{os.sep}"):
            beside = Path(os.path.realpath(folder.parent), folder.name)  # which may not exist yet
            paths += _named_by(os.path.normpath(beside / text), folder)
        elif os.path.isabs(located_from(Path(), text.partition("\0")[0])):
            paths += _named_by(text, folder)
    skipped = {os.path.realpath(output) for output in outputs}
    files = (file for path in paths for file in _files_in(path, skipped))
    return list(islice(files, MOST_FILES + 1))


def _files_that_regeval_reads(name: str, value: str) -> list[Path]:
    if name == "study":
        return [Path(value), *files_of(read_study_file(value))]
    if name == "label_groups" and not os.path.isfile(value):
        raise InputError(f"{value}: no such file, nor a bundled grouping")
    if name == "label_groups":
        return [Path(value)]
    return find_files(value, role="original labels" if name == "labels" else "originals")


def input_files(
    notebook: Notebook, parameters: Mapping[str, Any], folder: Path, outputs: Collection[Path]
) -> dict[str, list[Path]]:
    """The files that each parameter names, for a run in `folder`. `outputs` are not searched."""
    found = {}
    for name, value in parameters.items():
        files = [] if notebook.is_bundled else _files_of_any_kind(value, folder, outputs)
        if is_path_parameter(name, value):
            try:
                files += _files_that_regeval_reads(name, value)
            except InputError:
                if not files:  # or else the user's notebook may read these in its own way
                    raise
        if files:
            found[name] = list(dict.fromkeys(files))
    if parameters.get("data") == "oasis-2d" and not found.keys() & {"images", "study"}:
        patterns = [fetch_oasis() / "*" / f"slice_{kind}.nii.gz" for kind in ("norm", "seg24")]
        found["data"] = find_files(patterns)
    return found
