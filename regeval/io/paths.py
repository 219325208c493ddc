"""Where the bundled files lie, and which files a path, folder, pattern or table stands for."""

import csv
import glob
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import dropwhile, islice
from pathlib import Path
from typing import NamedTuple

from regeval.errors import MOST_CASES, InputError, check_at_most, listed
from regeval.io.dicom.files import (
    dicom_among,
    entry_of,
    in_order_of_time,
    is_dicom,
    stands_for_a_series,
)
from regeval.io.text import read_text
from regeval.io.tool_folders import (
    bids_folders,
    chosen_from_bids,
    conversion_advice,
    is_of_an_image,
    mcflirt_matrices,
    name_subjects_without,
    without_by_products,
    without_inverse_images,
)
from regeval.stack.inputs import PathLike, Role
from regeval.stack.names import natural_key
from regeval.stack.skipped import leave_out

_PACKAGE = Path(__file__).parents[1]
ROOT = _PACKAGE / "_compendium" if (_PACKAGE / "_compendium").is_dir() else _PACKAGE.parent

DATA = ROOT / "data"
NOTEBOOKS = ROOT / "notebooks"
PROFILES = ROOT / "papermill_runs" / "profiles"

Source = PathLike | Iterable[PathLike]

EXTENSIONS = (
    *(".nii.gz", ".nii", ".hdr.gz", ".hdr", ".img.gz", ".img", ".mgh.gz", ".mgh", ".mgz"),
    *(".nrrd", ".nhdr", ".mha", ".mhd", ".png", ".tiff", ".tif", ".jpeg", ".jpg", ".npy"),
)
_PICTURES = (".png", ".tiff", ".tif", ".jpeg", ".jpg")
_VOXEL_FILES = (".raw", ".zraw", ".img", ".img.gz")
_COMPANIONS = (".raw", ".zraw", ".mat", ".json")
MOST_LOOKED_AT = 5000  # files, for a hint when a folder holds no image
FILES_A_TRANSFORM = 5  # as ANTs leaves for one subject
NOT_READ = "not of a format that is read here"

_TABLE_AND_COLUMN = re.compile(r"(.+\.(?:csv|tsv))(?::(.+))?", re.IGNORECASE | re.DOTALL)
_SUBJECT_COLUMNS = ("subject", "participant_id", "subject_id", "name", "id")
_FILE_COLUMNS = {  # that a table of files has, by the role of the files
    "registered": ("image", "images", "file", "path"),
    "originals": ("image", "images", "file", "path"),
    "registered labels": ("labels", "label", "seg"),
    "original labels": ("labels", "label", "seg"),
    "transforms": ("fields", "field", "transform", "warp"),
}


class FileColumn(NamedTuple):
    """Each subject's cell. Paths in the cells are taken from the table's own folder."""

    table: Path
    cells: dict[str, str]

    def path(self, text: str) -> Path:
        name = text.strip()
        # The second spelling is for a table that was written on Windows.
        for spelling in (os.path.expanduser(name), name.replace("\\", "/")):
            if os.path.exists(self.table.parent / spelling):
                return self.table.parent / spelling
        raise InputError(f"{self.table}: it names {name}, which is not there")


def _rows_from_the_header(lines: list[str], delimiter: str) -> list[list[str]]:
    rows = ([cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter))
    below = dropwhile(lambda row: set(map(str.casefold, row)).isdisjoint(_SUBJECT_COLUMNS), rows)
    return list(filter(any, below))


def _rows(table: Path) -> list[list[str]]:
    lines = [line for line in read_text(table).splitlines() if not re.match(r"#\s|sep=", line)]
    try:
        splits = [_rows_from_the_header(lines, delimiter) for delimiter in ",\t;"]
    except csv.Error as error:
        raise InputError(f"{table}: not a table ({error})") from None
    rows = max(splits, key=lambda rows: len(rows[0]) if rows else 0)
    if len(rows) < 2:
        raise InputError(f"{table}: a table of files needs a column named subject, and rows below")
    return rows


def table_of(source: object, role: Role | None) -> FileColumn | None:
    """What `TABLE:COLUMN` stands for, or `TABLE` alone if it has a usual column for the `role`."""
    if isinstance(source, list | tuple) and len(source) == 1:
        source = source[0]
    usual = _FILE_COLUMNS.get(role or "", ())
    text = os.fspath(source) if isinstance(source, str | os.PathLike) else ""
    match = _TABLE_AND_COLUMN.fullmatch(os.path.expanduser(text))
    if not match or not (match[2] or usual) or not os.path.isfile(match[1]):
        return None
    table = Path(match[1])
    titles, *rows = _rows(table)
    header = [title.casefold() for title in titles]
    subject = next(header.index(name) for name in _SUBJECT_COLUMNS if name in header)
    wanted = [match[2].casefold()] if match[2] else usual
    column = next((header.index(name) for name in wanted if name in header), None)
    if column is None:
        raise InputError(
            f"{table}: has no column {wanted[0]!r}. Name one of {listed(filter(None, titles), 9)}, "
            f"as in {table}:{titles[-1]}"
        )
    cells: dict[str, str] = {}
    for row in rows:
        if row[0].startswith("#") and len(row) < len(header):  # a comment, and not a name
            continue
        padded = row + [""] * len(header)
        name = unicodedata.normalize("NFC", padded[subject])  # as names from paths are
        if not name or name in cells:
            raise InputError(f"{table}: the subject {name!r} is blank or listed twice")
        cells[name] = padded[column]
    filled = {name: cell for name, cell in cells.items() if cell not in ("", "n/a")}
    empty = [f"{table}:{titles[column]}, {name}" for name in cells if name not in filled]
    leave_out(empty, "an empty cell")
    if not filled:
        raise InputError(f"{table}: the column {titles[column]!r} is empty")
    check_at_most(len(filled), MOST_CASES, f"rows in {table}")
    return FileColumn(table, filled)


def extension_of(path: Path, extensions: Sequence[str] = EXTENSIONS) -> str | None:
    """The image extension in lower case, or None for any other file."""
    name = path.name.lower()
    return next((extension for extension in extensions if name.endswith(extension)), None)


def stem_of(path: Path) -> str:
    if path.is_dir():
        return path.name  # a DICOM series
    # The digits at the end of a DICOM UID are no extension.
    extension = extension_of(path) or ("" if path.suffix[1:].isdecimal() else path.suffix)
    return path.name[: len(path.name) - len(extension)]


def located_from(folder: Path, text: str) -> Path:
    """A path or pattern as the user typed it, taken from `folder` unless it is absolute."""
    return folder / os.path.expanduser(text)


def files_below(folder: Path) -> Iterator[str]:
    """The relative names of all files and links in a folder, in order. No link is followed."""
    for entry in sorted(folder.iterdir()):
        if entry.is_dir() and not entry.is_symlink():
            yield from (f"{entry.name}/{name}" for name in files_below(entry))
        else:
            yield entry.name


def sibling(path: Path, extension: str) -> Path | None:
    """The other half of an Analyze pair, in either case and compressed or not."""
    endings = (extension, extension.upper(), f"{extension}.gz", f"{extension}.gz".upper())
    candidates = (path.with_name(stem_of(path) + ending) for ending in endings)
    return next(filter(Path.is_file, candidates), None)


def _is_wanted(path: Path, extensions: Sequence[str]) -> bool:
    # Hidden files include the "._" companions that macOS leaves on shared drives.
    hidden = path.name.startswith(".")
    return extension_of(path, extensions) is not None and not hidden and not path.is_dir()


def _with_dicom(found: list[Path], others: list[Path], role: Role) -> list[Path]:
    """DICOM beside another format is its source, and a picture beside a series is its preview."""
    has_other_format = {path.parent for path in found if not extension_of(path, _PICTURES)}
    dicom = dicom_among([path for path in others if path.parent not in has_other_format], role)
    n_pictures = Counter(path.parent for path in found)
    dicom = [one for one in dicom if one.is_dir() or n_pictures[one.parent] <= 1]
    homes = {one if one.is_dir() else one.parent for one in dicom}
    previews = [path for path in found if path.parent in homes]
    leave_out(previews, "a picture beside DICOM images")
    return [path for path in found if path.parent not in homes] + dicom


def _readable_among(paths: list[Path], extensions: Sequence[str], role: Role) -> list[Path]:
    """Beside other images, an .npz file is more likely a field."""
    folders = filter(Path.is_dir, paths) if role == "transforms" else ()
    mcflirts = set(filter(mcflirt_matrices, folders))
    found = [path for path in paths if _is_wanted(path, extensions) or path in mcflirts]
    most = MOST_CASES * (FILES_A_TRANSFORM if role == "transforms" else 1)
    check_at_most(len(found), most, f"files such as {found[0] if found else ''}")
    others = sorted(set(paths).difference(found))
    if role == "transforms":
        parents = dict.fromkeys(path.parent for path in others if path.name.startswith("MAT_"))
        series = [folder for folder in parents if mcflirt_matrices(folder)]
        return dicom_among(others, role) + found + series
    if extensions is not EXTENSIONS:
        return found
    found = found or [path for path in others if _is_wanted(path, (".npz",))]
    return _with_dicom(found, others, role)


def _images_in(folder: Path, extensions: Sequence[str], role: Role) -> list[Path]:
    found = _readable_among(list(folder.iterdir()), extensions, role)
    return without_by_products(_one_per_pair(found), role)


def _account_for(matched: Iterable[Path], chosen: list[Path], extensions: Sequence[str]) -> None:
    """Whatever a source matched and is not `chosen`, or part of what is, is recorded."""
    stems = {(path.parent, stem_of(path)) for path in chosen}
    taken = {*chosen, *(parent for path in chosen for parent in path.parents)}
    series = {path for path in chosen if path.is_dir()}
    uids = {entry_of(one).series for one in set(chosen) - series if stands_for_a_series(one)}
    for path in sorted(set(matched) - taken):
        stem = path.name.partition(".")[0]
        is_alike = (path.parent, stem) in stems or (path.parent, stem_of(path)) in stems
        is_a_part = is_alike and extension_of(path, _VOXEL_FILES)
        is_a_slice = path.parent in series and (is_dicom(path) or path.name.startswith("MAT_"))
        is_a_slice |= is_dicom(path) and entry_of(path).series in uids
        if is_a_part or is_a_slice or path.name.startswith("."):
            continue
        reason, is_doubtful = _why_not(path, extensions, path.parent in series)
        warning = f"{reason}, and left out: {path}{conversion_advice([path])}"
        is_an_image = extensions is EXTENSIONS and not is_alike
        leave_out([path], reason, warning if is_doubtful and is_an_image else "")


def _why_not(path: Path, extensions: Sequence[str], is_in_series: bool) -> tuple[str, bool]:
    """And whether it may be a subject or a slice that was meant to count."""
    if path.is_dir():
        return "a folder beside the files that are taken", False
    if is_dicom(path):
        return "DICOM, beside files of another format", False
    if extension_of(path, extensions):
        return "of another kind than the files that are taken", False
    if is_in_series and not path.suffix and path.name.upper() != "DICOMDIR":
        return "among DICOM slices, but damaged or not DICOM", path.stat().st_size <= 132
    return NOT_READ, is_of_an_image(path)


def _in_subfolders(folder: Path, extensions: Sequence[str], role: Role) -> list[Path]:
    subfolders = [entry for entry in folder.iterdir() if entry.is_dir() and entry.name[0] != "."]
    nested = [_images_in(subfolder, extensions, role) for subfolder in subfolders]
    crowded = next((sorted(group) for group in nested if len(group) > 1), None)
    if crowded and role != "transforms":
        raise InputError(
            f"{folder}: its subfolders hold several images ({listed(p.name for p in crowded)}). "
            f'Choose one with a pattern such as "{folder / "*" / crowded[0].name}"'
        )
    found = [path for group in nested for path in group]
    if found:
        name_subjects_without(found, subfolders, role)
        _account_for((one for sub in subfolders for one in sub.iterdir()), found, extensions)
    return found


def _in_bids(folder: Path, extensions: Sequence[str], role: Role) -> list[Path]:
    """Nothing, if the folder is not laid out as BIDS."""
    candidates = [*folder.glob("sub-*/anat/*"), *folder.glob("sub-*/ses-*/anat/*")]
    readable = [one for one in candidates if _is_wanted(one, extensions)]
    found = chosen_from_bids(readable, role, folder)
    if found:
        name_subjects_without(found, bids_folders(folder), role)
        _account_for(candidates, found, extensions)
    return found


def _in_folder(folder: Path, extensions: Sequence[str], role: Role) -> list[Path]:
    try:
        found = _images_in(folder, extensions, role)
        if not found or role == "transforms":
            found = _in_bids(folder, extensions, role) or found
        found = found or _in_subfolders(folder, extensions, role)
        if found:
            _account_for(folder.iterdir(), found, extensions)
            return found
        below = [path for path in islice(folder.rglob("*"), MOST_LOOKED_AT) if path.is_file()]
    except OSError as error:
        raise InputError(f"{folder}: cannot list the folder: {error.strerror}") from error
    message = f"{folder}: no file in this folder ends in {listed(extensions, 4)}"
    if any(is_dicom(path) for path in below if path.parent == folder):
        what = "a registration" if role == "transforms" else "an image or a structure set"
        raise InputError(f"{folder}: none of its DICOM files is {what}")
    for path in sorted(below):
        if _is_wanted(path, extensions) or is_dicom(path):
            stars = ["*"] * (len(path.relative_to(folder).parts) - 1)
            raise InputError(
                f"{message}. Some lie deeper, such as {path}; give a pattern such as "
                f'"{folder.joinpath(*stars)}"'
            )
    raise InputError(message + conversion_advice(below))


def matches(pattern: str) -> list[Path]:
    """Glob, taking brackets as text where the folder exists or nothing matches otherwise."""
    root = next((parent for parent in Path(pattern).parents if os.path.isdir(parent)), Path())
    rest = str(Path(pattern).relative_to(root))
    for spelling in (rest, rest.replace("[", "[[]")):
        composed = unicodedata.normalize("NFC", spelling)
        decomposed = unicodedata.normalize("NFD", spelling)
        for form in (spelling, composed, decomposed):
            found = glob.glob(form, root_dir=root, recursive=True)  # noqa: PTH207
            if found:
                return [root / name for name in found]
    return []


def with_selector(text: str) -> tuple[str, str]:
    """`FILE:NAME,NAME` chooses among a file's structures, and `FILE:3` one of its volumes."""
    if os.path.lexists(located_from(Path(), text)):
        return text, ""
    for colon in re.finditer(r"(?<=..):(?![/\\])", text):
        start = str(located_from(Path(), text[: colon.start()]))
        if (os.path.lexists(start) or matches(start)) and not matches(text):
            return text[: colon.start()], text[colon.end() :]
    return text, ""


def _subject_folders(pattern: Path) -> list[Path]:
    """Those that a pattern's first wildcard stands for, if that is not in its last part."""
    wild = [parent for parent in pattern.parents if "*" in parent.name and not parent.is_dir()]
    found = matches(str(wild[-1])) if wild and wild[-1].name != "**" else []
    return sorted(path for path in found if path.is_dir())


def _by_pattern(text: str, extensions: Sequence[str], role: Role) -> list[Path]:
    pattern = located_from(Path(), text)
    found = matches(str(pattern))
    if not found:
        raise InputError(f"{text}: no file matches")
    images = without_inverse_images(_readable_among(found, extensions, role))
    folders = [] if images else [match for match in found if match.is_dir()]
    images += [image for folder in folders for image in _in_folder(folder, extensions, role)]
    if not images:
        raise InputError(
            f"{text}: no match is of a format that is read here ({listed(p.name for p in found)})"
            + conversion_advice(found)
        )
    name_subjects_without(images, _subject_folders(pattern), role)
    _account_for(found, _one_per_pair(images), extensions)
    return images


def _expand(text: str, extensions: Sequence[str], role: Role) -> list[Path]:
    if not text:
        raise InputError("an empty path was given")
    path = located_from(Path(), text)
    if os.path.isdir(path):
        return _in_folder(path, extensions, role)
    return [path] if os.path.lexists(path) else _by_pattern(text, extensions, role)


def _among_named(paths: list[Path], extensions: Sequence[str], role: Role) -> list[Path]:
    """A shell expands `folder/*` to the stray files too."""
    files = [path for path in paths if not path.is_dir()]
    readable = [path for path in files if extension_of(path, extensions)]
    readable += _readable_among(sorted(set(files)), extensions, role)
    if extensions is EXTENSIONS:
        homes = {path for path in readable if path.is_dir()}
        readable = [one for one in readable if one.parent not in homes or one.is_dir()]
    taken = {*readable, *(path for path in paths if path.is_dir())}
    series = (path.parent if path.parent in taken and path not in taken else path for path in paths)
    images = [one for one in series if one in taken]
    if not images and is_dicom(paths[0]):
        return paths[:1]  # its reader says what it is
    if not images:
        raise InputError(
            f"{paths[0]}: not a format that is read here ({', '.join(extensions)})"
            + conversion_advice(paths)
        )
    strays = [path for path in files if path not in taken and path.parent not in taken]
    strays = [one for one in strays if one.suffix.lower() not in _COMPANIONS and not is_dicom(one)]
    warning = f"{NOT_READ}, and left out: {listed(strays)}{conversion_advice(strays)}"
    leave_out(strays, NOT_READ, warning)
    folders = dict.fromkeys(path for path in images if path.is_dir())
    once = [one for one in images if not one.is_dir() or folders.pop(one, True) is None]
    chosen = _one_per_pair(without_inverse_images(once))
    _account_for(files, chosen, extensions)
    return chosen


def _one_per_pair(paths: Iterable[Path]) -> list[Path]:
    """Let the header stand for an Analyze pair."""
    kept = []
    headers = set()
    for path in paths:
        if extension_of(path) in (".img", ".img.gz") and not path.is_dir():
            path = sibling(path, ".hdr") or path
        if path not in headers:
            kept.append(path)
        if extension_of(path) in (".hdr", ".hdr.gz"):
            headers.add(path)
    return kept


def _one_image_in(folder: Path, extensions: Sequence[str], role: Role) -> Path:
    first, *others = _in_folder(folder, extensions, role)
    if others:
        raise InputError(f"{folder}: a cell of a table stands for one file, but this holds several")
    return first


def find_files(
    source: Source, extensions: Sequence[str] = EXTENSIONS, role: Role | None = "registered"
) -> list[Path]:
    """The files that a path, folder, pattern or table stands for; a list keeps its order.

    The `role` chooses among the files of a folder that holds several kinds.
    """
    items = [source] if isinstance(source, str | os.PathLike) else list(source)
    column = table_of(items, role)
    role = role or "registered"
    if column:
        cells = map(column.path, column.cells.values())
        return [_one_image_in(path, extensions, role) if path.is_dir() else path for path in cells]
    paths = []
    for item in items:
        text, _ = with_selector(os.fspath(item))
        found = _expand(text, extensions, role)
        paths += sorted(found, key=lambda path: natural_key(str(path)))
    if not paths:
        raise InputError("no files were given")
    chosen = _among_named(paths, extensions, role)
    is_by_name = len(items) == 1 or paths == sorted(paths)  # as a shell expands a pattern
    return in_order_of_time(chosen) if is_by_name else chosen
