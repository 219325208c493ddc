"""Writing one subject's image, labels or field as NIfTI."""

from pathlib import Path

import nibabel as nib
import numpy as np

from regeval.core.grid import Grid
from regeval.io.atomic import atomic
from regeval.io.formats import RAS_TO_LPS


def _save(values: np.ndarray, affine: np.ndarray, path: Path, intent: str = "none") -> None:
    image = nib.Nifti1Image(values, affine)
    image.set_qform(affine, "scanner")
    if not np.allclose(image.get_qform(), affine, atol=1e-3):
        image.set_qform(None)  # a sheared grid has no qform
    image.set_sform(affine, "scanner")
    image.header.set_xyzt_units("mm")
    image.header.set_intent(intent)
    with atomic(path) as partial:
        image.to_filename(partial)


def _is_axial(grid: Grid) -> bool:
    return grid.ndim == 2 and np.abs(grid.affine[2, :2]).max() < 1e-4


def save_image(values: np.ndarray, grid: Grid, path: Path) -> None:
    """A slice that is not axial is a volume one voxel thick, since ITK's 2D space is axial."""
    if values.dtype.kind in "iu":
        small = next(
            t for t in (np.uint8, np.int16, np.int32) if (values.astype(t) == values).all()
        )
        values = values.astype(small)
    _save(values if grid.ndim == 3 or _is_axial(grid) else values[..., None], grid.affine, path)


def save_field(field: np.ndarray, grid: Grid, path: Path) -> None:
    """As ANTs writes a warp: displacements in LPS millimetres, shape (X, Y, Z, 1, components)."""
    vectors = field @ np.float32((RAS_TO_LPS @ grid.affine)[:3, : grid.ndim].T)
    affine = grid.affine
    if _is_axial(grid):
        vectors = vectors[:, :, None, :2]
    elif grid.ndim == 2:
        # ITK would take a last axis of length 1 for a 2D field, and lose the slice's plane.
        vectors, affine = vectors[:, None], affine[:, [0, 2, 1, 3]]
    _save(vectors[:, :, :, None], affine, path, "vector")
