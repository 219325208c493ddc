"""Subject names from paths, and pairing two sets of files by name."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

import xarray as xr

from regeval.core.stacks import numbered_names, sources_of, subjects_of
from regeval.errors import InputError, listed, warn

_WORD = re.compile(r"\d+|[^\W\d_]+")


def natural_key(text: str) -> list[tuple[int, str]]:
    """Sort key that puts s2 before s10."""
    parts = re.split(r"(\d+)", text)
    return [(int(part), part) if part.isdecimal() else (-1, part) for part in parts]


def _words(name: str) -> list[str]:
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
    said = {word for other in earlier for word in _words(other[row])}
    return tuple(word for word in _words(column[row]) if word not in said)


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


def _all_words(names: Sequence[str]) -> list[tuple[str, ...]]:
    return [tuple(_words(name)) for name in names]


def _share_a_spare_word(names: list[tuple[str, ...]], end: int) -> bool:
    """Whether several names have the same word at one end, and none has only that word."""
    return len(names) > 1 and all(len(words) > 1 and words[end] == names[0][end] for words in names)


def _core_words(names: Sequence[str]) -> list[tuple[str, ...]]:
    """The words of each name, less the leading and trailing ones that all names share."""
    cores = _all_words(names)
    while _share_a_spare_word(cores, 0):
        cores = [core[1:] for core in cores]
    while _share_a_spare_word(cores, -1):
        cores = [core[:-1] for core in cores]
    return cores


def partners(names: Sequence[str], candidates: Sequence[str]) -> list[int | None]:
    """For each name, the index of the candidate that means the same subject.

    >>> partners(["img_01", "img_02", "img_03"], ["seg3", "seg1"])
    [1, None, 0]
    """
    best: list[int | None] = [None] * len(names)
    for keys_of in (list, _all_words, _core_words):
        ours = keys_of(names)
        theirs = keys_of(candidates)
        counts = Counter(ours) + Counter(theirs)
        index = {key: position for position, key in enumerate(theirs)}
        found = [index.get(key) if counts[key] == 2 else None for key in ours]
        if found.count(None) < best.count(None):
            best = found
    return best


def is_nameless(names: Sequence[str], sources: Sequence[str]) -> bool:
    """Whether these are the numbered subjects of one array or one 4-D file."""
    if list(names) != numbered_names(len(names)):
        return False
    return all(
        source == f"subject {name}" or source.endswith(f"[{int(name)}]")
        for name, source in zip(names, sources, strict=True)
    )


def partner_order(
    names: Sequence[str],
    sources: Sequence[str],
    other_names: Sequence[str],
    other_sources: Sequence[str],
    what: str,
    *,
    allow_spare: bool = True,
) -> list[int]:
    """Where each of `names` is among `other_names`; an error if one has no partner."""
    if list(names) == list(other_names) or len(names) == len(other_names) == 1:
        return list(range(len(names)))
    nameless = is_nameless(names, sources) or is_nameless(other_names, other_sources)
    if nameless and not set(names) <= set(other_names):
        if len(names) != len(other_names):
            raise InputError(
                f"there are {len(other_names)} {what} for {len(names)} subjects. "
                "An array or a 4-D file has no names, so it pairs by order and the counts "
                "must agree"
            )
        return list(range(len(names)))
    found = partners(names, other_names)
    lonely = [source for source, index in zip(sources, found, strict=True) if index is None]
    if lonely:
        raise InputError(
            f"no partner among the {what} for {listed(lonely, 3)}. Files pair by subject name, "
            f"and the {what} are named {listed(other_names)}"
        )
    spare = [source for index, source in enumerate(other_sources) if index not in found]
    if spare and not allow_spare:
        raise InputError(f"the {what} hold subjects that the others lack: {listed(spare, 3)}")
    if spare:
        warn(f"{len(spare)} of the {what} have no partner and are left out: {listed(spare, 3)}")
    return [index for index in found if index is not None]


def _holds(words: tuple[str, ...], part: tuple[str, ...]) -> bool:
    return any(words[start : start + len(part)] == part for start in range(len(words)))


def _only_one_named_in(name: str, cores: list[tuple[str, ...]]) -> int | None:
    words = tuple(_words(name))
    found = [index for index, core in enumerate(cores) if core and _holds(words, core)]
    return found[0] if len(found) == 1 else None


def places_among(
    names: Sequence[str],
    sources: Sequence[str],
    subjects: Sequence[str],
    subject_sources: Sequence[str],
    what: str,
) -> list[int]:
    """Where each of a few `names` is among all the `subjects`; an error if one is not.

    A few names can share words that tell the subjects apart, so none of theirs is dropped.

    >>> everyone = ["well_1_T1", "well_2_T1", "ill_1_T1", "ill_2_T1"]
    >>> places_among(["ill_2_seg", "ill_1_seg"], ["a", "b"], everyone, everyone, "labels")
    [3, 2]
    """
    if set(names) <= set(subjects):
        return [subjects.index(name) for name in names]
    whole = _all_words(subjects)
    cores = _core_words(subjects)
    places = [
        whole.index(words) if whole.count(words) == 1 else _only_one_named_in(name, cores)
        for name, words in zip(names, _all_words(names), strict=True)
    ]
    are_numbers = all(name.isdecimal() for name in names)
    if is_nameless(subjects, subject_sources) and not are_numbers:
        raise InputError(
            f"the {what} are named {listed(names, 3)}, but an array or a 4-D file has no names: "
            f"its subjects are {listed(subjects, 3)}"
        )
    for source, place in zip(sources, places, strict=True):
        if place is None or places.count(place) > 1:
            raise InputError(
                f"cannot tell whose {what} are in {source}. Files pair by subject name, and the "
                f"subjects are named {listed(subjects)}"
            )
    return [place for place in places if place is not None]


def paired_with(
    other: xr.DataArray, stack: xr.DataArray, what: str, *, allow_spare: bool = True
) -> xr.DataArray:
    """`other`, with the subjects of `stack`, in its order and under its names."""
    order = partner_order(
        subjects_of(stack),
        sources_of(stack),
        subjects_of(other),
        sources_of(other),
        what,
        allow_spare=allow_spare,
    )
    if order != list(range(other.sizes["subject"])):
        other = other.isel(subject=order)
    return other.assign_coords(subject=stack["subject"].to_numpy())
