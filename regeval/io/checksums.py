"""Checksums of input files, by which a run knows that they have changed."""

import hashlib
import os
import re
import time
from functools import lru_cache
from pathlib import Path

from regeval.io.dicom.files import is_dicom
from regeval.io.paths import extension_of, sibling
from regeval.io.text import reading
from regeval.io.tool_folders import mcflirt_matrices

CLOCK_TICK = 3  # seconds: a file that changed this lately could change again unseen


def parts_of(path: Path) -> list[Path]:
    """A file, and the files that hold its voxels or its orientation."""
    if path.is_dir():
        return sorted([*filter(is_dicom, path.iterdir()), *mcflirt_matrices(path).values()])
    extension = extension_of(path) or ""
    if extension.startswith(".hdr"):
        return [path, *filter(None, (sibling(path, ".img"), sibling(path, ".mat")))]
    if extension in (".mhd", ".nhdr"):
        named = re.findall(
            r"(?im)^(?:ElementDataFile\s*=|data ?file:)\s*(.+?)\s*$",
            path.read_text(errors="replace"),
        )
        return [path, *(file for name in named if (file := path.parent / name).is_file())]
    return [path]


def _hashed(parts: tuple[Path, ...]) -> str:
    state = hashlib.sha256()
    for part in parts:
        with part.open("rb") as stream:
            while block := stream.read(2**20):
                state.update(block)
    return state.hexdigest()


@lru_cache(maxsize=2**17)
def _remembered(parts: tuple[Path, ...], states: tuple[tuple[int, ...], ...]) -> str:
    return _hashed(parts)


def checksum(path: Path) -> str:
    """SHA-256 of a file and its parts. A sweep's runs share inputs, which are read only once."""
    with reading(path):
        parts = tuple(part.absolute() for part in parts_of(path))
        stats = [part.stat() for part in parts]
        if any(time.time() - stat.st_ctime < CLOCK_TICK for stat in stats) or os.name != "posix":
            return _hashed(parts)
        # On POSIX, no program can write to a file and keep its ctime.
        states = tuple((stat.st_ino, stat.st_size, stat.st_ctime_ns) for stat in stats)
        return _remembered(parts, states)
