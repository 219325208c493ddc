"""Subject names from paths."""

import hashlib
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from regeval.core.stacks import numbered_names

_WORD = re.compile(r"\d+|[^\W\d_]+")


class Named(NamedTuple):
    """A set of files or arrays. The `sources` are what messages call them."""

    names: Sequence[str]
    sources: Sequence[str]

    @classmethod
    def numbered(cls, count: int) -> "Named":
        names = numbered_names(count)
        return cls(names, [f"subject {name}" for name in names])


def natural_key(text: str) -> list[tuple[int, str]]:
    """Sort key that puts s2 before s10."""
    parts = re.split(r"(\d+)", text)
    return [(int(part), part) if part.isdecimal() else (-1, part) for part in parts]


def drawn_order(names: Sequence[str]) -> list[int]:
    """As if at random, but set by the names: a further one leaves the others in their order."""
    draws = [hashlib.sha256(name.encode(errors="replace")).digest() for name in names]
    return sorted(range(len(names)), key=draws.__getitem__)


def words_of(name: str) -> list[str]:
    words = _WORD.findall(name.casefold())
    return [str(int(word)) if word.isdecimal() else word for word in words]


def _without_shared_ending(stems: list[str]) -> list[str]:
    """Drop trailing pieces that every stem has, such as `_T1w`."""
    pieces = [re.split(r"(?=[_. -])", stem) for stem in stems]
    while all(len(piece) > 1 and piece[-1] == pieces[0][-1] for piece in pieces):
        pieces = [piece[:-1] for piece in pieces]
    return ["".join(piece) for piece in pieces]


def _columns(paths: Sequence[Sequence[str]]) -> list[list[str]]:
    """The paths' folders at each depth, then their file names."""
    depth = max(map(len, paths))
    padded = [[*path[:-1], *[""] * (depth - len(path))] for path in paths]
    folders = [list(column) for column in zip(*padded, strict=True)]
    stems = _without_shared_ending([path[-1] for path in paths])
    return [*folders, stems]


def _new_words(column: list[str], earlier: list[list[str]], row: int) -> tuple[str, ...]:
    """The words of one path's part that its `earlier` parts lack."""
    said = {word for other in earlier for word in words_of(other[row])}
    return tuple(word for word in words_of(column[row]) if word not in said)


def subject_names(paths: Sequence[Sequence[str]]) -> list[str]:
    """Name each file by the parts of its path that tell it from the others.

    Each path is a sequence of folders and a file name without its extension.

    >>> subject_names([["oasis", "s1", "t1"], ["oasis", "s2", "t1"]])
    ['s1', 's2']
    >>> subject_names([["1000_T1"], ["1001_T1"]])
    ['1000', '1001']
    """
    paths = [[unicodedata.normalize("NFC", part) for part in path] for path in paths]
    stems = [path[-1] for path in paths]
    if len(paths) == 1:
        return stems
    differing = [column for column in _columns(paths) if len(set(column)) > 1]
    kept: list[list[str]] = []
    for column in differing or [stems]:
        # sub-01/anat/sub-01_T1w says the same thing twice.
        news = {_new_words(column, kept, row) for row in range(len(paths))}
        names_so_far = set(zip(*kept, strict=True))
        told_apart = len(names_so_far) == len(paths)
        if len(news) > 1 or not told_apart:
            kept.append(column)
    return ["_".join(filter(None, parts)) for parts in zip(*kept, strict=True)]
