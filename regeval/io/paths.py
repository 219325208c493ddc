"""From what the user typed to a list of image files."""

import glob
import os
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path

from regeval.core.names import natural_key
from regeval.errors import InputError, listed, warn
from regeval.io.dicom import dicom_images_in, is_dicom
from regeval.io.file_table import FileColumn, file_column
from regeval.io.tool_folders import (
    Role,
    bids_candidates,
    chosen_from_bids,
    is_bids,
    without_by_products,
)
from regeval.io.unsupported import conversion_advice

PathLike = str | os.PathLike[str]
Source = PathLike | Iterable[PathLike]

EXTENSIONS = (
    *(".nii.gz", ".nii", ".hdr.gz", ".hdr", ".img.gz", ".img", ".mgh.gz", ".mgh", ".mgz"),
    *(".nrrd", ".nhdr", ".mha", ".mhd", ".png", ".tiff", ".tif", ".jpeg", ".jpg", ".npy"),
)
MOST_LOOKED_AT = 5000  # files, for a hint when a folder holds no image
_COLUMNS = {  # that a table of files has, by the role of the files
    "registered": ("image", "images", "file", "path"),
    "originals": ("image", "images", "file", "path"),
    "registered labels": ("labels", "label", "seg"),
    "original labels": ("labels", "label", "seg"),
    "transforms": ("fields", "field", "transform", "warp"),
}
_COMPANIONS = (".raw", ".zraw", ".mat", ".json")


def extension_of(path: Path, extensions: Sequence[str] = EXTENSIONS) -> str | None:
    """The image extension in lower case, or None for any other file."""
    name = path.name.lower()
    return next((extension for extension in extensions if name.endswith(extension)), None)


def stem_of(path: Path) -> str:
    if path.is_dir():
        return path.name  # a DICOM series
    extension = extension_of(path) or path.suffix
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
    for ending in (extension, extension + ".gz"):
        for spelling in (ending, ending.upper()):
            candidate = path.with_name(stem_of(path) + spelling)
            if candidate.is_file():
                return candidate
    return None


def _is_wanted(path: Path, extensions: Sequence[str]) -> bool:
    # Hidden files include the "._" companions that macOS leaves on shared drives.
    hidden = path.name.startswith(".")
    return extension_of(path, extensions) is not None and not hidden and not path.is_dir()


def _is_fallback_format(path: Path) -> bool:
    """Beside other images, an .npz file is more likely a field, and DICOM their source."""
    return path.suffix.lower() == ".npz" or is_dicom(path)


def _images_in(folder: Path, extensions: Sequence[str], role: Role) -> list[Path]:
    entries = list(folder.iterdir())
    found = [entry for entry in entries if _is_wanted(entry, extensions)]
    if found or extensions is not EXTENSIONS:
        return without_by_products(_one_per_pair(found), role)
    return [entry for entry in entries if _is_wanted(entry, (".npz",))] or dicom_images_in(folder)


def _in_subfolders(folder: Path, extensions: Sequence[str], role: Role) -> list[Path]:
    subfolders = [entry for entry in folder.iterdir() if entry.is_dir() and entry.name[0] != "."]
    nested = [_images_in(subfolder, extensions, role) for subfolder in subfolders]
    crowded = next((sorted(group) for group in nested if len(group) > 1), None)
    if crowded and role != "transforms":
        raise InputError(
            f"{folder}: its subfolders hold several images ({listed(p.name for p in crowded)}). "
            f"Choose one with a pattern such as '{folder / '*' / crowded[0].name}'"
        )
    return [path for group in nested for path in group]


def _in_folder(folder: Path, extensions: Sequence[str], role: Role) -> list[Path]:
    try:
        found = _images_in(folder, extensions, role)
        if is_bids(folder) and (not found or role == "transforms"):
            candidates = [path for path in bids_candidates(folder) if _is_wanted(path, extensions)]
            found = chosen_from_bids(candidates, role, folder) or found
        found = found or _in_subfolders(folder, extensions, role)
        if found:
            return found
        below = [path for path in islice(folder.rglob("*"), MOST_LOOKED_AT) if path.is_file()]
    except OSError as error:
        raise InputError(f"{folder}: cannot list the folder: {error.strerror}") from error
    message = f"{folder}: no file in this folder ends in {listed(extensions, 4)}"
    for path in sorted(below):
        if _is_wanted(path, extensions) or is_dicom(path):
            stars = ["*"] * (len(path.relative_to(folder).parts) - 1)
            raise InputError(
                f"{message}. Some lie deeper, such as {path}; give a pattern such as "
                f"'{folder.joinpath(*stars)}'"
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


def _whole_series(paths: list[Path]) -> list[Path]:
    """With its folder in the place of each DICOM file that is one slice of a series."""
    folders = {path.parent for path in paths if is_dicom(path)}
    series = {folder for folder in folders if dicom_images_in(folder) == [folder]}
    return list(dict.fromkeys(path.parent if path.parent in series else path for path in paths))


def _expand(text: str, extensions: Sequence[str], role: Role) -> list[Path]:
    if not text:
        raise InputError("an empty path was given")
    path = located_from(Path(), text)
    if os.path.isdir(path):
        return _in_folder(path, extensions, role)
    if os.path.lexists(path):
        return [path]
    found = matches(str(path))
    if not found:
        raise InputError(f"{text}: no file matches")
    images = [match for match in found if _is_wanted(match, extensions)]
    if not images and extensions is EXTENSIONS:
        images = _whole_series([match for match in found if _is_fallback_format(match)])
    if images:
        return images
    folders = [match for match in found if match.is_dir()]
    if not folders:
        raise InputError(
            f"{text}: no match is of a format that is read here ({listed(p.name for p in found)})"
            + conversion_advice(found)
        )
    return [image for folder in folders for image in _in_folder(folder, extensions, role)]


def _one_per_pair(paths: Iterable[Path]) -> list[Path]:
    """Let the header stand for an Analyze pair."""
    kept: list[Path] = []
    for path in paths:
        if extension_of(path) in (".img", ".img.gz"):
            path = sibling(path, ".hdr") or path
        if extension_of(path) not in (".hdr", ".hdr.gz") or path not in kept:
            kept.append(path)
    return kept


def table_of(source: object, role: Role | None) -> FileColumn | None:
    """The column of a table of files that `source` stands for, if it does."""
    if isinstance(source, list | tuple) and len(source) == 1:
        source = source[0]
    return file_column(source, _COLUMNS.get(role or "", ()))


def find_files(
    source: Source, extensions: Sequence[str] = EXTENSIONS, role: Role | None = "registered"
) -> list[Path]:
    """The files that a path, folder, pattern or table stands for; a list keeps its order.

    The `role` chooses among the files of a folder that holds several kinds.
    """
    items = [source] if isinstance(source, str | os.PathLike) else list(source)
    if column := table_of(items, role):
        return [column.path(cell) for cell in column.cells.values()]
    paths = []
    for item in items:
        found = _expand(os.fspath(item), extensions, role or "registered")
        paths += sorted(found, key=lambda path: natural_key(str(path)))
    if not paths:
        raise InputError("no files were given")
    # A shell expands `folder/*` to the stray files too.
    images = [path for path in paths if extension_of(path, extensions)]
    if extensions is EXTENSIONS:
        is_mixed = bool(images) and len(items) > 1
        others = [path for path in paths if path.is_dir() or _is_fallback_format(path)]
        taken = [path for path in others if path.is_dir() or not is_mixed]
        images = [path for path in paths if path in images or path in taken]
    if not images:
        raise InputError(
            f"{paths[0]}: not a format that is read here ({', '.join(extensions)})"
            + conversion_advice(paths)
        )
    strays = [p for p in paths if p not in images and p.suffix.lower() not in _COMPANIONS]
    if strays:
        warn(
            f"not of a format that is read here, and left out: {listed(strays)}"
            + conversion_advice(strays)
        )
    return _one_per_pair(images if any(map(extension_of, images)) else _whole_series(images))
