import numpy as np
import pytest
from helpers import group
from scipy import ndimage

from regeval import perturb


def central_determinants(field):
    slopes = np.stack(np.gradient(field, axis=range(field.ndim - 1)), axis=-1)
    return np.linalg.det(np.eye(field.shape[-1]) + slopes)


@pytest.mark.parametrize(
    "shape, count", [((141, 141), 30), ((160, 192), 10), ((24, 30), 10), ((48, 56, 48), 3)]
)
def test_three_pixels_is_exact_and_never_folds(shape, count):
    result = perturb(np.zeros((count, *shape), np.float32), 3.0)
    for push, pull in zip(result.push.values, result.pull.values, strict=True):
        assert np.linalg.norm(push, axis=-1).mean(dtype=float) == pytest.approx(3, abs=1e-5)
        assert central_determinants(push).min() > 0
        assert central_determinants(pull).min() > 0


def test_images_and_labels_are_pushed_forward_together():
    ramp = np.indices((141, 141))[0][None]
    result = perturb(ramp.astype(float), 2.0, ramp)
    ends = np.indices((141, 141)) + np.moveaxis(result.push.values[0], -1, 0)
    arrived = ndimage.map_coordinates(result.images.values[0], ends, order=1, mode="nearest")
    assert np.abs(arrived - ramp[0]).mean() < 0.01
    assert np.abs(result.labels - result.images).max() <= 0.5
    assert not result.push.values[0, :15, :15].any()


def test_a_seed_gives_one_warp_at_every_size_and_zero_changes_nothing():
    images, _ = group(2, (64, 64))
    np.testing.assert_allclose(perturb(images, 0.5).push * 4, perturb(images, 2).push, atol=1e-5)
    assert not np.allclose(perturb(images, 2, seed=1).push, perturb(images, 2).push)
    np.testing.assert_array_equal(perturb(images, 0).images, images)
