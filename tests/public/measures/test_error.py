"""The error estimate, against errors that are known by construction, and on real landmarks."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import DATA, chest, oblique_affine, phantom, smooth_field, smooth_noise, voxel_indices
from scipy import ndimage

import regeval

SHAPE = (96, 110)
STILL = np.zeros((*SHAPE, 2), np.float32)


def texture(shape=SHAPE, seed=0):
    return 100 + 20 * smooth_noise(shape, 1.5, seed) + 20 * smooth_noise(shape, 4, seed + 50)


def sampled(image, points):
    return ndimage.map_coordinates(image, np.moveaxis(points, -1, 0), order=3, mode="nearest")


def shifted_pair(shift, shape=SHAPE):
    """Two windows on one scene. The field that is `shift` everywhere registers them."""
    scene = texture(tuple(np.add(shape, shift)))
    return scene[tuple(slice(one, None) for one in shift)], scene[tuple(map(slice, shape))]


def test_a_shared_outline_does_not_make_opposite_contrasts_pass_for_alike():
    template = regeval.open_stack(DATA / "template_t1.nii.gz").values[0].astype(float)
    t1 = np.pad(ndimage.gaussian_filter(template, 1.2)[::4, ::4, ::4], 3)
    t2 = ndimage.gaussian_filter((t1 > 40) * (320 - t1), 0.5)
    assert regeval.estimate_error(t1, t2).attrs["mean_error"] < 1


def test_the_public_function_reads_grids_and_a_mask(tmp_path):
    images = shifted_pair((3, 0, 0), (40, 44, 20))
    for name, image in zip("ab", images, strict=True):
        nib.save(nib.Nifti1Image(image, oblique_affine((2, 2, 2))), tmp_path / f"{name}.nii")
    fixed, moving = (regeval.open_stack(tmp_path / f"{name}.nii")[0] for name in "ab")
    mask = phantom(fixed.shape)[1]
    found = regeval.estimate_error(fixed, moving, np.full((*fixed.shape, 3), [1, 0, 0]), mask)
    assert found.error.dims == ("x", "y", "z") and found.error.units == "mm"
    assert np.isnan(found.error.values[~mask]).all()
    assert float(found.error.mean()) == pytest.approx(4, 0.1)
    assert found.attrs["mean_error"] == pytest.approx(float(found.error.mean()), 1e-4)
    np.testing.assert_allclose(regeval.affine_of(found.error), regeval.affine_of(fixed))
    found.to_netcdf(tmp_path / "error.nc")


@pytest.mark.parametrize("case", ["eye027", "eye043", "eye052"])
def test_real_retinas_of_two_modalities_are_judged_as_their_landmarks_are(real_data, case):
    folder, sides = real_data / "retina-2d", ("fixed", "moving")
    images = [nib.load(folder / side / f"{case}.nii.gz").get_fdata() for side in sides]
    points = [pd.read_csv(folder / f"{side}_landmarks" / f"{case}.csv").values for side in sides]
    truth = np.linalg.norm(points[1] - points[0], axis=1).mean()
    assert regeval.estimate_error(*images).attrs["mean_error"] == pytest.approx(truth, 0.2)


def estimate(fixed, moving, field=None, affine=None):
    if affine is not None:
        fixed, moving = (nib.Nifti1Image(image, affine) for image in (fixed, moving))
    return regeval.estimate_error(fixed, moving, field)


@pytest.mark.parametrize("contrast", [lambda x: x, np.negative, lambda x: np.abs(x - 90)])
def test_the_map_follows_a_known_error_whatever_the_contrast(contrast):
    moving = texture()
    truth = smooth_field(SHAPE, 2.5, 14)
    wrong = smooth_field(SHAPE, 2, 12, seed=1)
    noise = np.random.default_rng(0).normal(0, 2, SHAPE)
    found = estimate(
        sampled(moving, voxel_indices(SHAPE) + truth) + noise, contrast(moving), truth + wrong
    )
    is_judged = np.isfinite(found.error.values)
    errors = np.linalg.norm(wrong, axis=-1)[is_judged]
    assert is_judged.mean() > 0.85
    assert np.corrcoef(found.error.values[is_judged], errors)[0, 1] > 0.9
    assert np.mean(errors <= found.error_high.values[is_judged]) > 0.9
    assert np.median(found.error_high.values[is_judged]) < np.median(errors) + 3
    assert found.mean_error_low < errors.mean() < found.mean_error_high


@pytest.mark.parametrize("shape", [(48, 52, 14), (60, 60, 3)])
def test_thick_oblique_slices_are_measured_in_millimetres(shape):
    affine = oblique_affine((1.2, 1.5, 5))
    found = estimate(*shifted_pair((3, 2, 0), shape), affine=affine)
    assert found.mean_error == pytest.approx(np.hypot(3 * 1.2, 2 * 1.5), 0.1)


def test_a_ripple_across_very_thick_slices_widens_the_bound_but_not_the_estimate():
    shape = (64, 64, 9)
    affine = np.diag([1.5, 1.5, 10, 1])
    image = texture(shape)
    field = np.zeros((*shape, 3))
    field[..., 2] = 0.4 * np.sin(np.arange(64) * np.pi / 6)[:, None, None]  # 2.5 mm on average
    found = estimate(image, image, field, affine)
    assert found.mean_error < 1
    assert np.mean(found.error_high.values >= 10 * np.abs(field[..., 2])) > 0.9
    field[..., 2] = 0.4
    assert estimate(image, image, field, affine).mean_error == pytest.approx(4, 0.25)


def test_a_headers_rounding_of_the_voxel_size_changes_next_to_nothing():
    fixed, moving = shifted_pair((2, 1, 0), (30, 32, 16))
    affines = [np.diag([1, 1, 2 + slip, 1]) for slip in (-1e-7, 1e-7)]
    thinner, thicker = (estimate(fixed, moving, affine=affine).error for affine in affines)
    # The climb of mutual information stops within about a hundredth of a voxel.
    np.testing.assert_allclose(thinner, thicker, atol=0.02)


def test_an_error_across_thick_slices_counts_by_their_thickness():
    shape = (40, 44, 16)
    affine = np.diag([1.0, 1, 4, 1])
    found = estimate(*shifted_pair((0, 0, 2), shape), affine=affine)
    assert found.mean_error == pytest.approx(8, 0.1)


def test_an_aperture_that_stays_does_not_hide_the_motion_behind_it():
    aperture = np.linalg.norm(voxel_indices(SHAPE) - [48, 55], axis=-1) < 44
    fixed, moving = (aperture * (200 + 0.2 * image) for image in shifted_pair((6, 8)))
    assert estimate(fixed, moving).mean_error == pytest.approx(10, 0.1)


def test_plain_shapes_are_judged_by_their_outlines():
    box = np.zeros(SHAPE, np.uint8)
    box[30:60, 35:70] = 200
    assert estimate(box, np.roll(box, 4, 0)).mean_error == pytest.approx(4, 0.2)


def test_padding_in_ct_is_not_anatomy():
    outside = np.linalg.norm(voxel_indices((48, 48)) - 23.5, axis=-1) > 24
    fixed, moving = (np.where(outside, -3024, chest(seed, 3 * seed)[0]) for seed in (0, 1))
    found = estimate(fixed.astype(np.int16), moving.astype(np.int16))
    assert found.mean_error == pytest.approx(np.hypot(3, 3), 0.2)


@pytest.mark.parametrize("shape", [(64, 64), (32, 32, 32)])
def test_unrelated_images_get_no_number(shape):
    found = [estimate(texture(shape, seed), texture(shape, seed + 10)) for seed in range(20, 25)]
    assert all(np.isnan(one.mean_error) for one in found)


@pytest.mark.parametrize("width", [2, 5, 9])
def test_nor_do_unrelated_smooth_images_whose_mutual_information_has_a_peak_by_chance(width):
    scenes = [smooth_noise((100, 100), width, seed) for seed in range(8)]
    found = [estimate(*pair) for pair in zip(scenes[::2], scenes[1::2], strict=True)]
    assert not any("mutual information" in one.doubt for one in found)


@pytest.mark.parametrize("shape", [(40, 40, 1), (1, 40, 40), (16, 16)])
def test_single_slices_and_small_images_are_judged(shape):
    found = estimate(*shifted_pair([int(size > 1) for size in shape], shape))
    assert found.mean_error == pytest.approx(np.sqrt(2), 0.2)
    assert found.judged_share > 0.8


def test_a_wild_voxel_changes_little():
    fixed, moving = (image.copy() for image in shifted_pair((2, 0)))
    fixed[9, 9] = 1e9
    assert estimate(fixed, moving).mean_error == pytest.approx(2, 0.1)


@pytest.mark.parametrize("length", [200, 1e7])
def test_a_field_that_leaves_the_image_fails(length):
    found = estimate(texture(), texture(), STILL + np.array([length, 0]))
    assert found.mean_error == pytest.approx(length, 0.1)


@pytest.mark.parametrize("given_as", [lambda image: image, lambda image: [image]])
def test_what_a_masked_array_hides_is_missing(given_as):
    moving = texture()
    is_hidden = np.indices(SHAPE)[0] < 40
    fixed = np.ma.masked_array(np.where(is_hidden, np.roll(moving, 8, 1), moving), is_hidden)
    found = regeval.estimate_error(given_as(fixed), moving)
    assert found.attrs["mean_error"] < 0.1
