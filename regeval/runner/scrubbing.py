"""Taking this machine's folders out of what a run has written."""

import html
import json
import os
import re
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import quote

import numpy as np
import xarray as xr
from markupsafe import escape

from regeval.errors import InputError
from regeval.io.paths import ROOT
from regeval.io.study_file import files_of, read_study_file
from regeval.output.text import latex_text
from regeval.runner.inputs import is_path_parameter, texts_in

REMOVED = "<local>"  # what stands for a folder
PICTURE_TYPES = ("image/png", "image/jpeg", "image/gif", "image/webp", "application/pdf")

# The folders of any absolute path, though not those of a URL or what follows a closing tag.
_FOLDERS = re.compile(
    r"""
    (?: (?<![^\s'"(=`,\[{|;>]) (?<!\0) | (?<=file://) | (?<=\w:) )  / (?:[\w.*?@+~%-]+ /)+
    | \b [A-Za-z] : \\+ (?:[^\\\s'"]+ \\+)+
    """,
    re.VERBOSE,
)
_BASE64 = re.compile(r"(;base64,[A-Za-z0-9+/=\r\n]+)")


def _spellings(folder: str) -> set[str]:
    """As Python, JSON, HTML, LaTeX and URLs write it."""
    return {
        folder,
        folder.encode("unicode_escape").decode(),
        repr(folder + '"')[1:-2],
        json.dumps(folder)[1:-1],
        html.escape(folder),
        html.escape(folder, quote=False),
        str(escape(folder)),
        latex_text(folder),
        quote(os.fsencode(folder)),
    }


def input_paths(manifest: Mapping[str, Any]) -> Iterator[Path]:
    """The files, folders and patterns that a run's parameters name."""
    for name, value in manifest["parameters"].items():
        is_input = name in manifest["inputs"] or is_path_parameter(name, value)
        for text in texts_in(value):
            if os.path.isabs(text) and (is_input or os.path.exists(Path(text).parent)):
                yield Path(text)
            elif is_input and text.startswith(("~", "..")):
                yield from (Path(text), Path(os.path.expanduser(text)))
        if name == "study" and is_input:
            with suppress(InputError):
                yield from (file.absolute() for file in files_of(read_study_file(value)))


def is_folder(path: Path) -> bool:
    """Where it no longer exists, a name without an ending is taken for one."""
    return os.path.isdir(path) if os.path.exists(path) else not path.suffix


def _known_folders(run: Path, manifest: Mapping[str, Any]) -> set[str]:
    inputs = list(input_paths(manifest))
    places = [run.absolute(), Path.cwd(), ROOT, Path(sys.prefix), Path.home()]
    places += [Path(tempfile.gettempdir()), *filter(is_folder, inputs)]
    places += [path.parent for path in inputs]
    places += [Path(os.path.realpath(place)) for place in places if place.is_absolute()]
    folders = {folder for place in places for folder in (place, *place.parents)}
    return {str(folder) for folder in folders if len(folder.parts) > 1 and folder.name != ".."}


class Scrubber:
    """Known folders go first, since they may hold spaces that no pattern could see past."""

    def __init__(self, run: Path, manifest: Mapping[str, Any]) -> None:
        self._folders = _known_folders(run, manifest)
        spellings = {spelling for folder in self._folders for spelling in _spellings(folder)}
        choices = "|".join(map(re.escape, sorted(spellings, key=len, reverse=True)))
        self._known = re.compile(rf"(?:(?<![\w/+<])|(?<=file://))(?:{choices})(?![\w+-])")

    def text(self, text: str, stand_in: str = REMOVED) -> str:
        # NUL marks what is done, and the odd pieces are pictures.
        pieces = _BASE64.split(text.replace("\0", "\ufffd"))
        pieces[::2] = [_FOLDERS.sub("\0/", self._known.sub("\0", piece)) for piece in pieces[::2]]
        return "".join(pieces).replace("\0", stand_in)

    def value(self, value: Any) -> Any:
        """Keys and values alike, but not a notebook's pictures."""
        if isinstance(value, str):
            return self.text(value)
        if isinstance(value, list | tuple):
            return [self.value(item) for item in value]
        if isinstance(value, np.ndarray) and value.dtype.kind in "OU":
            items = [self.value(item) for item in value.ravel().tolist()]
            return np.array(items, dtype=object).reshape(value.shape)
        if not isinstance(value, dict):
            return value
        keys = numbered_if_repeated([self.value(key) for key in value])
        items = [item if key in PICTURE_TYPES else self.value(item) for key, item in value.items()]
        return dict(zip(keys, items, strict=True))

    def dataset(self, results: xr.Dataset) -> xr.Dataset:
        variables = {
            name: xr.Variable(
                variable.dims, self.value(variable.to_numpy()), self.value(variable.attrs)
            )
            for name, variable in results.variables.items()
        }
        return xr.Dataset(variables, attrs=self.value(results.attrs)).set_coords(results.coords)

    def manifest(self, manifest: Mapping[str, Any]) -> dict[str, Any]:
        """Inputs are listed by relative paths, which can hold local folders too."""
        inputs = {}
        for parameter, checksums in manifest["inputs"].items():
            names = numbered_if_repeated([PurePosixPath(path).name for path in checksums])
            inputs[parameter] = dict(zip(names, checksums.values(), strict=True))
        return self.value({**manifest, "inputs": inputs})

    def shows_in(self, content: bytes) -> bool:
        """Whether a binary file holds a known folder. Short ones would match by chance."""
        telling = [folder for folder in self._folders if len(folder) > 7]
        encodings = ("utf-8", "utf-16-le", "utf-32-le")
        spellings = (text.encode(encoding, "replace") for text in telling for encoding in encodings)
        return any(spelling in content for spelling in spellings)


def numbered_if_repeated(names: list[str]) -> list[str]:
    """
    >>> numbered_if_repeated(["t1", "t2", "t1"])
    ['t1', 't2', 't1 (2)']
    """
    counts: Counter[str] = Counter()
    numbered = []
    for name in names:
        counts[name] += 1
        numbered.append(name if counts[name] == 1 else f"{name} ({counts[name]})")
    return numbered
