"""A file that holds a group is read in runs of volumes."""

import nibabel as nib
import numpy as np
from helpers import group, oblique_affine

from regeval import open_stack

IMAGES, LABELS = group()
AFFINE = oblique_affine()


def nifti(array, affine=AFFINE, kind=nib.Nifti1Image):
    return kind(array, affine)


def test_one_file_can_hold_the_group(tmp_path, monkeypatch):
    monkeypatch.setattr("regeval.io.images.GROUP_CHUNK_VOXELS", 2000)
    nib.save(nifti(np.moveaxis(IMAGES, 0, -1)), tmp_path / "all.nii.gz")
    np.save(tmp_path / "all.npy", IMAGES)
    for name in ("all.nii.gz", "all.npy"):
        np.testing.assert_array_equal(open_stack(tmp_path / name), IMAGES)
