"""Looking at folders, and disturbing the calls that change them."""

import errno
import os
from contextlib import contextmanager
from pathlib import Path

import nbformat
import pytest

PATIENCE = 300  # seconds, for any wait in a test
DISTURBANCES = ("full disk", "interrupt", "death")


def plant(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, encoding="utf-8")


def contents(folder):
    """Every file's bytes by its name, but for regeval's hidden records."""
    files = {path.relative_to(folder).as_posix(): path for path in folder.rglob("*")}
    return {
        name: path.read_bytes()
        for name, path in files.items()
        if path.is_file() and not any(part.startswith(".regeval") for part in name.split("/"))
    }


def write_notebook(path, parameters="size = 1", body="pass"):
    cells = [
        nbformat.v4.new_code_cell(parameters, metadata={"tags": ["parameters"]}),
        nbformat.v4.new_code_cell(f"from pathlib import Path\n{body}"),
    ]
    nbformat.write(nbformat.v4.new_notebook(cells=cells), Path(path))
    return Path(path)


@contextmanager
def disturbed(disturbance=None, moment=-1):
    """Fail the change to the file system at `moment`; after a death, every later one too.

    Yields the list of changes that were asked for.
    """
    changes = []

    def failing(change):
        def changed(*arguments, **options):
            now = len(changes)
            changes.append(change.__name__)
            if now == moment and disturbance == "full disk":
                raise OSError(errno.ENOSPC, "No space left on device")
            if now == moment or (now > moment and disturbance == "death"):
                raise KeyboardInterrupt
            return change(*arguments, **options)

        return changed

    with pytest.MonkeyPatch.context() as patch:
        for name in ("rename", "replace", "unlink", "mkdir", "rmdir"):
            patch.setattr(os, name, failing(getattr(os, name)))
        yield changes
