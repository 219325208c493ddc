"""Where other tools put an image, when that is not where nibabel does."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from regeval.core.grid import PICTURE_AFFINE, Grid
from regeval.warps.spaces import fsl_scaling

RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
Places = dict[str, np.ndarray]  # from the file's world to a tool's space


@contextmanager
def quiet_itk() -> Iterator[Any]:
    """SimpleITK, without the warnings that it prints from C++."""
    import SimpleITK as sitk

    was_shown = sitk.ProcessObject.GetGlobalWarningDisplay()
    sitk.ProcessObject.SetGlobalWarningDisplay(False)
    try:
        yield sitk
    finally:
        sitk.ProcessObject.SetGlobalWarningDisplay(was_shown)


def ras_affine(origin: Any, spacing: Any, direction: Any) -> np.ndarray:
    """From voxels to RAS, for ITK's geometry, which is in LPS."""
    ndim = len(origin)
    axes = np.reshape(direction, (ndim, ndim)) * spacing
    spatial = min(ndim, 3)
    affine = np.eye(4)
    affine[:spatial, :spatial] = axes[:spatial, :spatial]
    affine[:spatial, 3] = origin[:spatial]
    return RAS_TO_LPS @ affine


def itk_affine(image: Any) -> np.ndarray:
    """Of a SimpleITK image, or a reader that has read its header."""
    return ras_affine(image.GetOrigin(), image.GetSpacing(), image.GetDirection())


def _as_itk_reads(path: Path) -> np.ndarray | None:
    with quiet_itk() as sitk:
        reader = sitk.ImageFileReader()
        reader.SetFileName(str(path))
        try:
            reader.ReadImageInformation()
        except RuntimeError:
            return None
        return itk_affine(reader)


def picture_places(path: Path) -> Places:
    """For ITK a picture's x is the column, and a stated resolution gives its pixels a size."""
    affine = _as_itk_reads(path)
    if affine is None:
        return {}
    return {"itk": affine[:, [1, 0, 2, 3]] @ np.linalg.inv(PICTURE_AFFINE)}


def volume_places(path: Path, header: Any, affine: np.ndarray, is_in_doubt: bool) -> Places:
    """For a NIfTI or Analyze header. It `is_in_doubt` with no matrix, or with two that differ."""
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine) < 4:
        return {}
    grid = Grid((*header.get_data_shape(), 1, 1)[:3], affine)
    voxel_sizes = np.abs(header["pixdim"][1:4]).astype(float)
    voxel_sizes = np.where(voxel_sizes > 0, voxel_sizes, 1)
    from_voxels = {}
    if not np.allclose(voxel_sizes, grid.spacing, rtol=1e-4):
        from_voxels["fsl"] = fsl_scaling(grid, voxel_sizes)
    by_itk = _as_itk_reads(path) if is_in_doubt else None
    if by_itk is not None:
        from_voxels["itk"] = by_itk
    if not (header.get("qform_code", 0) or header.get("sform_code", 0)):
        from_voxels["niftyreg"] = np.diag([*voxel_sizes, 1.0])
    return {space: matrix @ np.linalg.inv(affine) for space, matrix in from_voxels.items()}
