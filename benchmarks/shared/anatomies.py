"""Groups of real, labelled images, written as files that every tool reads alike."""

from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import xarray as xr
from nibabel.processing import resample_to_output

import regeval
from benchmarks.shared.data import files_of
from benchmarks.shared.settings import sized


@dataclass(frozen=True)
class Anatomy:
    """The `design` subjects served to choose regeval's defaults, and the `held_out` did not."""

    folder: str
    images: str
    labels: str
    design: slice
    held_out: slice
    is_aligned: bool = True  # roughly, by the headers


NONE = slice(0)
OASIS = ("oasis-2d", "*/slice_norm.nii.gz", "*/slice_seg24.nii.gz")
SKULLS = ("oasis-2d", "*/slice_orig.nii.gz", "*/slice_seg24.nii.gz")
DIASTOLE = ("images/*.nii.gz", "labels/*.nii.gz")
SYSTOLE = ("images_es/*.nii.gz", "labels_es/*.nii.gz")
REAL_ANATOMIES = {
    "oasis": Anatomy(*OASIS, slice(40, 56), slice(240, 256)),
    "oasis with skulls": Anatomy(*SKULLS, slice(60, 76), slice(260, 276)),
    "hippocampus": Anatomy("hippocampus-3d", *DIASTOLE, slice(12), slice(24, 40), False),
    "acdc": Anatomy("acdc-2d", *DIASTOLE, slice(0, None, 4), slice(2, None, 4)),
    "sunnybrook": Anatomy("sunnybrook-2d", *DIASTOLE, slice(0, None, 3), slice(1, None, 3)),
    "miccai": Anatomy(
        "miccai2012-3d", "*_SS.nii.gz", "*_glm.nii.gz", slice(14, 20), slice(20, 30), False
    ),
    "acdc systole": Anatomy("acdc-2d", *SYSTOLE, NONE, slice(1, None, 4)),
    "sunnybrook systole": Anatomy("sunnybrook-2d", *SYSTOLE, NONE, slice(2, None, 3)),
    "acdc volumes": Anatomy("acdc-3d", *DIASTOLE, NONE, slice(None)),
}
ANATOMIES = sized(REAL_ANATOMIES, tiny={"oasis": Anatomy(*OASIS, slice(3), slice(3, 6))})


def _for_every_tool(file: Path, is_image: bool) -> nib.Nifti1Image:
    """Slices become plain 2D images, and whole brains are registered at 2 mm."""
    image = nib.load(file)
    voxels = np.squeeze(np.asarray(image.dataobj, np.float32 if is_image else np.int16))
    image = nib.Nifti1Image(voxels, np.eye(4) if voxels.ndim == 2 else image.affine)
    return resample_to_output(image, 2, order=1) if is_image and voxels.size > 2**22 else image


def write_group(anatomy: Anatomy, subjects: slice, folder: Path) -> int:
    """Fill `images/` and `labels/`. Returns the number of subjects."""
    for part, pattern in {"images": anatomy.images, "labels": anatomy.labels}.items():
        files = files_of(anatomy.folder, pattern)[subjects]
        (folder / part).mkdir(parents=True, exist_ok=True)
        for index, file in enumerate(files):
            nib.save(
                _for_every_tool(file, part == "images"), folder / part / f"s{index:02d}.nii.gz"
            )
    return len(files)


def reference_of(folder: Path) -> str:
    """The subject nearest the mean as supplied, or the first if their shapes differ."""
    images = {name: one.values for name, one in regeval.open_subjects(folder / "images").items()}
    if len({image.shape for image in images.values()}) > 1:
        return next(iter(images))
    rows = np.array([((one - one.mean()) / one.std()).ravel() for one in images.values()])
    return list(images)[np.linalg.norm(rows - rows.mean(axis=0), axis=1).argmin()]


def overlap_of(folder: Path, fields: xr.DataArray) -> float:
    """Inverse-volume overlap of the labels, pulled by nearest neighbour."""
    labels = regeval.open_subjects(folder / "labels", labels=True)
    try:
        return float(regeval.generalised_overlap(regeval.warp(labels, fields)).value)
    except regeval.InputError as error:
        if "points nowhere inside" not in str(error):
            raise
        return np.nan  # as the headers have them, some subjects do not even meet
