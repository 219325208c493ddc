"""From a folder, a pattern or a table to one transform a subject, which may be in several files."""

import os
import re
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property, partial
from pathlib import Path
from string import digits
from typing import NamedTuple

from regeval.errors import InputError, listed, warn
from regeval.io.dicom.files import is_dicom
from regeval.io.formats.reading import read_header
from regeval.io.header import A_FIELD
from regeval.io.images import names_for, volume_names
from regeval.io.paths import FileColumn, Source, extension_of, find_files, stem_of, table_of
from regeval.io.tool_folders import of_one_kind, without_running_numbers
from regeval.io.transforms.dense import FSL, OF_ARRAYS, vector_layout
from regeval.io.transforms.itk_files import initial_files, is_elastix, is_itk_transform
from regeval.io.transforms.matrices import SHAPES, TransformReader, plain_matrix
from regeval.io.transforms.reading import (
    AFFINE_EXTENSIONS,
    COMPOSITE_EXTENSIONS,
    FIELD_EXTENSIONS,
    TRANSFORM_EXTENSIONS,
    format_of,
    read_transform,
    series_in,
)
from regeval.io.transforms.steps import Transform, compose_transforms, inverse_of, product
from regeval.stack.names import grouped, matching_order, words_of
from regeval.stack.skipped import leave_out
from regeval.warps.spaces import ITK_FAMILY

INVERSE_PREFIX = "inverse:"  # of a file in a table's cell
_INVERSE = re.compile(
    r"Inverse(?=Warp|Composite)|(?<=_WARP)INV|^i(?=y_)|_from-[^_]+_to-T[12]w_"
    r"|(?i:(?<![a-z])inv(erse)?(?![a-z])|(?<![a-z])inv(?=warp))"
)
_OF_THE_TEMPLATE = re.compile(r"template\d*(warp|0?GenericAffine|Affine)$")
_ANTS_LINEAR = "GenericAffine|Affine|Rigid|Similarity|Translation|DerivedInitialMovingTranslation"
_ANTS_STAGE = re.compile(rf"(.*)(\d)((?:Inverse)?Warp|{_ANTS_LINEAR})")
_ANTS_WARP = re.compile(r"(.*?)(Inverse)?Warp")
_UNNUMBERED_AFFINES = ("Affine.txt", "Affine.mat", "GenericAffine.mat")
_ELASTIX_STAGE = re.compile(r"(.*TransformParameters)\.(\d+)")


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
        """The files whose endings are those of affines."""
        paths = (self._folder / name for name in self.names)
        return [path for path in paths if extension_of(path, AFFINE_EXTENSIONS)]

    @cached_property
    def affines_by_word(self) -> dict[str, list[Path]]:
        by_word = defaultdict(list)
        for path in self.affines:
            for word in set(words_of(path.name)):
                by_word[word].append(path)
        return dict(by_word)


Listings = Callable[[Path], Listing]


class Stages(NamedTuple):
    """The files of one transform from the first stage to the last, and how their names start."""

    prefix: str
    files: tuple[Path, ...]


def _is_warp(path: Path) -> bool:
    return bool(extension_of(path, FIELD_EXTENSIONS) and _ANTS_WARP.fullmatch(stem_of(path)))


def _is_inverse_warp(path: Path) -> bool:
    return stem_of(path).endswith("InverseWarp")


def _opposite_warp(warp: Path) -> Path:
    ours, theirs = ("InverseWarp", "Warp") if _is_inverse_warp(warp) else ("Warp", "InverseWarp")
    return warp.with_name(theirs.join(warp.name.rsplit(ours, 1)))


def _numbered_beside(path: Path, prefix: str, beside: Listing) -> dict[int, list[Path]]:
    """By stage number: the linear files, and the warps that run as `path` does."""
    stages: dict[int, list[Path]] = {}
    for other in beside.starting_with(*(prefix + digit for digit in digits)):
        match = _ANTS_STAGE.fullmatch(stem_of(other))
        if not match or match[1] != prefix:
            continue
        is_like = _is_inverse_warp(other) == _is_inverse_warp(path)
        is_like &= other.name.removeprefix(stem_of(other)) == path.name.removeprefix(stem_of(path))
        if is_like if _is_warp(other) else other.suffix in (".mat", ".txt"):
            stages.setdefault(int(match[2]), []).append(other)
    return stages


def ants_stages(path: Path, beside: Listing) -> Stages | None:
    """The stages that end with this file, if its name and the files `beside` it are ANTs'.

    A digit before `Warp` may be a stage or the end of a name; only a stage 0 tells which.
    """
    stem = stem_of(path)
    if _is_warp(path):
        prefix = stem.removesuffix("Warp").removesuffix("Inverse")
        for ending in _UNNUMBERED_AFFINES:
            if prefix + ending in beside:
                return Stages(prefix, (path.with_name(prefix + ending), path))
    match = _ANTS_STAGE.fullmatch(stem)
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


def _read_stages(files: Sequence[Path], convention: str) -> Transform:
    """A point meets the last stage first. An inverse warp comes after the affines' inverses."""
    parts = [read_transform(file, convention) for file in files]
    if _is_inverse_warp(files[-1]):
        undone = [inverse_of(part) if part.is_affine else part for part in parts]
        chain = compose_transforms(undone)
        transform = replace(chain, files=tuple(reversed(files)), is_turned_round=False)
    else:
        transform = compose_transforms(parts[::-1])
    other_way = [_opposite_warp(file) if _is_warp(file) else file for file in files]
    if other_way == list(files) or not all(file.exists() for file in other_way):
        return transform
    return replace(transform, backward=lambda: _read_stages(other_way, convention))


def _fields_among(paths: list[Path], convention: str) -> list[Path]:
    """Tools leave images, control points and velocities beside their dense fields."""
    images = set()
    not_dense = set()
    for path in paths:
        with suppress(InputError):  # a file that cannot be read may be a dense field
            header = read_header(path, A_FIELD)
            is_a_matrix = header.shape[-2:] in SHAPES and len(header.shape) < 4
            if not (is_a_matrix or len(header.shape) > 4 or vector_layout(header, convention)):
                images.add(path)
            elif not format_of(path).reader:
                not_dense.add(path)
    fields = [path for path in paths if path not in images]
    return [path for path in fields if path not in not_dense] or fields


def _is_a_matrix(path: Path) -> bool:
    if not extension_of(path, AFFINE_EXTENSIONS) or not path.is_file():
        return False
    if not format_of(path).reader:
        return False
    return path.suffix.lower() == ".lta" or is_itk_transform(path) or plain_matrix(path) is not None


def _last_elastix_stages(paths: list[Path]) -> list[Path]:
    last = {}
    for path in paths:  # in natural order
        stage = _ELASTIX_STAGE.fullmatch(stem_of(path))
        may_be_one = path.suffix == ".txt" and ".R" not in path.name
        if stage or (may_be_one and path.is_file() and is_elastix(path)):
            last[path.with_name(stage[1]) if stage else path] = path
    earlier = {file.resolve() for path in last.values() for file in initial_files(path)}
    return [path for path in last.values() if path.resolve() not in earlier] or list(last.values())


def _most_complete_transforms(found: list[Path], convention: str) -> list[Path]:
    """The fields among the files; or else the composites, elastix's files or the affines."""
    found = [path for path in found if not _OF_THE_TEMPLATE.search(stem_of(path))] or found
    if len(found) == 1:
        return found
    images = [path for path in found if extension_of(path, FIELD_EXTENSIONS)]
    warps = list(filter(_is_warp, images))
    if numbered := [path for path in warps if re.search(r"\d(Inverse)?Warp$", stem_of(path))]:
        return numbered
    return (
        _fields_among(images, convention)
        or list(filter(is_dicom, found))
        or [path for path in found if extension_of(path, COMPOSITE_EXTENSIONS)]
        or _last_elastix_stages(found)
        or [path for path in found if series_in(path, convention) or _is_a_matrix(path)]
        or found
    )


def _of_one_direction(paths: list[Path], wants_inverses: bool) -> list[Path]:
    inverses = [path for path in paths if _INVERSE.search(path.name)]
    forward = [path for path in paths if not _INVERSE.search(path.name)]
    if not (inverses and forward):
        return paths
    if wants_inverses:
        return inverses

    def whose(path: Path) -> tuple[Path | str, ...]:
        without = _INVERSE.sub("_", re.sub(r"_from-.*", "", stem_of(path)))
        return path.parent, *words_of(re.sub(r"(?i)(?<![a-z])(fwd|forward)", "", without))

    with_forward = set(map(whose, forward))
    strays = [path for path in inverses if whose(path) not in with_forward]
    warning = f"inverses by name among forward transforms, and left out: {listed(strays, 3)}"
    leave_out(strays if len(inverses) != len(forward) else (), "an inverse, by its name", warning)
    leave_out(inverses, "an inverse, by its name")
    return forward


def _with_earlier_stages(path: Path, listing: Listings) -> Stages:
    if stages := ants_stages(path, listing(path.parent)):
        return stages
    sswarper = path.with_name(stem_of(path).removesuffix("_WARP") + ".aff12.1D")
    has_affine = path.name.startswith("anatQQ.") and path != sswarper and sswarper.is_file()
    return Stages(stem_of(path), (sswarper, path) if has_affine else (path,))


def _names(found: Sequence[Stages], listing: Listings) -> list[str]:
    """Without the endings and running numbers that ANTs adds to a prefix."""
    paths = [one.files[-1] for one in found]
    endings = {re.sub(r"^.*?(\d?(Inverse)?Warp)$", r"\1", stem_of(path)) for path in paths}
    stems = [one.prefix for one in found]
    if len(endings) == 1 and re.fullmatch(r"[01](Inverse)?Warp", ending := endings.pop()):
        pairs = zip(stems, map(stem_of, paths), strict=True)
        stems = [stem.removesuffix(ending) if stem == whole else stem for stem, whole in pairs]
    elif stems == list(map(stem_of, paths)):
        return names_for(paths)
    is_from_template = any("template0" in name for name in listing(paths[0].parent).names)
    stems = without_running_numbers(stems, is_from_template)
    return names_for(paths, [stem or "warp" for stem in stems])


def _with_given_affines(
    found: dict[str, Stages], affines: dict[str, Stages], convention: str
) -> dict[str, Stages]:
    if convention in OF_ARRAYS:
        raise InputError(f"separate affines do not belong to the {convention} convention")
    matrices = list(affines.values())
    sources = [str(one.files[-1]) for one in found.values()]
    affine_sources = [str(one.files[-1]) for one in matrices]
    order = matching_order(list(found), sources, list(affines), affine_sources, "affines")
    return {
        name: one._replace(files=(*matrices[index].files, one.files[-1]))
        for (name, one), index in zip(found.items(), order, strict=True)
    }


def _adjacent_affine(name: str, beside: Listing, is_alone: bool) -> Path | None:
    """An affine that seems to be this subject's, by its name or by their folder."""
    words = words_of(name)
    candidates: Iterable[Path] = beside.affines
    if words and not is_alone:
        key = next(filter(str.isdecimal, words), words[0])
        with_key = beside.affines_by_word.get(key, ())
        candidates = (one for one in with_key if key in words_of(one.name)[: len(words) + 1])
    for other in candidates:
        is_included = "_Allin" in other.name  # 3dQwarp -allineate has put it into the warp
        if not is_included and not _INVERSE.search(other.name) and _is_a_matrix(other):
            return other
    return None


def _with_unapplied_affine(transform: Transform, matrix: Path, convention: str) -> Transform:
    # FNIRT's field usually includes the FLIRT matrix beside it, so only the images can tell.
    if convention not in FSL:
        warn(
            f"{matrix} lies beside {transform.files[0].name} and is not applied. If the field "
            "leaves that affine out, give it as the affine; if not, give the affines as none"
        )
    try:
        beside = read_transform(matrix, convention)
    except InputError:
        return transform
    return replace(transform, reading=transform.reading | {"beside": product(beside.steps)})


def _from_cell(cell: str, column: FileColumn, convention: str) -> Transform:
    parts = []
    for text in filter(None, map(str.strip, cell.split(";"))):
        part = read_transform(column.path(text.removeprefix(INVERSE_PREFIX)), convention)
        parts.append(inverse_of(part) if text.startswith(INVERSE_PREFIX) else part)
    return compose_transforms(parts)


def _warn_of_unread(paths: list[Path]) -> None:
    """Beside affines, a file that is not read may well be the registration's result."""
    for found, some in grouped((format_of(path), path) for path in paths).items():
        if not found.reader:
            warning = f"{listed(some, 3)} may be the result, but is left out: it {found.refusal}"
            leave_out(some, f"holds {found.name}", warning)


def _by_name(
    source: Source, extensions: Sequence[str], convention: str, listing: Listings, inverses: bool
) -> tuple[dict[str, Stages], list[Path]]:
    """Each subject's files, and the other files that the source holds."""
    if column := table_of(source, "transforms"):
        return {
            name: _with_earlier_stages(column.path(cell), listing)
            for name, cell in column.cells.items()
            if ";" not in cell and not cell.startswith(INVERSE_PREFIX)  # those are for `_from_cell`
        }, []
    every = find_files(source, extensions, "transforms")
    chosen = _of_one_direction(_most_complete_transforms(every, convention), inverses)
    if all("_xfm." in path.name for path in chosen):
        chosen = of_one_kind(chosen, Path(os.path.commonpath(chosen)))
    found = [_with_earlier_stages(path, listing) for path in chosen]
    earlier = {file for one in found for file in one.files[:-1]}
    found = [one for one in found if one.files[-1] not in earlier]
    taken = {file for one in found for file in one.files}
    if not any(extension_of(file, (*FIELD_EXTENSIONS, *COMPOSITE_EXTENSIONS)) for file in taken):
        _warn_of_unread([path for path in every if path not in taken and path.is_file()])
    leave_out((path for path in every if path not in taken), "not part of the fullest transforms")
    return dict(zip(_names(found, listing), found, strict=True)), every


def _reader_by_name(
    found: dict[str, Stages], convention: str, affines: Source | None, listing: Listings
) -> Callable[[str], Transform]:
    some_have_stages = any(len(one.files) > 1 for one in found.values())
    n_in_folder = Counter(one.files[-1].parent for one in found.values())

    def read(name: str) -> Transform:
        files = found[name].files
        if affines is None:
            files = tuple(file for file in files if extension_of(file, FIELD_EXTENSIONS)) or files
        elif some_have_stages and len(files) == 1 and _is_warp(files[0]):
            raise InputError(
                f"{files[0]} has no 0GenericAffine.mat beside it, though other warps do"
            )
        transform = _read_stages(files, convention)
        meaning = transform.reading.get("meaning")
        is_complete = len(files) > 1 or not meaning or meaning.positions or convention in OF_ARRAYS
        if affines is None or is_complete:
            return transform
        folder = files[0].parent
        matrix = _adjacent_affine(name, listing(folder), is_alone=n_in_folder[folder] == 1)
        return _with_unapplied_affine(transform, matrix, convention) if matrix else transform

    return read


def transform_readers(
    source: Source, convention: str, affines: Source | None, *, wants_inverses: bool = False
) -> dict[str, TransformReader]:
    """For each subject, what reads the headers of its transform.

    Where the source holds both directions, the forward one is taken unless it `wants_inverses`.
    """
    listing = cache(Listing)
    found, every = _by_name(source, TRANSFORM_EXTENSIONS, convention, listing, wants_inverses)
    are_lone_fields = all(
        len(one.files) == 1 and extension_of(one.files[0], FIELD_EXTENSIONS)
        for one in found.values()
    )
    matrices = [path for path in every if path.suffix in (".mat", ".tfm") and path.is_file()]
    if affines == "auto" and convention in ITK_FAMILY and are_lone_fields:
        affines = [path for path in matrices if is_itk_transform(path)] or "auto"
    if affines is not None and affines != "auto":
        given, _ = _by_name(
            affines, (*AFFINE_EXTENSIONS, ".h5", ".npy"), convention, listing, False
        )
        found = _with_given_affines(found, given, convention)
    read = _reader_by_name(found, convention, affines, listing)
    column = table_of(source, "transforms")
    names = list(column.cells if column else found)
    readers: dict[str, TransformReader] = {}
    for name in names:
        if column and name not in found:
            readers[name] = partial(_from_cell, column.cells[name], column, convention)
            continue
        first, *later = found[name].files
        # A series of transforms takes the names that its volumes have.
        volumes = [] if later else series_in(first, convention)
        keys = volume_names(len(volumes), name if len(names) > 1 else "")
        readers |= dict(zip(keys, volumes, strict=True)) or {name: partial(read, name)}
    return readers
