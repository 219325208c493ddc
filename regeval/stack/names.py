"""Subjects' names: taking them from paths, and matching two sets of files by them."""

import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations, count, takewhile
from typing import Literal, TypeVar

import xarray as xr

from regeval.errors import InputError, listed, warn
from regeval.stack.skipped import leave_out
from regeval.stack.stacks import Named, Unnamed, numbered_names

K = TypeVar("K")
T = TypeVar("T")
Words = tuple[str, ...]
Entities = dict[str, Words]
Spare = Literal["warn", "ignore"]  # what is done about files that are left over

_WORD = re.compile(r"\d+|[^\W\d_]+")
_ENTITY = re.compile(r"(?:^|[^a-zA-Z])(sub|ses|run|task|acq|dir|echo|vol)-([a-zA-Z0-9]+)")
_SUBJECT_TAG = re.compile(
    r"(?<![a-zA-Z])(?:sub-([a-zA-Z]*\d+)|(?i:subject|subj|sub|patient|participant)[-_ ]?(\d+))"
)
_VISIT_WORDS = {"ses", "session", "visit", "run", "time", "tp", "frame", "phase", "scan"}


def grouped(pairs: Iterable[tuple[K, T]]) -> dict[K, list[T]]:
    """The values under each key, in their order."""
    groups: dict[K, list[T]] = {}
    for key, value in pairs:
        groups.setdefault(key, []).append(value)
    return groups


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


def _all_words(names: Sequence[str]) -> list[Words]:
    return [tuple(words_of(name)) for name in names]


def _share_a_spare_word(names: list[Words], end: int) -> bool:
    """Whether several names have the same word at one end, and none has only that word."""
    return len(names) > 1 and all(len(words) > 1 and words[end] == names[0][end] for words in names)


def _core_words(names: Sequence[str]) -> list[Words]:
    """The words of each name, less the leading and trailing ones that all names share."""
    cores = _all_words(names)
    while _share_a_spare_word(cores, 0):
        cores = [core[1:] for core in cores]
    while _share_a_spare_word(cores, -1):
        cores = [core[:-1] for core in cores]
    return cores


def _entities(name: str) -> Entities:
    """What a BIDS name says of the subject, the session and the run."""
    return {key: tuple(words_of(label)) for key, label in _ENTITY.findall(name)}


def _of_same_subject(
    names: Sequence[str], candidates: Sequence[str]
) -> Iterator[tuple[Entities, dict[int, Entities]]]:
    """Each name's entities, and those of its subject's candidates under their places."""
    by_subject: dict[object, dict[int, Entities]] = {}
    for index, entities in enumerate(map(_entities, candidates)):
        if "sub" in entities:
            by_subject.setdefault(entities["sub"], {})[index] = entities
    return ((ours, by_subject.get(ours.get("sub"), {})) for ours in map(_entities, names))


def _agree(ours: Entities, theirs: Entities) -> bool:
    return all(ours[key] == theirs[key] for key in ours.keys() & theirs.keys())


def _by_bids_entities(names: Sequence[str], candidates: Sequence[str]) -> list[int | None]:
    """The one candidate of the same subject that differs in no entity that both names have."""
    found = []
    for ours, theirs in _of_same_subject(names, candidates):
        fits = [index for index, other in theirs.items() if _agree(ours, other)]
        fits = [index for index in fits if theirs[index] == ours] or fits
        found.append(fits[0] if len(fits) == 1 else None)
    counts = Counter(found)
    return [index if counts[index] == 1 else None for index in found]


def anatomy_for_each(sources: Sequence[str], anatomies: Sequence[str]) -> list[int | None]:
    """For each BIDS file, its subject's among the `anatomies`: the one that has most of its other
    entities and differs in none, or else that subject's only one. Several may have the same.

    >>> anatomy_for_each(["sub-2_run-1", "sub-2_run-2", "sub-3"], ["sub-1_T1w", "sub-2_ses-1_T1w"])
    [1, 1, None]
    """
    found = []
    for ours, theirs in _of_same_subject(sources, anatomies):
        fits = [index for index, other in theirs.items() if _agree(ours, other)]
        counts = {index: len(ours.keys() & theirs[index].keys()) for index in fits}
        best = [index for index in fits if counts[index] == max(counts.values())] or list(theirs)
        found.append(best[0] if len(best) == 1 else None)
    return found


def _shared_start(lists: Sequence[Sequence[str]]) -> list[str]:
    columns = takewhile(lambda column: len(set(column)) == 1, zip(*lists, strict=False))
    return [column[0] for column in columns]


def _identity(names: Sequence[str]) -> set[str] | None:
    """What says whose they are, if these names differ only in their visits, as in ann_visit1."""
    words = _all_words(names)
    shared = _shared_start(words)
    if len(names) < 2 or len(shared) < 2 or shared[-1] not in _VISIT_WORDS:
        return None
    return {word for word in shared[:-1] if word.isdecimal()} or set(shared[:-1])


def _by_keys(ours: Sequence[object], theirs: Sequence[object]) -> list[int | None]:
    counts = Counter(ours) + Counter(theirs)
    index = {key: position for position, key in enumerate(theirs)}
    return [index.get(key) if counts[key] == 2 else None for key in ours]


def match_names(names: Sequence[str], candidates: Sequence[str]) -> list[int | None]:
    """For each name, the index of the candidate that means the same subject.

    >>> match_names(["img_01", "img_02", "img_03"], ["seg3", "seg1"])
    [1, None, 0]
    >>> match_names(["ann_visit1", "ann_visit2"], ["bo_visit1", "bo_visit2"])
    [None, None]
    """
    tries = [_by_keys(names, candidates), _by_keys(_all_words(names), _all_words(candidates))]
    ours, theirs = _identity(names), _identity(candidates)
    if ours is None or theirs is None or ours & theirs:
        tries.append(_by_keys(_core_words(names), _core_words(candidates)))
    if all(None in found for found in tries):
        tries.append(_by_bids_entities(names, candidates))
    return min(tries, key=lambda found: found.count(None))


def _sole_subject(sources: Sequence[str], start: int) -> set[str]:
    """The subjects that the paths name, from the character at `start`, if all name the same."""
    tags = [
        {(bids or number).lstrip("0") for bids, number in _SUBJECT_TAG.findall(source[start:])}
        for source in sources
    ]
    return tags[0] if all(tag == tags[0] for tag in tags) else set()


def _check_same_subject(sources: Sequence[str], others: Sequence[str], names_agree: bool) -> None:
    """A name leaves out what all its set shares, which may be the one subject of several scans."""
    folders = _shared_start([re.split(r"[/\\]", source)[:-1] for source in (*sources, *others)])
    start = sum(len(folder) + 1 for folder in folders)
    ours, theirs = _sole_subject(sources, start), _sole_subject(others, start)
    # ANTs may have written a stage number straight after the subject's.
    is_same = any(a.startswith(b) or b.startswith(a) for a in ours for b in theirs)
    if is_same or not ours or not theirs:
        return
    message = f"{sources[0]} and {others[0]} would pair, but their paths name different subjects"
    if not names_agree:
        raise InputError(f"{message}. If they belong together, list them in a table of files")
    warn(message)


def is_unnamed(names: Sequence[str], sources: Sequence[str]) -> bool:
    """Whether these are the numbered subjects of one array or one 4-D file."""
    if list(names) != numbered_names(len(names)):
        return False
    return all(
        source == f"subject {name}" or source.endswith(f"[{int(name)}]")
        for name, source in zip(names, sources, strict=True)
    )


def _pairs_by_order(*sides: tuple[Sequence[str], Sequence[str]]) -> bool:
    """An array does. But a stack that was made of one keeps its numbers through a selection."""
    if not any(is_unnamed(*side) for side in sides):
        return False
    (names, _), (other_names, _) = sides
    is_a_selection = set(names) <= set(other_names) and all(
        source == f"subject {name}" or is_unnamed(*side)
        for side in sides
        for name, source in zip(*side, strict=True)
    )
    is_plain = any(isinstance(sources[0], Unnamed) for _, sources in sides)
    return not is_a_selection or (is_plain and len(names) == len(other_names))


def warn_of_unused(sources: Sequence[str], what: str) -> None:
    warning = (
        f"{len(sources)} of the {what} match no subject and are left out: {listed(sources, 3)}"
    )
    leave_out(sources, "matches no subject", warning)


def matching_order(
    names: Sequence[str],
    sources: Sequence[str],
    other_names: Sequence[str],
    other_sources: Sequence[str],
    what: str,
    *,
    spare: Spare = "warn",
) -> list[int]:
    """Where each of `names` is among `other_names`; an error if one has no match."""
    if list(names) == list(other_names) or len(names) == len(other_names) == 1:
        _check_same_subject(sources, other_sources, names_agree=True)
        return list(range(len(names)))
    ours, theirs = (names, sources), (other_names, other_sources)
    if _pairs_by_order(ours, theirs):
        if len(names) != len(other_names):
            raise InputError(
                f"there are {len(other_names)} {what} for {len(names)} subjects. "
                "An array or a 4-D file has no names, so it pairs by order and the counts "
                "must agree" + ". For a movie, give --frames" * (len(names) == 1)
            )
        return list(range(len(names)))
    found = match_names(names, other_names)
    lonely = [source for source, index in zip(sources, found, strict=True) if index is None]
    if lonely:
        raise InputError(
            f"none of the {what} matches {listed(lonely, 3)}. Files pair by subject name, "
            f"and the {what} are named {listed(other_names)}"
        )
    _check_same_subject(sources, other_sources, names_agree=set(names) <= set(other_names))
    unused = [other_sources[index] for index in sorted(set(range(len(other_names))) - set(found))]
    if spare == "warn":
        warn_of_unused(unused, what)
    return [index for index in found if index is not None]


def _only_one_named_in(words: Words, cores: dict[Words, list[int]]) -> int | None:
    parts = {words[start:stop] for start, stop in combinations(range(len(words) + 1), 2)}
    found = [place for part in parts for place in cores.get(part, ())]
    return found[0] if len(found) == 1 else None


def places_among(few: Named, everyone: Named, what: str) -> list[int]:
    """Where each of a `few` subjects is among `everyone`; an error if one is not.

    A few names can share words that tell the subjects apart, so none of theirs is dropped.

    >>> names = ["well_1_T1", "well_2_T1", "ill_1_T1", "ill_2_T1"]
    >>> places_among(Named(["ill_2_seg", "ill_1_seg"], ["a", "b"]), Named(names, names), "labels")
    [3, 2]
    """
    names, sources = few
    subjects = everyone.names
    if set(names) <= set(subjects):
        by_name = grouped(zip(subjects, count()))
        return [by_name[name][0] for name in names]
    whole = grouped(zip(_all_words(subjects), count()))
    cores = grouped(zip(_core_words(subjects), count()))
    places = [
        whole[words][0] if len(whole.get(words, ())) == 1 else _only_one_named_in(words, cores)
        for words in _all_words(names)
    ]
    n_claims = Counter(places)
    are_numbers = all(name.isdecimal() for name in names)
    if is_unnamed(*everyone) and not are_numbers:
        raise InputError(
            f"the {what} are named {listed(names, 3)}, but an array or a 4-D file has no names: "
            f"its subjects are {listed(subjects, 3)}"
        )
    for source, place in zip(sources, places, strict=True):
        if place is None or n_claims[place] > 1:
            raise InputError(
                f"cannot tell whose {what} are in {source}. Files pair by subject name, and the "
                f"subjects are named {listed(subjects)}"
            )
    return [place for place in places if place is not None]


def paired_with(other: xr.DataArray, stack: xr.DataArray, what: str) -> xr.DataArray:
    """`other`, with the subjects of `stack`, in its order and under its names."""
    order = matching_order(*Named.of(stack), *Named.of(other), what)
    if order != list(range(other.sizes["subject"])):
        other = other.isel(subject=order)
    return other.assign_coords(subject=stack["subject"].to_numpy())


def name_key(name: str) -> str:
    """What two spellings of a structure's name share.

    >>> name_key("Parotid_L") == name_key(" parotid l")
    True
    """
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())
