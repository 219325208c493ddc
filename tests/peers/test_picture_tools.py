"""OpenCV, pystackreg and DIPY register a pair; regeval must resample as each of them does."""

import cv2
import nibabel as nib
import numpy as np
import pytest
import tifffile
from dipy.align import write_mapping
from dipy.align.imaffine import AffineMap
from dipy.align.imwarp import SymmetricDiffeomorphicRegistration
from dipy.align.metrics import SSDMetric
from dipy.io.image import save_nifti
from helpers import oblique_affine, phantom, pulled, smooth_field, smooth_noise
from pystackreg import StackReg

import regeval

FIXED = np.uint8(np.clip(128 + 40 * smooth_noise((80, 100), 4), 0, 255))
SIZE = FIXED.shape[::-1]


@pytest.fixture(autouse=True)
def with_two_pictures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cv2.imwrite("fixed.png", FIXED)
    cv2.imwrite("moving.png", turned(3))


def turned(degrees):
    matrix = cv2.getRotationMatrix2D((20, 30), degrees, 1)
    return cv2.warpAffine(FIXED, matrix, SIZE, borderMode=cv2.BORDER_REFLECT)


def assert_resampled_alike(theirs, moving, transform, convention, tolerance=1.0, **how):
    field = regeval.open_fields(transform, convention, **{"reference": "fixed.png"} | how)
    ours = regeval.warp(moving, field, interpolation="linear").values
    inner = (slice(None), *[slice(8, -8)] * (ours.ndim - 1))
    assert np.abs(ours - theirs)[inner].max() < tolerance


def test_findtransformecc_and_the_check_that_names_its_convention():
    start = np.eye(2, 3, dtype=np.float32)
    _, matrix = cv2.findTransformECC(FIXED, turned(3), start, cv2.MOTION_AFFINE)
    np.savetxt("ecc.txt", matrix)
    theirs = cv2.warpAffine(turned(3), matrix, SIZE, flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP)
    assert_resampled_alike(theirs, "moving.png", "ecc.txt", "voxel-zyx", 1.5)
    with pytest.warns(regeval.InputWarning, match="opposite direction"):
        regeval.compare_pairs("fixed.png", "moving.png", {"ecc": "ecc.txt"}, convention="opencv")


def test_a_homography():
    corners = np.float32([[0, 0], [99, 0], [0, 79], [99, 79]])
    matrix, _ = cv2.findHomography(corners, corners + np.float32([[2, 1], [-3, 2], [1, 0], [4, 3]]))
    np.save("H.npy", matrix)
    theirs = cv2.warpPerspective(turned(3), matrix, SIZE)
    assert_resampled_alike(theirs, "moving.png", "H.npy", "opencv", 1.5)


def test_optical_flow():
    flow = cv2.calcOpticalFlowFarneback(FIXED, turned(3), None, 0.5, 2, 15, 3, 5, 1.2, 0)
    cv2.writeOpticalFlow("flow.flo", flow)
    rows, columns = np.indices(FIXED.shape, np.float32)
    theirs = cv2.remap(turned(3), columns + flow[..., 0], rows + flow[..., 1], cv2.INTER_LINEAR)
    assert_resampled_alike(theirs, "moving.png", "flow.flo", "ants", 1.5)


def test_pystackregs_matrices_for_a_movie():
    movie = np.array([turned(degrees) for degrees in (0, 1, -2, 3)])
    tifffile.imwrite("movie.tif", movie, imagej=True, metadata={"axes": "TYX"})
    tool = StackReg(StackReg.RIGID_BODY)
    np.save("matrices.npy", tool.register_stack(movie, reference="first", axis=0))
    frames = regeval.open_stack("movie.tif", frames=True)
    # It interpolates by cubic splines.
    assert_resampled_alike(tool.transform_stack(movie), frames, "matrices.npy", "voxel-zyx", 3)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_dipys_affine_field_and_mapping_on_an_oblique_grid():
    shape = (32, 30, 26)
    affine = oblique_affine()
    fixed = np.float32(phantom(shape)[0])
    moving = np.float32(pulled(fixed, smooth_field(shape, 1)))
    for name, image in {"fixed": fixed, "moving": moving}.items():
        nib.save(nib.Nifti1Image(image, affine), f"{name}.nii")
    how = {"tolerance": 0.002 * np.ptp(moving), "reference": "fixed.nii"}
    grids = {"domain_grid_shape": shape, "codomain_grid_shape": shape}
    grids |= {"domain_grid2world": affine, "codomain_grid2world": affine}
    matrix = oblique_affine((1, 1, 1), (0, 0, 2), (1, -1, 0.5))
    np.save("matrix.npy", matrix)
    theirs = AffineMap(matrix, **grids).transform(moving)
    assert_resampled_alike(theirs, "moving.nii", "matrix.npy", "dipy", **how)

    tool = SymmetricDiffeomorphicRegistration(SSDMetric(3), level_iters=[10, 5])
    worlds = {"static_grid2world": affine, "moving_grid2world": affine}
    mapping = tool.optimize(fixed, moving, prealign=matrix, **worlds)
    save_nifti("field.nii", mapping.get_forward_field(), affine)
    theirs = mapping.transform(moving)
    assert_resampled_alike(theirs, "moving.nii", "field.nii", "dipy", affines="matrix.npy", **how)
    write_mapping(mapping, "mapping.nii")
    with pytest.raises(regeval.InputError, match="two directions of a DIPY mapping"):
        regeval.open_fields("mapping.nii", "dipy")
