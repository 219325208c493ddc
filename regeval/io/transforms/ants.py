"""The files that ANTs leaves under one prefix, as the stages of one transform."""

import re
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from string import digits
from typing import NamedTuple

from regeval.errors import InputError, listed
from regeval.io.paths import extension_of, stem_of
from regeval.io.transforms.reading import (
    AFFINE_EXTENSIONS,
    FIELD_EXTENSIONS,
    compose_transforms,
    inverse_of,
    read_transform,
)
from regeval.io.transforms.steps import Transform
from regeval.stack.names import words_of

_LINEAR = "GenericAffine|Affine|Rigid|Similarity|Translation|DerivedInitialMovingTranslation"
_STAGE = re.compile(rf"(.*)(\d)((?:Inverse)?Warp|{_LINEAR})")
_WARP = re.compile(r"(.*?)(Inverse)?Warp")
_UNNUMBERED = ("Affine.txt", "Affine.mat", "GenericAffine.mat")


class Listing:
    """A folder's entries, in the order of their names."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        try:
            self.names = sorted(entry.name for entry in folder.iterdir())
        except OSError:
            self.names = []

    def __contains__(self, name: str) -> bool:
        place = bisect_left(self.names, name)
        return self.names[place : place + 1] == [name]

    def starting_with(self, *prefixes: str) -> list[Path]:
        spans = [
            slice(bisect_left(self.names, prefix), bisect_left(self.names, prefix + "\U0010ffff"))
            for prefix in prefixes
        ]
        return [self._folder / name for span in spans for name in self.names[span]]

    @cached_property
    def affines(self) -> list[Path]:
        """The files that may be, by their endings."""
        paths = (self._folder / name for name in self.names)
        return [path for path in paths if extension_of(path, AFFINE_EXTENSIONS)]

    @cached_property
    def affines_by_word(self) -> dict[str, list[Path]]:
        by_word = defaultdict(list)
        for path in self.affines:
            for word in set(words_of(path.name)):
                by_word[word].append(path)
        return dict(by_word)


class Stages(NamedTuple):
    """The files of one transform from the first stage to the last, and how their names start."""

    prefix: str
    files: tuple[Path, ...]


def is_warp(path: Path) -> bool:
    return bool(extension_of(path, FIELD_EXTENSIONS) and _WARP.fullmatch(stem_of(path)))


def is_inverse_warp(path: Path) -> bool:
    return stem_of(path).endswith("InverseWarp")


def _opposite_warp(warp: Path) -> Path:
    before, _, extension = warp.name.rpartition("InverseWarp" if is_inverse_warp(warp) else "Warp")
    return warp.with_name(before + ("Warp" if is_inverse_warp(warp) else "InverseWarp") + extension)


def _numbered_beside(path: Path, prefix: str, beside: Listing) -> dict[int, list[Path]]:
    """By stage number: the linear files, and the warps that run as `path` does."""
    stages: dict[int, list[Path]] = {}
    for other in beside.starting_with(*(prefix + digit for digit in digits)):
        match = _STAGE.fullmatch(stem_of(other))
        if not match or match[1] != prefix:
            continue
        is_like = is_inverse_warp(other) == is_inverse_warp(path)
        is_like &= other.name.removeprefix(stem_of(other)) == path.name.removeprefix(stem_of(path))
        if is_like if is_warp(other) else other.suffix in (".mat", ".txt"):
            stages.setdefault(int(match[2]), []).append(other)
    return stages


def stages_of(path: Path, beside: Listing) -> Stages | None:
    """The stages that end with this file, if its name and the files `beside` it are ANTs'.

    A digit before `Warp` may be a stage or the end of a name; only a stage 0 tells which.
    """
    stem = stem_of(path)
    if is_warp(path):
        prefix = stem.removesuffix("Warp").removesuffix("Inverse")
        for ending in _UNNUMBERED:
            if prefix + ending in beside:
                return Stages(prefix, (path.with_name(prefix + ending), path))
    match = _STAGE.fullmatch(stem)
    if not match:
        return None
    prefix, last = match[1], int(match[2])
    stages = _numbered_beside(path, prefix, beside)
    earlier = [stages.get(number, []) for number in range(last)]
    kinds = {stem_of(files[0])[len(prefix) + 1 :] for files in earlier if files} | {match[3]}
    if not earlier or not all(earlier) or len(kinds) == 1:
        return Stages(prefix, (path,)) if last == 0 and match[3] != "Affine" else None
    for files in earlier:
        if len(files) > 1:
            raise InputError(f"{listed(files)} are all the same stage; remove the stale ones")
    return Stages(prefix, (*(files[0] for files in earlier), path))


def read_stages(files: Sequence[Path], convention: str) -> Transform:
    """A point meets the last stage first. An inverse warp comes after the affines' inverses."""
    parts = [read_transform(file, convention) for file in files]
    if is_inverse_warp(files[-1]):
        undone = [inverse_of(part) if part.is_affine else part for part in parts]
        transform = replace(
            compose_transforms(undone), files=tuple(reversed(files)), is_turned_round=False
        )
    else:
        transform = compose_transforms(parts[::-1])
    other_way = [_opposite_warp(file) if is_warp(file) else file for file in files]
    if other_way == list(files) or not all(file.exists() for file in other_way):
        return transform
    return replace(transform, backward=lambda: read_stages(other_way, convention))
