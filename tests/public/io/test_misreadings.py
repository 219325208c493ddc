"""Each way of misreading each kind of transform gets a message, and a right one gets none."""

import warnings

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from helpers import pulled, save_field, slow_except, smooth_field, smooth_noise, voxel_indices
from scipy.spatial.transform import Rotation

import regeval

SHAPES = {2: (72, 72), 3: (36, 36, 36)}
VOXEL_SIZE = 2


def true_matrix(ndim, rng):
    """A turn about the middle and a shift, in voxels, whose components all differ."""
    turn = Rotation.from_euler("z", rng.choice([-1, 1]) * rng.uniform(6, 10), degrees=True)
    matrix = np.eye(ndim + 1)
    matrix[:-1, :-1] = turn.as_matrix()[:ndim, :ndim]
    middle = np.array(SHAPES[ndim]) / 2
    shift = rng.choice([-1, 1], ndim) * rng.permutation([2.0, 4.5, 3])[:ndim]
    matrix[:-1, -1] = middle - matrix[:-1, :-1] @ middle + shift
    return matrix


def field_of(matrix):
    ndim = len(matrix) - 1
    places = voxel_indices(SHAPES[ndim])
    return np.float32(places @ matrix[:-1, :-1].T + matrix[:-1, -1] - places)


def conjugated(matrix, by):
    return by @ matrix @ np.linalg.inv(by)


def reversal(matrix):
    return np.eye(len(matrix))[[*range(len(matrix) - 2, -1, -1), -1]]


def scaling(matrix, *factors):
    return np.diag([*np.resize(factors, len(matrix) - 1), 1.0])


OF_A_MATRIX = {
    "right": lambda matrix: matrix,
    "inverse": np.linalg.inv,
    "transpose": np.transpose,
    "axis order": lambda matrix: conjugated(matrix, reversal(matrix)),
    "sign": lambda matrix: conjugated(matrix, scaling(matrix, -1, -1, 1)),
    "units": lambda matrix: conjugated(matrix, scaling(matrix, VOXEL_SIZE)),
}
OF_A_FIELD = {
    "right": lambda field: field,
    "inverse": lambda field: regeval.invert(field[None]).values[0],
    "transpose": lambda field: np.moveaxis(field.T, 0, -1)[..., ::-1],
    "axis order": lambda field: field[..., ::-1],
    "sign": lambda field: field * [-1, 1, 1][: field.shape[-1]],
    "units": lambda field: field * VOXEL_SIZE,
}
AFFINE = np.diag([VOXEL_SIZE] * 3 + [1.0])


def as_text(matrix, folder):
    np.savetxt(folder / "matrix.txt", matrix)
    return folder / "matrix.txt", "voxel"


def as_itk(matrix, folder):
    """Its shift is kept apart, so only the rest can be transposed."""
    ndim = len(matrix) - 1
    if matrix[-1, :-1].any():
        matrix = matrix.copy()
        matrix[:-1, -1], matrix[-1, :-1] = matrix[-1, :-1].copy(), 0
    lps = conjugated(matrix, scaling(matrix, -VOXEL_SIZE, -VOXEL_SIZE, VOXEL_SIZE))
    transform = sitk.AffineTransform(lps[:-1, :-1].ravel().tolist(), lps[:ndim, -1].tolist())
    sitk.WriteTransform(transform, str(folder / "affine.tfm"))
    return folder / "affine.tfm", "itk"


def as_warp(field, folder):
    save_field(field, AFFINE, folder / "warp.nii.gz")
    return folder / "warp.nii.gz", "ants"


def as_composite(field, folder):
    vectors = sitk.ReadImage(as_warp(field, folder)[0], sitk.sitkVectorFloat64)
    sitk.WriteTransform(sitk.DisplacementFieldTransform(vectors), str(folder / "all.h5"))
    return folder / "all.h5", "itk"


MATRICES = {"text": as_text, "array": lambda matrix, _: (matrix, "voxel"), "itk": as_itk}
FIELDS = {"warp": as_warp, "composite": as_composite, "vectors": lambda field, _: (field, {})}


@pytest.mark.parametrize("ndim", slow_except([2], [2, 3]))
@pytest.mark.parametrize("kind", [*MATRICES, *FIELDS])
def test_a_misreading_is_named_and_a_right_reading_is_not(kind, ndim, tmp_path):
    rng = np.random.default_rng([ndim, len(kind)])
    matrix = true_matrix(ndim, rng)
    field = field_of(matrix) + (smooth_field(SHAPES[ndim], 0.5) if kind in FIELDS else 0)
    moving = np.float32(100 + 25 * smooth_noise(SHAPES[ndim], 2))
    images = [nib.Nifti1Image(one, AFFINE) for one in (np.float32(pulled(moving, field)), moving)]
    for mistake in OF_A_MATRIX:
        if kind in FIELDS:
            given, convention = FIELDS[kind](np.float32(OF_A_FIELD[mistake](field)), tmp_path)
        else:
            given, convention = MATRICES[kind](OF_A_MATRIX[mistake](matrix), tmp_path)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                regeval.compare_pairs(*images, {"a": given}, convention=convention, diagnose=False)
                said = " ".join(str(one.message) for one in caught)
            except regeval.InputError as error:
                said = str(error)
        if kind in MATRICES and mistake == "sign" and np.abs(matrix[:2, -1]).max() < 1.5:
            continue  # this misreading is all but the right transform
        is_named = "may be misread" in said or "transpose it" in said
        assert is_named == (mistake != "right"), f"{mistake}: {said}"
