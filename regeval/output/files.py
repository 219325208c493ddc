"""Files that appear whole or not at all: text, and one subject's image, labels or field."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import quote

import nibabel as nib
import numpy as np
from scipy import ndimage

from regeval.engine.cache import digest
from regeval.errors import InputError
from regeval.stack.grid import Grid
from regeval.warps.spaces import RAS_TO_LPS

MOST_NAME_BYTES = 220  # of a file system's 255, which leaves room for endings


def as_file_name(text: str, safe: str, most_bytes: int = MOST_NAME_BYTES) -> str:
    """Escaped as in a URL, but for the `safe` characters, and for letters if it would be too long.

    >>> as_file_name("é/..", ""), as_file_name("éé/", "", 12), as_file_name("é" * 99, "", 16)[:4]
    ('%C3%A9%2F..', 'éé%2F', 'ééé~')
    """
    escaped = quote(text, safe=safe)
    if len(escaped) <= most_bytes:
        return escaped
    name = "".join(one if one.isalnum() else quote(one, safe=safe) for one in text)
    if len(name.encode()) <= most_bytes:
        return name
    return f"{name.encode()[: most_bytes - 9].decode(errors='ignore')}~{digest(text)[:8]}"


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
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")


def _save(
    values: np.ndarray, affine: np.ndarray, path: Path, intent: str = "none", about: str = ""
) -> None:
    image = nib.Nifti1Image(values, affine)
    image.set_qform(affine, "scanner")
    if not np.allclose(image.get_qform(), affine, atol=1e-3):
        image.set_qform(None)  # a sheared grid has no qform
    image.set_sform(affine, "scanner")
    image.header.set_xyzt_units("mm")
    image.header.set_intent(intent)
    image.header["descrip"] = about
    with atomic(path) as partial:
        image.to_filename(partial)


def _is_axial(grid: Grid) -> bool:
    return grid.ndim == 2 and np.abs(grid.affine[2, :2]).max() < 1e-4


def save_image(values: np.ndarray, grid: Grid, path: Path) -> None:
    """A slice that is not axial is a volume one voxel thick, since ITK's 2D space is axial."""
    if values.dtype.kind in "iu":
        kinds = (np.uint8, np.int16, np.int32)
        smallest = next(kind for kind in kinds if (values.astype(kind) == values).all())
        values = values.astype(smallest)
    if grid.ndim != 3 and not _is_axial(grid):
        values = values[..., None]
    _save(values, grid.affine, path)


def without_shear(values: np.ndarray, grid: Grid) -> tuple[np.ndarray, Grid]:
    """A map of a tilted scan, on the upright grid round it, since ITK opens no sheared one."""
    axes = grid.affine[:3, :3]
    within_slices = np.linalg.lstsq(axes[:, :2], axes[:, 2])[0]  # by which each slice is shifted
    drift = within_slices * (grid.shape[-1] - 1)
    if grid.ndim < 3 or np.abs(within_slices).max() < 1e-4:
        return values, grid
    to_own = np.eye(4)
    to_own[:2, 2] = -within_slices
    to_own[:2, 3] = np.minimum(np.rint(drift), 0)
    shape = (*(grid.shape[:2] + np.abs(np.rint(drift)).astype(int)).tolist(), grid.shape[2])
    how: dict[str, Any] = {"order": 0, "mode": "grid-constant", "cval": np.nan}
    upright = ndimage.affine_transform(values, to_own, output_shape=shape, **how)
    return upright, Grid(shape, grid.affine @ to_own)


def save_field(field: np.ndarray, grid: Grid, path: Path, marks: Sequence[str] = ()) -> None:
    """As ANTs writes a warp: displacements in LPS millimetres, shape (X, Y, Z, 1, components)."""
    to_lps = (RAS_TO_LPS @ grid.affine)[:3, : grid.ndim]
    vectors = field @ np.float32(to_lps.T)
    affine = grid.affine
    if _is_axial(grid):
        vectors = vectors[:, :, None, :2]
    elif grid.ndim == 2:
        # ITK would take a last axis of length 1 for a 2D field, and lose the slice's plane.
        vectors = vectors[:, None]
        affine = affine[:, [0, 2, 1, 3]]
    _save(vectors[:, :, :, None], affine, path, "vector", "; ".join(marks))
