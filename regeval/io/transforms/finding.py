"""From a folder, a pattern or a table to one transform a subject."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

from regeval.errors import InputError, listed, warn
from regeval.io.dicom.files import is_dicom
from regeval.io.formats.reading import read_header
from regeval.io.header import A_FIELD
from regeval.io.images import names_for, volume_names
from regeval.io.paths import FileColumn, Source, extension_of, find_files, stem_of, table_of
from regeval.io.tool_folders import of_one_kind, without_running_numbers
from regeval.io.transforms import ants
from regeval.io.transforms.ants import Listing, Stages
from regeval.io.transforms.dense import FSL, ITK_FAMILY, OF_ARRAYS, other_than_a_warp, vector_layout
from regeval.io.transforms.itk_files import initial_files, is_elastix, is_itk_transform
from regeval.io.transforms.matrices import TransformReader, plain_matrix, series_in
from regeval.io.transforms.reading import (
    AFFINE_EXTENSIONS,
    COMPOSITE_EXTENSIONS,
    FIELD_EXTENSIONS,
    TRANSFORM_EXTENSIONS,
    compose_transforms,
    inverse_of,
    read_transform,
)
from regeval.io.transforms.steps import Transform, product
from regeval.stack.names import matching_order, words_of
from regeval.stack.skipped import leave_out

INVERSE_PREFIX = "inverse:"  # of a file in a table's cell
_INVERSE = re.compile(
    r"Inverse(?=Warp|Composite)|(?<=_WARP)INV|^i(?=y_)|_from-[^_]+_to-T[12]w_"
    r"|(?i:(?<![a-z])inv(erse)?(?![a-z])|(?<![a-z])inv(?=warp))"
)
_OF_THE_TEMPLATE = re.compile(r"template\d*(warp|0?GenericAffine|Affine)$")
_ELASTIX_STAGE = re.compile(r"(.*TransformParameters)\.(\d+)")

Listings = Callable[[Path], Listing]


def _fields_among(paths: list[Path], convention: str) -> list[Path]:
    """Tools leave images, control points and velocities beside their dense fields."""
    images = set()
    not_dense = set()
    for path in paths:
        with suppress(InputError):  # a file that cannot be read may be a dense field
            header = read_header(path, A_FIELD)
            is_a_matrix = header.shape in ((3, 3), (2, 3))
            if not (is_a_matrix or len(header.shape) > 4 or vector_layout(header, convention)):
                images.add(path)
            elif other_than_a_warp(header):
                not_dense.add(path)
    fields = [path for path in paths if path not in images]
    return [path for path in fields if path not in not_dense] or fields


def _is_a_matrix(path: Path) -> bool:
    if not extension_of(path, AFFINE_EXTENSIONS) or not path.is_file():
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
    warps = list(filter(ants.is_warp, images))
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


def _with_earlier_stages(paths: list[Path], listing: Listings) -> list[Stages]:
    found = []
    for path in paths:
        stages = ants.stages_of(path, listing(path.parent))
        sswarper = path.with_name(stem_of(path).removesuffix("_WARP") + ".aff12.1D")
        if stages:
            found.append(stages)
        elif path.name.startswith("anatQQ.") and path != sswarper and sswarper.is_file():
            found.append(Stages(stem_of(path), (sswarper, path)))
        else:
            found.append(Stages(stem_of(path), (path,)))
    earlier = {file for one in found for file in one.files[:-1]}
    return [one for one in found if one.files[-1] not in earlier]


def _names(found: Sequence[Stages], listing: Listings) -> list[str]:
    """Without the endings and running numbers that ANTs adds to a prefix."""
    paths = [one.files[-1] for one in found]
    is_bare = [one.prefix == stem_of(path) for one, path in zip(found, paths, strict=True)]
    endings = {re.sub(r"^.*?(\d?(Inverse)?Warp)$", r"\1", stem_of(path)) for path in paths}
    stems = [one.prefix for one in found]
    if len(endings) == 1 and re.fullmatch(r"[01](Inverse)?Warp", ending := endings.pop()):
        stems = [
            s.removesuffix(ending) if bare else s for s, bare in zip(stems, is_bare, strict=True)
        ]
    elif all(is_bare):
        return names_for(paths)
    is_from_template = any("template0" in name for name in listing(paths[0].parent).names)
    stems = without_running_numbers(stems, is_from_template)
    return names_for(paths, [stem or "warp" for stem in stems])


def _with_given_affines(
    found: dict[str, Stages], affines: dict[str, Stages], convention: str
) -> dict[str, Stages]:
    if convention in OF_ARRAYS:
        raise InputError(f"separate affines do not belong to the {convention} convention")

    def sides(these: dict[str, Stages]) -> tuple[list[str], list[str]]:
        return list(these), [str(one.files[-1]) for one in these.values()]

    matrices = list(affines.values())
    order = matching_order(*sides(found), *sides(affines), "affines")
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


def _is_a_chain(cell: str) -> bool:
    return ";" in cell or cell.startswith(INVERSE_PREFIX)


def _by_name(
    source: Source, extensions: Sequence[str], convention: str, listing: Listings, inverses: bool
) -> tuple[dict[str, Stages], list[Path]]:
    """Each subject's files, and the other files that the source holds."""
    if column := table_of(source, "transforms"):
        paths = {
            name: column.path(cell) for name, cell in column.cells.items() if not _is_a_chain(cell)
        }
        return {name: _with_earlier_stages([path], listing)[0] for name, path in paths.items()}, []
    every = find_files(source, extensions, "transforms")
    chosen = _of_one_direction(_most_complete_transforms(every, convention), inverses)
    if all("_xfm." in path.name for path in chosen):
        chosen = of_one_kind(chosen, Path(os.path.commonpath(chosen)))
    found = _with_earlier_stages(chosen, listing)
    taken = {file for one in found for file in one.files}
    leave_out((path for path in every if path not in taken), "not part of the fullest transforms")
    return dict(zip(_names(found, listing), found, strict=True)), every


def _readers(
    found: dict[str, Stages], convention: str, affines: Source | None, listing: Listings
) -> dict[str, TransformReader]:
    some_have_stages = any(len(one.files) > 1 for one in found.values())
    n_in_folder = Counter(one.files[-1].parent for one in found.values())

    def read(name: str) -> Transform:
        files = found[name].files
        if affines is None:
            files = tuple(file for file in files if extension_of(file, FIELD_EXTENSIONS)) or files
        elif some_have_stages and len(files) == 1 and ants.is_warp(files[0]):
            raise InputError(
                f"{files[0]} has no 0GenericAffine.mat beside it, though other warps do"
            )
        transform = ants.read_stages(files, convention)
        meaning = transform.reading.get("meaning")
        is_complete = len(files) > 1 or not meaning or meaning.positions or convention in OF_ARRAYS
        if affines is None or is_complete:
            return transform
        folder = files[0].parent
        matrix = _adjacent_affine(name, listing(folder), is_alone=n_in_folder[folder] == 1)
        return _with_unapplied_affine(transform, matrix, convention) if matrix else transform

    return {name: partial(read, name) for name in found}


def _by_volume(
    readers: Mapping[str, TransformReader], found: dict[str, Stages], convention: str
) -> dict[str, TransformReader]:
    """With each series of transforms under the names that its volumes have."""
    by_name: dict[str, TransformReader] = {}
    for name, read in readers.items():
        files = found[name].files if name in found else ()
        volumes = series_in(files[0], convention) if len(files) == 1 else []
        names = volume_names(len(volumes), name if len(readers) > 1 else "")
        by_name |= dict(zip(names, volumes, strict=True)) or {name: read}
    return by_name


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
        given, _ = _by_name(affines, (*AFFINE_EXTENSIONS, ".h5"), convention, listing, False)
        found = _with_given_affines(found, given, convention)
    readers = _readers(found, convention, affines, listing)
    if column := table_of(source, "transforms"):
        readers = {
            name: readers.get(name) or partial(_from_cell, cell, column, convention)
            for name, cell in column.cells.items()
        }
    return _by_volume(readers, found, convention)
