"""Scratch folders, which go however their work ends, short of SIGKILL."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import dask

from regeval.engine.signals import unwinding_before_exit
from regeval.errors import InputError


def remove_busy_folder(folder: Path) -> None:
    """Remove a folder of regeval's own, to which abandoned tasks may still be adding files."""
    for _ in range(20):
        shutil.rmtree(folder, ignore_errors=True)
        if not folder.exists():
            return


def _make_private(folder: Path) -> None:
    try:
        folder.mkdir(mode=0o700, parents=True)
    except (NotADirectoryError, PermissionError) as error:
        raise InputError(
            f"{folder.parent}: cannot hold scratch files: {error.strerror}. "
            "Set DASK_TEMPORARY_DIRECTORY to a folder that can"
        ) from error


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """A new folder in dask's temporary directory, or else in the system's."""
    parent = Path(dask.config.get("temporary-directory", None) or tempfile.gettempdir())
    # Named before it is made, so that no signal can fall between making it and owning it.
    folder = parent.absolute() / f"regeval-{os.urandom(6).hex()}"
    with unwinding_before_exit():
        try:
            _make_private(folder)
            yield folder
            remove_busy_folder(folder)
        except BaseException:  # which may also strike while gigabytes are being removed
            remove_busy_folder(folder)
            raise
