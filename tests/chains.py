"""One known map between two oblique grids, and the ways in which tools would write it down."""

import nibabel as nib
import numpy as np
import SimpleITK as sitk
from helpers import FIELD_GRIDS, centred, oblique_affine, smooth_field, smooth_noise
from nibabel.affines import apply_affine
from scipy import ndimage

import regeval

SHAPE = (14, 16, 12)
MOVING_SHAPE = (26, 22, 24)
FIXED = centred(FIELD_GRIDS["oblique"], SHAPE)
MOVING = centred(oblique_affine((-1.4, 1.6, 1.7), (-12, 8, 95)), MOVING_SHAPE)
IMAGE = smooth_noise(MOVING_SHAPE, 2)
INDICES = np.moveaxis(np.indices(SHAPE), 0, -1)
X = apply_affine(FIXED, INDICES)
SHIFTS = smooth_field(SHAPE, 0.6, 3).astype(float)  # RAS millimetres
AFFINE = oblique_affine((1.05, 0.95, 1), (4, -3, 5), (1.5, -2, 1))
LPS = np.diag([-1.0, -1, 1, 1])


def save(path, values, affine=FIXED, **header):
    path.parent.mkdir(parents=True, exist_ok=True)
    image = nib.Nifti1Image(np.asarray(values, np.float32), affine)
    for key, value in header.items():
        image.header[key] = value
    nib.save(image, path)
    return path


def save_pair(folder):
    return save(folder / "fixed.nii", X[..., 0]), save(folder / "moving.nii", IMAGE, MOVING)


def itk_field(path, ras, affine=FIXED):
    return save(path, (ras * [-1, -1, 1])[:, :, :, None], affine, intent_code=1007)


def itk_affine(ras):
    lps = LPS @ ras @ LPS
    return sitk.AffineTransform(lps[:3, :3].ravel().tolist(), lps[:3, 3].tolist())


def save_itk_affine(path, ras):
    path.parent.mkdir(parents=True, exist_ok=True)
    sitk.WriteTransform(itk_affine(ras), str(path))
    return path


def fsl_matrix(affine, shape):
    matrix = np.diag([*nib.affines.voxel_sizes(affine), 1])
    if np.linalg.det(affine) > 0:
        matrix = matrix @ nib.affines.from_matvec(np.diag([-1, 1, 1]), [shape[0] - 1, 0, 0])
    return matrix


def cardinal(affine):
    axes = affine[:3, :3]
    nearest = np.abs(axes) == np.abs(axes).max(axis=0)
    return nib.affines.from_matvec(
        nearest * np.sign(axes) * nib.affines.voxel_sizes(affine), affine[:3, 3]
    )


def assert_pulls_from(points, fields, moving, tolerance=1e-3):
    """That the fields fetch the moving image's values at these RAS points."""
    voxels = apply_affine(np.linalg.inv(MOVING), points)
    expected = ndimage.map_coordinates(IMAGE, np.moveaxis(voxels, -1, 0), order=1, cval=np.nan)
    found = regeval.warp(regeval.open_subjects(moving), fields).values[0]
    assert np.isfinite(expected).mean() > 0.5
    assert np.nanmax(np.abs(found - expected)) < tolerance and np.isfinite(found).all()
