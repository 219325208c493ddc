"""From what the user typed to a list of image files."""

import glob
import os
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from regeval.core.names import natural_key
from regeval.errors import InputError, listed, warn

PathLike = str | os.PathLike[str]
Source = PathLike | Iterable[PathLike]

EXTENSIONS = (
    *(".nii.gz", ".nii", ".hdr.gz", ".hdr", ".img.gz", ".img", ".mgh.gz", ".mgh", ".mgz"),
    *(".nrrd", ".nhdr", ".mha", ".mhd", ".png", ".tiff", ".tif", ".jpeg", ".jpg", ".npy"),
)
_COMPANIONS = (".raw", ".zraw", ".mat", ".json")


def extension_of(path: Path, extensions: Sequence[str] = EXTENSIONS) -> str | None:
    """The image extension in lower case, or None for any other file."""
    name = path.name.lower()
    return next((extension for extension in extensions if name.endswith(extension)), None)


def stem_of(path: Path) -> str:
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


def _images_in(folder: Path, extensions: Sequence[str]) -> list[Path]:
    return [entry for entry in folder.iterdir() if _is_wanted(entry, extensions)]


def _in_folder(folder: Path, extensions: Sequence[str]) -> list[Path]:
    try:
        entries = [entry for entry in folder.iterdir() if not entry.name.startswith(".")]
        images = [entry for entry in entries if _is_wanted(entry, extensions)]
        if images:
            return images
        subfolders = (entry for entry in entries if entry.is_dir())
        nested = [_one_per_pair(_images_in(subfolder, extensions)) for subfolder in subfolders]
    except OSError as error:
        raise InputError(f"{folder}: cannot list the folder: {error.strerror}") from error
    crowded = next((sorted(group) for group in nested if len(group) > 1), None)
    if crowded:
        raise InputError(
            f"{folder}: its subfolders hold several images ({listed(p.name for p in crowded)}). "
            f"Choose one with a pattern such as '{folder / '*' / crowded[0].name}'"
        )
    if not any(nested):
        raise InputError(f"{folder}: no file in this folder ends in {listed(extensions, 4)}")
    return [path for group in nested for path in group]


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


def _expand(text: str, extensions: Sequence[str]) -> list[Path]:
    if not text:
        raise InputError("an empty path was given")
    path = located_from(Path(), text)
    if os.path.isdir(path):
        return _in_folder(path, extensions)
    if os.path.lexists(path):
        return [path]
    found = matches(str(path))
    if not found:
        raise InputError(f"{text}: no file matches")
    images = [match for match in found if _is_wanted(match, extensions)]
    if images:
        return images
    folders = [match for match in found if match.is_dir()]
    if not folders:
        raise InputError(
            f"{text}: no match is of a format that is read here ({listed(p.name for p in found)})"
        )
    return [image for folder in folders for image in _in_folder(folder, extensions)]


def _one_per_pair(paths: Iterable[Path]) -> list[Path]:
    """Let the header stand for an Analyze pair."""
    kept: list[Path] = []
    for path in paths:
        if extension_of(path) in (".img", ".img.gz"):
            path = sibling(path, ".hdr") or path
        if extension_of(path) not in (".hdr", ".hdr.gz") or path not in kept:
            kept.append(path)
    return kept


def find_files(source: Source, extensions: Sequence[str] = EXTENSIONS) -> list[Path]:
    """The image files that a path, folder or pattern stands for; a list keeps its order."""
    items = [source] if isinstance(source, str | os.PathLike) else list(source)
    paths = []
    for item in items:
        found = _expand(os.fspath(item), extensions)
        paths += sorted(found, key=lambda path: natural_key(str(path)))
    # A shell expands `folder/*` to the stray files too.
    images = [path for path in paths if extension_of(path, extensions)]
    if not paths:
        raise InputError("no files were given")
    if not images:
        raise InputError(f"{paths[0]}: not a format that is read here ({', '.join(extensions)})")
    strays = [p for p in paths if p not in images and p.suffix.lower() not in _COMPANIONS]
    if strays:
        warn(f"not of a format that is read here, and left out: {listed(strays)}")
    return _one_per_pair(images)
