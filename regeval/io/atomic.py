"""Files that appear whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from regeval.errors import InputError


def make_folder(folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"{folder}: cannot be used as a folder: {error.strerror}") from error
    return folder


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a hidden path with the same ending, which replaces `path` if all goes well."""
    partial = make_folder(path.parent) / f".{os.urandom(4).hex()}.{path.name}"
    try:
        yield partial
        partial.replace(path)
    finally:
        with suppress(FileNotFoundError):
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")
