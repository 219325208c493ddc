"""The error estimate, against errors that are known by construction, and on real landmarks."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import DATA, oblique_affine, phantom, smooth_noise
from scipy import ndimage

import regeval

SHAPE = (96, 110)


def texture(shape=SHAPE, seed=0):
    return 100 + 20 * smooth_noise(shape, 1.5, seed) + 20 * smooth_noise(shape, 4, seed + 50)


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
