"""A lock on an output folder, which the system releases however its holder ends."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from regeval.io.atomic import make_folder


@contextmanager
def locked(path: Path, what: Path) -> Iterator[None]:
    make_folder(path.parent)
    lock = FileLock(path)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        print(f"Waiting for another regeval to finish with {what}", file=sys.stderr)
        lock.acquire()
    try:
        yield
    finally:
        lock.release()
