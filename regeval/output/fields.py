"""A folder of displacement fields that other tools apply, with what each was made from."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from regeval.engine.tasks import compute, task
from regeval.output.files import MOST_NAME_BYTES, as_file_name, atomic, save_field, write_text
from regeval.output.folder import FolderKind, OutputFolder
from regeval.output.text import to_csv
from regeval.stack.grid import Grid
from regeval.stack.group import Group, Subject
from regeval.stack.origins import FUSED_MARK, OWN_SEARCH_MARK, is_fused, is_own
from regeval.warps.fields import as_fields

FIELDS = FolderKind("set of fields", unrecorded=lambda _: {})
SOURCES = "sources.csv"
# These tools all take one kind of file. The last is an array for NumPy.
ENDINGS = dict.fromkeys(("ants", "itk", "slicer", "elastix", "greedy"), ".nii.gz")
ENDINGS["voxel"] = ".npy"
_UNSAFE = re.compile(r'[\\:*?"<>|\x00-\x1f]|(?<![^/])[./]|/$')


def field_files(names: Iterable[str], convention: str = "ants") -> list[str]:
    """Under the names themselves, so that they pair with their images again. Only what could hide
    a file, lead out of the folder or upset a file system is escaped.

    >>> field_files(["site/é, 1", "../a:b"])
    ['site/é, 1.nii.gz', '%2E./a%3Ab.nii.gz']
    """
    escaped = (_UNSAFE.sub(lambda found: f"%{ord(found[0]):02X}", name) for name in names)
    fitting = (
        one if len(one.encode()) <= MOST_NAME_BYTES else as_file_name(one, "") for one in escaped
    )
    return [one + ENDINGS[convention] for one in fitting]


def _as_itk_has_it(field: Subject) -> Grid:
    """A picture has no header, and ITK takes its first axis for the second."""
    return field.grid if field.grid.placed else field.placed_by("itk").grid


def _save_array(field: np.ndarray, *, path: Path) -> None:
    with atomic(path) as partial:
        np.save(partial, np.asarray(field, np.float32))


def _save_warp(field: np.ndarray, *, grid: Grid, path: Path, marks: list[str]) -> None:
    save_field(np.asarray(field, np.float32), grid, path, marks)


def write_fields(
    fields: Mapping[str, xr.DataArray], folder: OutputFolder, convention: str = "ants"
) -> list[Path]:
    """Each is one field, or a stack of one."""
    names = field_files(fields, convention)
    sources = [
        (pair, method, weight)
        for pair, field in fields.items()
        for method, weight in field.attrs.get("methods", {}).items()
    ]
    with folder.opened(names + [SOURCES] * bool(sources)), folder.staging() as staged:
        tasks = []
        for name, stack in zip(names, map(as_fields, fields.values()), strict=True):
            (field,) = Group.of_stack(stack)
            path = staged.absolute() / name
            marks = [OWN_SEARCH_MARK] * is_own(stack.attrs) + [FUSED_MARK] * is_fused(field.notes)
            if convention == "voxel":
                tasks.append(task(_save_array, field.data, path=path))
            else:
                tasks.append(
                    task(_save_warp, field.data, grid=_as_itk_has_it(field), path=path, marks=marks)
                )
        compute(tasks, "Writing")
        if sources:
            table = pd.DataFrame(sources, columns=["pair", "method", "weight"])
            write_text(staged / SOURCES, to_csv(table))
        folder.commit(staged)
    return [folder.path / name for name in names]
