"""Every convention gives the same warp; tests/peers checks them against the real tools."""

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from chains import cardinal, fsl_matrix
from helpers import FIELD_GRIDS, centred, oblique_affine, save_group, smooth_field, smooth_noise
from nibabel.affines import apply_affine
from scipy import ndimage

import regeval
from regeval import InputError, open_fields

SHAPE, MOVING_SHAPE = (12, 14, 10), (20, 18, 22)
INDICES = np.moveaxis(np.indices(SHAPE), 0, -1)
LPS = np.array([-1, -1, 1])


def save_field(path, vectors, affine, intent=0, name="", p1=0, five=True):
    image = nib.Nifti1Image(np.float32(vectors[:, :, :, None] if five else vectors), affine)
    image.header["intent_code"], image.header["intent_name"], image.header["intent_p1"] = (
        intent,
        name,
        p1,
    )
    nib.save(image, path)
    return path


@pytest.mark.parametrize(
    "grid, other", [("RAS", "LIA"), ("LAS", "oblique"), ("LIA", "RAS"), ("oblique", "LAS")]
)
@pytest.mark.parametrize(
    "kind",
    [
        "ants",
        "itk 1006",
        "afni",
        "afni bricks",
        "niftyreg",
        "niftyreg positions",
        "spm",
        "fsl",
        "fsl-absolute",
    ],
)
def test_each_convention_pulls_from_the_same_point(tmp_path, kind, grid, other):
    affine, moving_affine = (
        centred(FIELD_GRIDS[grid], SHAPE),
        centred(FIELD_GRIDS[other], MOVING_SHAPE),
    )
    x = apply_affine(affine, INDICES)
    y = x + smooth_field(SHAPE, 1.0, 3)
    voxels = apply_affine(np.linalg.inv(moving_affine), y)
    in_fsl = apply_affine(fsl_matrix(moving_affine, MOVING_SHAPE), voxels)
    by_afni = apply_affine(cardinal(moving_affine), voxels) - apply_affine(
        cardinal(affine), INDICES
    )
    vectors, header = {
        "ants": ((y - x) * LPS, {"intent": 1007}),
        "itk 1006": (y - x, {"intent": 1006}),
        "afni": (by_afni * LPS, {}),
        "afni bricks": (by_afni * LPS, {"five": False}),
        "niftyreg": (y - x, {"intent": 1007, "name": "NREG_TRANS", "p1": 1}),
        "niftyreg positions": (y, {"intent": 1007, "name": "NREG_TRANS"}),
        "spm": (y, {"intent": 1007, "name": "Mapping"}),
        "fsl": (
            in_fsl - apply_affine(fsl_matrix(affine, SHAPE), INDICES),
            {"intent": 2006, "five": False},
        ),
        "fsl-absolute": (in_fsl, {"five": False}),
    }[kind]
    image = smooth_noise(MOVING_SHAPE, 2)
    # The stack turns the second file to lie as the first, which FSL's axes must not follow.
    turned = nib.Nifti1Image(image, moving_affine).as_reoriented(
        np.array([[1, -1], [0, 1], [2, -1]])
    )
    nib.save(turned, tmp_path / "a.nii")
    nib.save(nib.Nifti1Image(image, moving_affine), tmp_path / "b.nii")
    fields = open_fields(
        save_field(tmp_path / "field.nii", vectors, affine, **header), kind.split()[0]
    )
    found = regeval.warp(regeval.open_stack(tmp_path / "?.nii")[1:], fields).values[0]
    expected = ndimage.map_coordinates(image, np.moveaxis(voxels, -1, 0), order=1, cval=np.nan)
    assert np.isfinite(expected).mean() > 0.5
    assert np.nanmax(np.abs(found - expected)) < 1e-3


@pytest.mark.parametrize("shape", [SHAPE, SHAPE[:2]])
@pytest.mark.parametrize("layout", ["last.npz", "first.npz", "batch.npy", "last.nii"])
def test_voxel_fields_follow_the_images_own_axes(tmp_path, shape, layout):
    image, field = smooth_noise(shape, 2), smooth_field(shape, 1, 3)
    (path,) = save_group(tmp_path, [image])
    array = {"last": field, "first": np.moveaxis(field, -1, 0), "batch": field[None]}[
        layout.split(".")[0]
    ]
    if layout.endswith("nii"):
        nib.save(
            nib.Nifti1Image(array.reshape(*shape[:2], -1, len(shape)), np.eye(4)), tmp_path / layout
        )
    else:
        (np.savez if layout.endswith("z") else np.save)(tmp_path / layout, array)
    found = regeval.warp(regeval.open_stack(path), open_fields(tmp_path / layout, "voxel"))
    np.testing.assert_allclose(found, regeval.warp(image[None], field[None]), atol=1e-4)


@pytest.mark.parametrize("grid", [*FIELD_GRIDS, "2D"])
@pytest.mark.parametrize("extension", ["nii.gz", "nrrd", "mha"])
def test_simpleitk_warps_with_a_separate_affine(tmp_path, grid, extension):
    shape = SHAPE[:2] if grid == "2D" else SHAPE
    affine = (
        oblique_affine(angles=(0, 0, 25)) if grid == "2D" else centred(FIELD_GRIDS[grid], shape)
    )
    (path,) = save_group(tmp_path, [smooth_noise(shape, 2)], affine)
    image = sitk.ReadImage(path)
    field = sitk.GetImageFromArray(smooth_field(shape[::-1], 1, 3).astype(float), isVector=True)
    field.CopyInformation(image)
    sitk.WriteImage(field, tmp_path / f"s1_1Warp.{extension}")
    sitk.WriteImage(field, tmp_path / f"s1_1InverseWarp.{extension}")
    linear = sitk.AffineTransform(len(shape))
    linear.SetCenter([2.0] * len(shape))
    linear.Rotate(0, 1, 0.1)
    linear.Translate([1.0] * len(shape))
    sitk.WriteTransform(linear, tmp_path / "s1_0GenericAffine.mat")
    dense = sitk.DisplacementFieldTransform(field)
    for transform, fields in [
        (sitk.CompositeTransform([linear, dense]), open_fields(tmp_path / "*Warp*")),
        (dense, open_fields(tmp_path / "*Warp*", "itk", affines=None)),
        (linear, open_fields(tmp_path / "*.mat", reference=path)),
    ]:
        expected = sitk.GetArrayFromImage(sitk.Resample(image, transform)).T
        np.testing.assert_allclose(
            regeval.warp(regeval.open_stack(path), fields)[0], expected, atol=1e-3
        )


def test_spm_nan_becomes_nan(tmp_path):
    positions = INDICES.astype(float)
    positions[:2] = np.nan
    fields = open_fields(
        save_field(tmp_path / "y.nii", positions, np.eye(4), 1007, "Mapping"), "spm"
    )
    warped = regeval.warp(np.ones((1, *SHAPE)), fields).values[0]
    assert np.isnan(warped[:2]).all() and (warped[2:] == 1).all()


@pytest.mark.parametrize(
    "convention, header, message",
    [
        ("ants", {"intent": 1007, "name": "NREG_TRANS"}, "written in: niftyreg"),
        ("niftyreg", {"intent": 1007, "name": "Mapping"}, "written in: spm"),
        ("spm", {"intent": 1007}, "written in: ants"),
        ("fsl", {"intent": 1007}, "written in: ants"),
        ("ants", {"intent": 2006, "five": False}, "written in: fsl"),
        ("fsl", {"intent": 2007, "five": False}, "spline coefficients.*fnirtfileutils"),
        (
            "niftyreg",
            {"intent": 1007, "name": "NREG_TRANS", "p1": 2},
            "spline coefficients.*reg_transform",
        ),
        ("niftyreg", {"intent": 1007, "name": "NREG_TRANS", "p1": 4}, "velocity field"),
        ("fsl-absolute", {"five": False}, "look like displacements"),
    ],
)
def test_a_wrong_convention_is_caught(tmp_path, convention, header, message):
    path = save_field(tmp_path / "w.nii", smooth_field(SHAPE, 0.3), np.eye(4), **header)
    with pytest.raises(InputError, match=rf"w\.nii.*{message}"):
        open_fields(path, convention).compute()


def test_sentinels_images_and_wrong_grids_are_caught(tmp_path):
    field = smooth_field(SHAPE, 0.3)
    good = save_field(tmp_path / "good.nii", field, np.eye(4), 1007)
    (image,) = save_group(tmp_path, [field[..., 0]], oblique_affine(origin=(500, 0, 0)))
    coarse = save_field(tmp_path / "coarse.nii", field[::2], np.eye(4), 1007)
    np.savez(tmp_path / "half.npz", field[::2])
    field[0, 0, 0] = 3.4e38
    for attempt, message in [
        (
            lambda: open_fields(save_field(tmp_path / "huge.nii", field, np.eye(4), 1007)),
            "huge.*NaN",
        ),
        (lambda: open_fields(image), "not that of a displacement field"),
        (lambda: open_fields([good, coarse]), "coarse.nii is on the wrong grid"),
        (lambda: open_fields(good, reference=image), "good.nii is on the wrong grid"),
        (lambda: regeval.warp(regeval.open_stack(image), open_fields(good)), "nowhere inside"),
        (
            lambda: regeval.warp(
                regeval.open_stack(image), open_fields(tmp_path / "half.npz", "voxel")
            ),
            "wrong grid",
        ),
    ]:
        with pytest.raises(InputError, match=message):
            attempt().compute()


def test_strided_fields_keep_their_meaning():
    image, fields = smooth_noise(SHAPE, 2)[None], smooth_field(SHAPE, 1, 3)[None]
    whole = open_fields(fields).assign_attrs(placed=1)
    stack = regeval.open_stack(image).assign_attrs(placed=1)
    cut = {"x": slice(1, None, 2), "z": slice(None, None, -1)}
    np.testing.assert_allclose(
        regeval.warp(stack, whole.isel(cut)), regeval.warp(stack, whole).isel(cut), atol=1e-4
    )


def test_fields_that_itk_made_for_pictures_and_crops_of_array_fields(tmp_path):
    pixels, field = np.uint8(100 + 30 * smooth_noise((14, 20), 2)), smooth_field((14, 20), 1, 3)
    sitk.WriteImage(sitk.GetImageFromArray(pixels), tmp_path / "a.png")
    sitk.WriteImage(
        sitk.GetImageFromArray(field[..., ::-1].copy(), isVector=True), tmp_path / "w.nii"
    )
    expected = regeval.warp(pixels[None], field[None], interpolation="linear").values[0]
    found = regeval.warp(regeval.open_stack(tmp_path / "a.png"), open_fields(tmp_path / "w.nii"))
    np.testing.assert_allclose(found[0].T, expected, atol=1e-3)
    cropped = open_fields(field[None]).isel(x=slice(3, None, 2))
    np.testing.assert_allclose(
        regeval.warp(np.float32(pixels[None]), cropped)[0], expected[3::2], atol=1e-3
    )


def test_integers_are_warped_as_labels():
    labels, fields = np.arange(0, 60, 5).reshape(1, 3, 4), np.full((1, 3, 4, 2), 0.3)
    np.testing.assert_array_equal(regeval.warp(labels, fields), labels)
    assert regeval.warp(regeval.open_stack(labels), fields)[0, 0, 0] == pytest.approx(7.5)
