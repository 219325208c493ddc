"""Matrices as plain text: FLIRT's, AFNI's, NiftyReg's, Greedy's and MRtrix's, and homographies."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from regeval.errors import InputError
from regeval.io.formats.reading import read_header, read_voxels
from regeval.io.header import A_FIELD, is_singular
from regeval.io.tables import as_number
from regeval.io.text import first_bytes, read_text, reading
from regeval.io.tool_folders import mcflirt_matrices
from regeval.io.transforms.itk_files import from_simpleitk, from_text, is_itk_text
from regeval.io.transforms.steps import Projective, Transform, checked_affine
from regeval.warps.spaces import INDEX_SPACES, MATRICES, is_planar

OF_PIXELS = [name for name, meaning in MATRICES.items() if meaning.space in INDEX_SPACES]
SHAPES = ((3, 3), (2, 3), (4, 4), (3, 4))
# Of a homography's last row. Beyond it, the horizon would lie within 500 pixels of the corner.
STEEPEST = 2e-3
MOST_BYTES = 10**7
_PLANE = np.ix_([0, 1, 3], [0, 1, 3])

TransformReader = Callable[[], Transform]


def _number(word: str) -> float:
    number = float.fromhex(word) if "0x" in word else as_number(word)  # FLIRT may write either
    if number is None:
        raise ValueError(word)
    return number


def _words(line: str) -> list[str]:
    """Brackets are as NumPy prints them. A comma between spaces' words is a decimal one."""
    words = line.partition("#")[0].translate(str.maketrans("[];", "   ")).split()
    has_commas = len(words) == 1 or any(word.endswith(",") for word in words)
    return re.findall(r"[^, ]+", " ".join(words)) if has_commas else words


def _rows_of_numbers(path: Path) -> list[list[float]]:
    """There are none if the file holds anything else."""
    with reading(path):
        if path.stat().st_size > MOST_BYTES or b"\0\0" in path.read_bytes():
            return []
    lines = filter(None, map(_words, read_text(path).splitlines()))
    try:
        return [list(map(_number, words)) for words in lines]
    except (ValueError, OverflowError):
        return []


def _as_matrix(numbers: list[float]) -> np.ndarray | None:
    """A 4x4 matrix, from all its rows or three, or from a 3x3 one of a plane."""
    if len(numbers) not in (9, 12, 16):
        return None
    matrix = np.eye(4)
    if len(numbers) == 9:
        matrix[_PLANE] = np.reshape(numbers, (3, 3)) / (numbers[8] or 1)
    else:
        matrix[: len(numbers) // 4] = np.reshape(numbers, (-1, 4))
    ends = matrix[3], matrix[:, 3]  # the second, if it acts on row vectors
    is_known = len(numbers) == 9 or any(np.allclose(one, [0, 0, 0, 1], atol=1e-4) for one in ends)
    return matrix if is_known and not is_singular(matrix) else None


def plain_matrix(path: Path) -> np.ndarray | None:
    """If that is what the file holds."""
    rows = _rows_of_numbers(path)
    if list(map(len, rows)) == [3, 3]:  # a plane's affine, as OpenCV has it
        rows.append([0, 0, 1])
    return _as_matrix([number for row in rows for number in row])


def _for_columns(stored: np.ndarray, path: Path, convention: str) -> np.ndarray:
    """A matrix that acts on row vectors has its shift in its last row."""
    steepest = 0 if convention == "matlab" else STEEPEST
    if stored[:3, 3].any() or np.abs(stored[3, :3]).max() <= steepest:
        return stored
    if convention != "matlab":
        raise InputError(
            f"{path}: its last row holds a shift, and its last column none, as in MATLAB's "
            "tform.T. Give the convention matlab; or if it is another tool's, transpose it"
        )
    return stored.T


def _matrix_transform(stored: np.ndarray, path: Path, convention: str) -> Transform:
    stored = _for_columns(stored, path, convention)
    if convention not in MATRICES:
        planar = "opencv for a homography as OpenCV or scikit-image finds it, " * is_planar(stored)
        raise InputError(
            f"{path}: a bare matrix does not say which tool wrote it. Name the convention: {planar}"
            "fsl for FLIRT's, or greedy, niftyreg, mrtrix, dipy, afni, matlab, voxel or voxel-zyx"
        )
    meaning = MATRICES[convention]
    matrix = meaning.in_space(stored)
    # A homography's last row is small, and counts all the same.
    is_projective = is_planar(stored) and np.abs(stored[3] - [0, 0, 0, 1]).max() > 1e-12
    step = Projective(path, matrix) if is_projective else checked_affine(path, matrix)
    is_in_mm = is_projective and convention not in OF_PIXELS
    description = "a homography in millimetres" if is_in_mm else meaning.description
    how = {"matrix": matrix, "stored": stored}
    return Transform((path,), (step,), meaning.space, description, reading=how)


def read_plain_matrix(path: Path, convention: str) -> Transform:
    stored = plain_matrix(path)
    if stored is None:
        raise InputError(
            f"{path}: not an ITK or ANTs transform file, nor one matrix of 3 or 4 rows as text"
        )
    return _matrix_transform(stored, path, "afni" if path.suffix.lower() == ".1d" else convention)


def array_transform(array: np.ndarray, path: Path, convention: str) -> Transform:
    """From a matrix of one of the `SHAPES`, which may lack its last row."""
    size = array.shape[1]
    rows = np.vstack([array, np.eye(size)[-1]])[:size]
    stored = _as_matrix(rows.ravel().tolist())
    if stored is None:
        raise InputError(f"{path}: its matrix is singular or not finite")
    return _matrix_transform(stored, path, convention)


def read_array_matrix(path: Path, convention: str) -> Transform:
    return array_transform(read_voxels(path, wanted=A_FIELD), path, convention)


def _array_matrices(path: Path, convention: str) -> list[TransformReader]:
    stack: Iterable[np.ndarray] = ()
    with suppress(InputError):  # its reader will say what is wrong with it
        if read_header(path, A_FIELD).shape[1:] in SHAPES:
            stack = read_voxels(path, wanted=A_FIELD)
    return [partial(array_transform, matrix, path, convention) for matrix in stack]


def holds_afni_parameters(path: Path) -> bool:
    """Shifts and angles; and in rows of twelve, scales near 1 and shears near 0."""
    if b"3dAllineate parameters" in first_bytes(path):
        return True
    rows = _rows_of_numbers(path) if path.suffix.lower() == ".1d" else []
    lengths = set(map(len, rows))
    if lengths == {12}:
        return bool((np.abs(np.array(rows)[:, 6:] - [1, 1, 1, 0, 0, 0]) < 0.3).all())
    return lengths == {6}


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


def _itk_blocks(path: Path) -> list[TransformReader]:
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
    matrix = _as_matrix(row) if len(row) == 12 else None
    if matrix is None:
        raise InputError(f"{path}[{index}]: this row is not a matrix of 12 numbers")
    return _matrix_transform(matrix, path, "afni")


def _mcflirt(folder: Path) -> list[TransformReader]:
    files = mcflirt_matrices(folder)
    if (missing := next((i for i in range(len(files)) if i not in files), None)) is not None:
        raise InputError(f"{folder}: MAT_{missing:04} is missing")
    return [partial(read_plain_matrix, files[index], "fsl") for index in range(len(files))]


def _of_volume(read: TransformReader, source: str) -> Transform:
    return replace(read(), volume=source)


def series_in(path: Path, convention: str) -> list[TransformReader]:
    """What reads each volume's transform; nothing, if this is not a series of them."""
    readers = []
    if path.is_dir():
        readers = _mcflirt(path)
    elif path.suffix.lower() == ".npy":
        readers = _array_matrices(path, convention)
    elif path.suffix.lower() in (".txt", ".tfm") and is_itk_text(path):
        readers = _itk_blocks(path)
    elif path.suffix.lower() == ".1d" or (convention == "afni" and path.suffix.lower() == ".txt"):
        rows = _rows_of_numbers(path)
        if len(rows) > 1 and any(len(row) == 12 for row in rows):
            readers = [partial(_afni_row, path, index, row) for index, row in enumerate(rows)]
    return [partial(_of_volume, read, f"{path}[{index}]") for index, read in enumerate(readers)]
