"""Checksums of input files, by which a run knows that they have changed."""

import hashlib
import re
from pathlib import Path

from regeval.io.formats import reading
from regeval.io.paths import extension_of, sibling


def _parts(path: Path) -> list[Path]:
    """A file, and the files that hold its voxels or its orientation."""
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


def checksum(path: Path) -> str:
    state = hashlib.sha256()
    with reading(path):
        for part in _parts(path):
            with part.open("rb") as stream:
                while block := stream.read(2**20):
                    state.update(block)
    return state.hexdigest()
