"""What every reader of images shares: a file's header, its place in each world, and colour."""

import math
import os
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from regeval.errors import InputError
from regeval.io.paths import extension_of
from regeval.stack.grid import PICTURE_AFFINE, Grid
from regeval.stack.inputs import Content
from regeval.warps.spaces import RAS_TO_LPS, fsl_scaling

Places = dict[str, np.ndarray]  # from the file's world to a tool's space

MAX_VOXELS = 1_000_000_000
LUMINANCE = np.array([0.2125, 0.7154, 0.0721], np.float32)  # as ITK turns colour to grey


def is_singular(affine: np.ndarray) -> bool:
    return not np.isfinite(affine).all() or np.linalg.matrix_rank(affine) < 4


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
    """The file's affine by SimpleITK, without the warnings that it prints from C++."""
    import SimpleITK as sitk

    reader = sitk.ImageFileReader()
    reader.SetFileName(str(path))
    was_shown = sitk.ProcessObject.GetGlobalWarningDisplay()
    sitk.ProcessObject.SetGlobalWarningDisplay(False)
    try:
        reader.ReadImageInformation()
    except RuntimeError:
        return None
    finally:
        sitk.ProcessObject.SetGlobalWarningDisplay(was_shown)
    return itk_affine(reader)


def picture_places(path: Path, own: np.ndarray = PICTURE_AFFINE) -> Places:
    """For ITK a picture's x is the column, and a stated resolution gives its pixels a size."""
    affine = _as_itk_reads(path)
    if affine is None:
        return {}
    return {"itk": affine[:, [1, 0, 2, 3]] @ np.linalg.inv(own)}


def volume_places(path: Path, header: Any, affine: np.ndarray, is_in_doubt: bool) -> Places:
    """For a NIfTI or Analyze header. It `is_in_doubt` with no matrix, or with two that differ."""
    if is_singular(affine):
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


class ReadOptions(NamedTuple):
    """What a file holds, if `colour` may become grey, and the wanted `structures` or `channel`."""

    content: Content | Literal["field"] = "image"
    colour: bool = False
    structures: tuple[tuple[int, str], ...] = ()
    channel: str = ""

    @property
    def kind(self) -> str:
        return "labels" if self.content in ("hard", "fuzzy") else self.content


AN_IMAGE = ReadOptions()
A_FIELD = ReadOptions("field")


class Intent(NamedTuple):
    """What a NIfTI header says that the values are."""

    code: int = 0
    name: str = ""
    p1: float = 0
    description: str = ""
    is_regevals: bool = False  # written as `register` writes, in nibabel's world and not ITK's


@dataclass(frozen=True, eq=False)
class Header:
    """What a file says of itself. `shape` is that of the array that `read_voxels` returns."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    affine: np.ndarray
    placed: bool = True
    intent: Intent | None = None  # of NIfTI files
    places: Places = field(default_factory=dict)
    n_times: int = 0  # if the file says so: its pages are so many frames or volumes
    oriented: bool = True  # False if it has a voxel size, but no left or up
    frame: str = ""  # DICOM's frame of reference

    def __post_init__(self) -> None:
        if self.dtype.kind not in "biuf":
            raise InputError(f"{self.path}: holds {self.dtype} values; real numbers are needed")

    @cached_property
    def grid(self) -> Grid:
        """The grid of up to three axes. One of length 1 is dropped, wherever it stands."""
        padded = (*self.shape, 1, 1)[:3]
        kept = [axis for axis in range(3) if padded[axis] > 1]
        if len(kept) < 2:
            raise InputError(f"{self.path}: shape {self.shape} is not that of a 2D or 3D image")
        affine = Grid(padded, self.affine).thin_last().affine if self.placed else self.affine
        if len(kept) == 2 and not affine[:3, 2].any():
            affine = affine.copy()
            affine[:3, 2] = np.cross(affine[:3, 0], affine[:3, 1])  # 2D headers may leave it out
        if is_singular(affine):
            raise InputError(
                f"{self.path}: the header's voxel-to-world matrix is singular or not finite"
            )
        return Grid(tuple(padded[axis] for axis in kept), affine, self.placed, self.oriented)


def check_size(path: Path, shape: tuple[int, ...]) -> None:
    described = "x".join(map(str, shape))
    if min(shape, default=0) < 1:
        raise InputError(f"{path}: the header gives an empty or negative shape, {described}")
    setting = os.environ.get("REGEVAL_MAX_VOXELS", MAX_VOXELS)
    try:
        limit = int(float(setting))
    except ValueError:
        raise InputError(f"REGEVAL_MAX_VOXELS must be a number, not {setting!r}") from None
    if math.prod(shape) > limit:
        raise InputError(
            f"{path}: the header claims {described} voxels, more than the limit of {limit:,}. "
            "If that is right, raise REGEVAL_MAX_VOXELS"
        )


def grey(path: Path, channels: np.ndarray, wanted: ReadOptions) -> np.ndarray:
    """The grey values of pixels whose last axis is grey or RGB, with or without alpha."""
    if channels.shape[-1] < 3:
        return channels[..., 0]
    colour = channels[..., :3]
    spread = colour.max(axis=-1).astype(float) - colour.min(axis=-1)
    # JPEG's colour transform leaves a grey level or two of rounding between channels.
    tolerance = 2 if extension_of(path) in (".jpg", ".jpeg") else 0
    if spread.max() <= tolerance:
        return colour[..., 1]
    if not wanted.colour:
        raise InputError(
            f"{path}: this is a colour image. Save it with one grey channel, or ask for colour "
            "(--colour, or colour=True)"
        )
    if wanted.kind == "labels":
        return colour.astype(np.int64) @ [2**16, 2**8, 1]
    return colour @ LUMINANCE


def through_palette(
    path: Path, indices: np.ndarray, palette: np.ndarray, wanted: ReadOptions
) -> Any:
    """Grey values; but in a label map with a coloured palette, the indices are the labels."""
    if wanted.kind == "labels" and (palette != palette[:, :1]).any():
        return indices
    return grey(path, palette[indices], wanted)
