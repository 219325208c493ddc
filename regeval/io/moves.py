"""Moving many files as one step: all of the moves happen, or all are taken back.

The moves are first written to a journal. If the process dies among them, the journal lets the
next one take them back.
"""

import errno
import hashlib
import json
import os
import shutil
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from regeval.io.atomic import atomic, write_text
from regeval.io.schema import read_json

FORMAT_VERSION = 1


class Move(NamedTuple):
    """Between names below one folder. The `stamp` tells this file from any other of its name."""

    source: str
    target: str
    stamp: str


def stamp_of(path: Path) -> str:
    """A file's SHA-256, or that of a link's text; empty if there is neither."""
    if path.is_symlink():
        return hashlib.sha256(b"link to " + os.fsencode(path.readlink())).hexdigest()
    if not path.is_file():
        return ""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        source.replace(target)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        with atomic(target) as partial:  # a subfolder can be a link to another disk
            shutil.copy2(source, partial, follow_symlinks=False)
        source.unlink()


def _remove_emptied(home: Path, names: Iterable[str]) -> None:
    """Remove the folders that held these files, where they hold nothing else."""
    folders = {parent for name in names for parent in Path(name).parents[:-1]}
    for folder in sorted(folders, reverse=True):
        with suppress(OSError):
            (home / folder).rmdir()


def move_all(home: Path, moves: Sequence[Move], journal: Path) -> None:
    """No move may have a target that exists by the time of its turn."""
    entries = {"format": FORMAT_VERSION, "moves": [move._asdict() for move in moves]}
    sources = [move.source for move in moves]
    try:
        write_text(journal, json.dumps(entries))
        for move in moves:
            target = home / move.target
            if target.is_dir():  # a file is taking the name of a folder
                _remove_emptied(home, sources)
            if os.path.lexists(target):
                raise FileExistsError(errno.EEXIST, "In the way", str(target))
            _move(home / move.source, target)
        journal.unlink()
    except BaseException:
        take_back(home, journal)
        raise
    _remove_emptied(home, sources)


def take_back(home: Path, journal: Path) -> None:
    """Undo the moves of a journal that was left unfinished, if there is one."""
    if not journal.exists():
        return
    for entry in reversed(read_json(journal, "journal", FORMAT_VERSION)["moves"]):
        move = Move(**entry)
        source = home / move.source
        target = home / move.target
        if not os.path.lexists(source) and stamp_of(target) == move.stamp:
            _move(target, source)
        _remove_emptied(home, [move.target])
    journal.unlink()
