"""A transform for each volume of a series: fMRIPrep's ITK file, MCFLIRT's folder, AFNI's rows."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from regeval.errors import InputError
from regeval.io.text import read_text, reading
from regeval.io.tool_folders import mcflirt_matrices
from regeval.io.transforms.itk_files import from_simpleitk, from_text, is_itk_text
from regeval.io.transforms.matrices import (
    as_matrix,
    matrix_transform,
    read_plain_matrix,
    rows_of_numbers,
)
from regeval.io.transforms.steps import Transform

Reader = Callable[[], Transform]


def _itk_block(path: Path, index: int, text: str) -> Transform:
    """SimpleITK reads only a file's first transform, and does not count its parameters."""
    name = f"{path}[{index}]"
    with reading(Path(name)):
        entries = dict(re.findall(r"^(\w+):(.*)", text, re.MULTILINE))
        parameters = [float(word) for word in entries["Parameters"].split()]
        is_whole = "FixedParameters" in entries
        transform = from_text(f"#Insight Transform File V1.0\n#Transform 0\n{text}\n")
    if not is_whole or len(parameters) != transform.GetNumberOfParameters():
        raise InputError(f"{name}: this transform is truncated or damaged")
    if not transform.IsLinear():
        raise InputError(f"{name}: a series of transforms must be linear")
    return replace(from_simpleitk(transform, name), files=(path,))


def _itk_blocks(path: Path) -> list[Reader]:
    text = read_text(path)
    blocks = re.split(r"^[ \t]*(?=Transform[ \t]*:)", text, flags=re.MULTILINE)[1:]
    n_marks = len(re.findall(r"^#Transform \d", text, re.MULTILINE))
    if "CompositeTransform" in text[:200] or max(len(blocks), n_marks) < 2:
        return []
    if n_marks > len(blocks):
        raise InputError(f"{path}: damaged: it numbers {n_marks} transforms, and has {len(blocks)}")
    blocks = [block.partition("#Transform")[0] for block in blocks]
    return [partial(_itk_block, path, index, block) for index, block in enumerate(blocks)]


def _afni_row(path: Path, index: int, row: list[float]) -> Transform:
    matrix = as_matrix(row) if len(row) == 12 else None
    if matrix is None:
        raise InputError(f"{path}[{index}]: this row is not a matrix of 12 numbers")
    return matrix_transform(matrix, path, "afni")


def _afni_rows(path: Path) -> list[Reader]:
    rows = rows_of_numbers(path) or []
    if len(rows) < 2 or not any(len(row) == 12 for row in rows):
        return []
    return [partial(_afni_row, path, index, row) for index, row in enumerate(rows)]


def _mcflirt(folder: Path) -> list[Reader]:
    files = mcflirt_matrices(folder)
    if (missing := next((i for i in range(len(files)) if i not in files), None)) is not None:
        raise InputError(f"{folder}: MAT_{missing:04} is missing")
    return [partial(read_plain_matrix, files[index], "fsl") for index in range(len(files))]


def _of_volume(read: Reader, source: str) -> Transform:
    return replace(read(), volume=source)


def series_in(path: Path, convention: str) -> list[Reader]:
    """What reads each volume's transform; nothing, if this is not a series of them."""
    readers = []
    if path.is_dir():
        readers = _mcflirt(path)
    elif path.suffix.lower() in (".txt", ".tfm") and is_itk_text(path):
        readers = _itk_blocks(path)
    elif path.suffix.lower() == ".1d" or (convention == "afni" and path.suffix.lower() == ".txt"):
        readers = _afni_rows(path)
    return [partial(_of_volume, read, f"{path}[{index}]") for index, read in enumerate(readers)]
