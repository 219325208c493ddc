"""A run: one notebook with one set of parameters, whose folder appears whole or not at all."""

import os
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from regeval.errors import InputError
from regeval.io.atomic import make_folder
from regeval.runner.execute import RunError, execute
from regeval.runner.notebooks import Notebook

PATH_PARAMETERS = ("images", "labels")


@dataclass(frozen=True, eq=False)
class Run:
    notebook: Notebook
    parameters: dict[str, Any]
    folder: Path


def absolute_paths(parameters: dict[str, Any]) -> dict[str, Any]:
    """The notebook runs in its own folder, so paths must not depend on the caller's."""
    return {
        name: str(Path(value).expanduser().absolute())
        if name in PATH_PARAMETERS and value
        else value
        for name, value in parameters.items()
    }


def perform(run: Run) -> None:
    folder = run.folder
    if folder.exists() and not (folder / run.notebook.path.name).exists():
        raise InputError(f"{folder} exists and is not an earlier run; choose another --out")
    partial = folder.with_name(f".{folder.name}.partial")
    failed = folder.with_name(f"{folder.name}.failed")
    for stale in (partial, failed):
        shutil.rmtree(stale, ignore_errors=True)
    try:
        execute(
            run.notebook,
            run.parameters,
            make_folder(partial),
            {"REGEVAL_RUN_CACHE": str(folder.parent.absolute() / ".cache")},
            os.environ.get("REGEVAL_PROGRESS") != "0",
        )
    except (InputError, RunError):
        partial.rename(failed)
        raise
    shutil.rmtree(folder, ignore_errors=True)
    partial.rename(folder)
