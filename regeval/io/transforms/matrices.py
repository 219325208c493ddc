"""Affines as plain text: FLIRT's, AFNI's, NiftyReg's, Greedy's and MRtrix's."""

from pathlib import Path

import numpy as np

from regeval.errors import InputError
from regeval.io.tables import as_number
from regeval.io.text import read_text
from regeval.io.transforms.steps import Affine, Transform
from regeval.warps.spaces import MEANINGS, matrix_in_space

TOOLS = {
    "fsl": "a FLIRT matrix",
    "fsl-absolute": "a FLIRT matrix",
    "afni": "an AFNI matrix",
    "niftyreg": "a RAS matrix",
    "greedy": "a RAS matrix",
    "mrtrix": "a RAS matrix",
}
MOST_BYTES = 100_000


def _number(word: str) -> float | None:
    try:
        return float.fromhex(word) if "0x" in word else as_number(word)  # FLIRT may write either
    except ValueError:
        return None


def plain_matrix(path: Path) -> np.ndarray | None:
    """The 4x4 matrix, if that is what the file holds: whole, without its last row, or in 2D."""
    if path.stat().st_size > MOST_BYTES or b"\0\0" in path.read_bytes():
        return None
    lines = [line.partition("#")[0].split() for line in read_text(path).splitlines()]
    numbers = [_number(word) for line in lines for word in line]
    if None in numbers or len(numbers) not in (9, 12, 16):
        return None
    matrix = np.eye(4)
    if len(numbers) == 9:
        matrix[np.ix_([0, 1, 3], [0, 1, 3])] = np.reshape(np.array(numbers), (3, 3))
    else:
        matrix[: len(numbers) // 4] = np.reshape(np.array(numbers), (-1, 4))
    is_affine = np.allclose(matrix[3], [0, 0, 0, 1], atol=1e-4)
    return matrix if is_affine and np.linalg.matrix_rank(matrix) == 4 else None


def read_plain_matrix(path: Path, convention: str) -> Transform:
    stored = plain_matrix(path)
    if stored is None:
        raise InputError(
            f"{path}: not an ITK or ANTs transform file, nor one matrix of 3 or 4 rows as text"
        )
    if path.suffix.lower() == ".1d":
        convention = "afni"
    if convention not in TOOLS:
        raise InputError(
            f"{path}: a bare matrix does not say which tool wrote it. Name the convention: fsl for "
            "FLIRT's, or greedy, niftyreg, mrtrix or afni"
        )
    space = MEANINGS[convention].space
    step = Affine(matrix_in_space(stored, space))
    return Transform(
        (path,),
        (step,),
        space,
        TOOLS[convention],
        reading={"matrix": step.matrix, "stored": stored},
    )
