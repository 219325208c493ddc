"""The one way in which a command writes a folder: under a lock, and all at once or not at all.

New files are made in a staging folder, and take the place of the earlier ones only when all are
there. The moves are first written to a journal. If the process dies among them, the journal lets
the next one take them back. A record in `.regeval/` lists each file that regeval wrote, with its
checksum. No other file is ever moved, replaced or deleted.
"""

import errno
import hashlib
import json
import os
import re
import shutil
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock, Timeout

from regeval.engine.cache import digest
from regeval.engine.scratch import remove_busy_folder
from regeval.errors import InputError, listed, warn
from regeval.io.checksums import parts_of
from regeval.io.paths import files_below
from regeval.io.settings import read_json
from regeval.output.files import atomic, make_folder, write_text

FORMAT_VERSION = 1
PRIVATE = ".regeval"

# Each file of an earlier call, and whether it is still as that call left it.
WrittenFiles = dict[str, bool]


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


@dataclass(frozen=True)
class FolderKind:
    """What a folder holds.

    Attributes
    ----------
    unrecorded
        Lists the files of such a folder from regeval 0.1, which kept no record.
    seal
        The file that marks the folder as finished, and so leaves first and arrives last.
    is_whole
        Whether the folder itself must appear whole or not at all. It is then made beside its place.
    """

    name: str
    unrecorded: Callable[[Path], WrittenFiles]
    seal: str = ""
    is_whole: bool = False


def _places(path: Path) -> set[Path]:
    """Where a path's own entry is, and where that leads if it is a link."""
    return {Path(os.path.realpath(path.parent), path.name), Path(os.path.realpath(path))}


class OutputFolder:
    """The files of one `kind` in a folder, which `command` makes from `inputs`."""

    def __init__(
        self, path: Path, kind: FolderKind, command: str, inputs: Iterable[Path] = ()
    ) -> None:
        self.path = path
        self._kind = kind
        self._command = command
        self._inputs = {
            place for file in inputs for part in parts_of(file) for place in _places(part)
        }
        self._home = path.parent if kind.is_whole else path
        self._record_name = f"{PRIVATE}/{kind.name}.json"
        self._key = digest(path.name if kind.is_whole else "")[:8]
        self._lock = self._home / PRIVATE / f"{self._key}.lock"
        self._journal = self._home / PRIVATE / f"{self._key}.journal"
        self._parked = self._home / PRIVATE / f"{self._key}.parked"

    def _record(self) -> dict | None:
        file = self.path / self._record_name
        return read_json(file, "record", FORMAT_VERSION) if os.path.lexists(file) else None

    def earlier(self) -> WrittenFiles:
        """What an earlier call wrote here and is still present, and if each file is unchanged."""
        record = self._record()
        if record is None:
            listing = self._kind.unrecorded(self.path) if self.path.is_dir() else {}
            return {name: same for name, same in listing.items() if self._is_plain_file(name)}
        listing = {}
        for name, stamp in record["files"].items():
            unchanged = stamp_of(self.path / name) == stamp
            if unchanged or self._is_plain_file(name):
                listing[name] = unchanged
        return listing

    def _is_plain_file(self, name: str) -> bool:
        """A file that is reached through a link may be anyone's."""
        steps = [Path(name), *Path(name).parents[:-1]]
        is_linked = any((self.path / step).is_symlink() for step in steps)
        return (self.path / name).is_file() and not is_linked

    def check_is_free_or_ours(self) -> None:
        """For kinds that take a folder to themselves."""
        if not os.path.lexists(self.path) or self._journal.exists():
            return
        if self.path.is_dir():
            names = {entry.name for entry in self.path.iterdir()} - {PRIVATE}
            is_empty = all(map(self._is_staging, names))
            if is_empty or self._record() or self._kind.unrecorded(self.path):
                return
        raise InputError(
            f"{self.path} exists and is not an earlier {self._kind.name}; choose another --out"
        )

    def is_complete(self, may_change: str) -> bool:
        """Whether each recorded file is there, and unchanged unless it ends in `may_change`."""
        record = self._record()
        earlier = self.earlier()
        if record is None or earlier.keys() != record["files"].keys():
            return False
        return all(unchanged or name.endswith(may_change) for name, unchanged in earlier.items())

    def _in_the_way_of(self, name: str, earlier: WrittenFiles) -> list[str]:
        for parent in Path(name).parents[:-1]:
            if os.path.lexists(self.path / parent) and not (self.path / parent).is_dir():
                return [parent.as_posix()]
        place = self.path / name
        if name not in earlier and place.is_dir() and not place.is_symlink():
            return [f"{name}/{inner}" for inner in files_below(place)] or [name]
        return [name] if os.path.lexists(place) else []

    def _displaced_by(self, names: Collection[str], earlier: WrittenFiles) -> set[str]:
        """The files that stand where `names` are to go; an error if any is not ours to move."""
        displaced = {found for name in names for found in self._in_the_way_of(name, earlier)}
        for name in sorted({*displaced, *earlier}):
            if _places(self.path / name) & self._inputs:
                raise InputError(
                    f"{self.path / name} is an input, and would be replaced; choose another --out"
                )
        if foreign := sorted(displaced - earlier.keys()):
            raise InputError(
                f"{self.path} holds {listed(foreign, 3)}, which regeval has no record of writing "
                f"for a {self._kind.name}, and will not replace. Move that, or choose another --out"
            )
        return displaced

    def check(self, names: Collection[str]) -> None:
        """Refuse now, before the long work, what `commit` would refuse after it."""
        try:
            self._displaced_by(names, self.earlier())
        except InputError:
            if not self._lock.exists():
                raise
            # Another call may be moving its files at this moment, or have died doing so.
            with self._held():
                self._displaced_by(names, self.earlier())

    @contextmanager
    def _held(self) -> Iterator[None]:
        """Take the lock, and put right whatever a call that was killed has left."""
        make_folder(self._lock.parent)
        lock = FileLock(self._lock)
        try:
            holding = lock.acquire(blocking=False)
        except Timeout:
            print(f"Waiting for another regeval to finish with {self.path}", file=sys.stderr)
            holding = lock.acquire()
        with holding:
            take_back(self._home, self._journal)
            remove_busy_folder(self._parked)
            for entry in self._home.iterdir():
                if self._is_staging(entry.name):
                    remove_busy_folder(entry)
            yield

    @contextmanager
    def opened(self, names: Collection[str] = ()) -> Iterator[None]:
        """Hold the folder against other calls, to write at least `names`."""
        self.check(names)  # before the lock, so that a refusal leaves no trace
        with self._held():
            self._displaced_by(names, self.earlier())
            yield

    def _is_staging(self, name: str) -> bool:
        return bool(re.fullmatch(rf"\{PRIVATE}-{self._key}-[0-9a-f]{{8}}", name))

    @contextmanager
    def staging(self) -> Iterator[Path]:
        """An empty folder for the new files, on the same disk as their places."""
        # A name of its own, since the kernel of a killed call may still be writing for a moment.
        folder = self._home / f"{PRIVATE}-{self._key}-{os.urandom(4).hex()}"
        try:
            yield make_folder(folder)
        finally:
            if not self._journal.exists():  # or else the next call needs it, to take moves back
                remove_busy_folder(folder)

    def _move_of(self, source: Path, target: Path, stamp: str = "") -> Move:
        source_name = source.relative_to(self._home).as_posix()
        target_name = target.relative_to(self._home).as_posix()
        return Move(source_name, target_name, stamp or stamp_of(source))

    def commit(self, staged: Path, *, keeps_the_rest: bool = False) -> None:
        """Put the staged files in the place of all that the earlier call wrote, or do nothing.

        If this `keeps_the_rest`, they take the place of their namesakes alone.
        """
        names = [name for name in files_below(staged) if not name.startswith(f"{PRIVATE}/")]
        names.sort(key=lambda name: name == self._kind.seal)
        stamps = {name: stamp_of(staged / name) for name in names}
        earlier_record = self._record()
        staying = earlier_record["files"] if earlier_record and keeps_the_rest else {}
        record = {"format": FORMAT_VERSION, "command": self._command, "files": staying | stamps}
        write_text(staged / self._record_name, json.dumps(record, indent=2) + "\n")
        if self._kind.is_whole and not os.path.lexists(self.path):
            staged.rename(self.path)
            return

        earlier = self.earlier()
        displaced = self._displaced_by(names, earlier)
        if keeps_the_rest:
            earlier = {name: earlier[name] for name in displaced}
        edited = {name for name, unchanged in earlier.items() if not unchanged}
        is_of_another_command = earlier_record and earlier_record["command"] != self._command
        kept = set(earlier) if is_of_another_command else edited & displaced
        left = edited - kept
        leaving = sorted(earlier.keys() - left, key=lambda name: (name != self._kind.seal, name))
        if earlier_record:
            leaving.append(self._record_name)

        candidates = (self.path / f"kept-{number}" for number in count(1))
        kept_in = next(folder for folder in candidates if not os.path.lexists(folder))
        moves = [
            self._move_of(self.path / name, (kept_in if name in kept else self._parked) / name)
            for name in leaving
        ]
        moves += [
            self._move_of(staged / name, self.path / name, stamps.get(name, ""))
            for name in (self._record_name, *names)
        ]
        move_all(self._home, moves, self._journal)
        remove_busy_folder(self._parked)
        if kept:
            whose = (
                "of another command" if is_of_another_command else "that may hold changes of yours"
            )
            warn(f"files {whose} are now in {kept_in}: {listed(sorted(kept), 3)}")
        if left:
            some = listed(sorted(left), 3)
            warn(f"{self.path}: earlier files stay, as they may hold changes of yours: {some}")

    def remove(self) -> None:
        """Delete what the earlier call wrote, and the folder too if that leaves it empty."""
        with self.staging() as nothing:
            self.commit(nothing)
        (self.path / self._record_name).unlink()
        with suppress(OSError):
            (self.path / PRIVATE).rmdir()
            self.path.rmdir()
