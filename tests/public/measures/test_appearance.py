import dask
import numpy as np
import pytest
from helpers import smooth_field, smooth_noise
from scipy import stats

import regeval
from regeval import AppearanceModel, appearance_scores


def deformed_group(shape, n=6):
    """Images, and the fields that truly align them."""
    textures = np.array(
        [smooth_noise(shape, 3) + 0.2 * smooth_noise(shape, 3, i + 1) for i in range(n)]
    )
    fields = np.array([smooth_field(shape, 0.7, 6, seed) for seed in range(n)])
    return regeval.warp(textures, regeval.invert(fields).values.clip(-9, 9)).values, fields


@pytest.mark.parametrize("shape", [(48, 52), (26, 28, 24)])
@pytest.mark.parametrize("pose", ["affine", "similarity", "none"])
def test_all_the_modes_give_back_the_training_images(shape, pose):
    model = AppearanceModel(*deformed_group(shape), pose=pose)
    inner = (slice(None), *[slice(5, -5)] * len(shape))
    errors = [
        np.abs(model.project(n).values - model.images.values)[inner].mean() for n in (1, 3, 5)
    ]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 0.04
    assert model.variances.sum() == pytest.approx(2)  # one for shape, one for texture


def test_without_warps_it_is_the_texture_model():
    images, fields = deformed_group((30, 32))
    model, texture = AppearanceModel(images, 0 * fields), regeval.TextureModel(images)
    np.testing.assert_allclose(
        model.variances, texture.variances / texture.variances.sum(), rtol=1e-4
    )
    np.testing.assert_allclose(
        model.project(), stats.zscore(images.reshape(6, -1), 1).reshape(images.shape), atol=1e-3
    )


@pytest.mark.parametrize("pose", ["affine", "similarity"])
def test_pose_and_intensity_are_taken_out(pose):
    images, fields = deformed_group((40, 44))
    padded = np.pad(images, [(0, 0), (8, 8), (8, 8)], "edge")
    moved = np.array(
        [(i + 1) * np.roll(image, i, axis=0) + 10 * i for i, image in enumerate(padded)]
    )
    shifts = 8 + np.arange(6)[:, None, None, None] * [1, 0]
    plain = AppearanceModel(images, fields, pose=pose)
    posed = AppearanceModel(moved, regeval.open_fields(fields + shifts), pose=pose)
    np.testing.assert_allclose(posed.variances, plain.variances, rtol=1e-3)
    np.testing.assert_allclose(posed.images, plain.images, atol=1e-3)


def test_scores_prefer_the_true_correspondence_and_do_not_depend_on_the_workers():
    images, fields = deformed_group((48, 52))
    model = AppearanceModel(images, fields)
    true = appearance_scores(model, [1, 2.1], 600)
    wrong = appearance_scores(AppearanceModel(images, 3 * fields[::-1]), [1, 2.1], 600)
    assert (true.specificity < wrong.specificity).all()
    with dask.config.set(scheduler="synchronous"):
        np.testing.assert_allclose(
            appearance_scores(model, [1, 2.1], 600).specificity, true.specificity
        )
    general = regeval.specificity(model.images, 600, "l1", normalise=False, model=model)
    assert (
        abs(general.value / np.sqrt(48 * 52) - true.specificity[0]) < 6 * true.specificity_stderr[0]
    )
