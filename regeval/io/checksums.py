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

# Seconds: a file that changed this lately could change again unseen.
CLOCK_TICK = 0.05
COARSE_TICK = 3  # on a file system that counts whole seconds
HEADER_BYTES = 2**16
_DATA_FILE = re.compile(r"(?im)^(?:ElementDataFile\s*=|data ?file:)\s*(.+?)\s*$")


def _data_files(path: Path) -> list[Path]:
    """As a MetaImage or NRRD header names them. A list or a pattern of files is no file."""
    if extension_of(path) not in (".mhd", ".mha", ".nhdr", ".nrrd"):
        return []
    with path.open("rb") as stream:
        names = _DATA_FILE.findall(stream.read(HEADER_BYTES).decode(errors="replace"))
    return [path.parent / name for name in names[:1] if name.upper() != "LOCAL"]


def parts_of(path: Path) -> list[Path]:
    """A file, and the files that hold its voxels or its orientation."""
    if path.is_dir():
        return sorted([*filter(is_dicom, path.iterdir()), *mcflirt_matrices(path).values()])
    if (extension_of(path) or "").startswith(".hdr"):
        return [path, *filter(None, (sibling(path, ".img"), sibling(path, ".mat")))]
    return [path, *filter(os.path.isfile, _data_files(path))]


def _has_settled(stat: os.stat_result, by: float) -> bool:
    return by - stat.st_ctime > (CLOCK_TICK if stat.st_ctime_ns % 10**9 else COARSE_TICK)


def state_of(path: Path, since: float) -> tuple[tuple[int, ...], ...] | None:
    """It changes whenever a file or its parts do. None unless it has held `since` that time.

    On POSIX, no program can write to a file and keep its ctime.
    """
    try:
        stats = [part.stat() for part in (*parts_of(path), *_data_files(path))]
    except OSError:
        return None
    if os.name != "posix" or not all(_has_settled(stat, since) for stat in stats):
        return None
    return tuple((stat.st_ino, stat.st_size, stat.st_ctime_ns) for stat in stats)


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
        state = state_of(path, time.time())
        return _hashed(parts) if state is None else _remembered(parts, state)
