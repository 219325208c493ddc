"""Block matching as a method of `register`."""

import numpy as np
import pytest
from helpers import phantom, pulled, smooth_field

import regeval


def registered(fixed, moving, **settings):
    images = np.array([fixed, moving])
    return regeval.register(images, "block-matching", reference="0", align="none", **settings)


@pytest.mark.parametrize("shape", [(96, 100), (44, 48, 40)])
def test_a_known_warp_and_a_large_shift_are_found(shape):
    moving, head = phantom(shape)
    truth = smooth_field(shape, 1.2, 10)
    truth[..., 0] += shape[0] / 10
    fields = registered(pulled(moving, truth), moving)
    inside = pulled(head.astype(int), truth) > 0
    assert np.linalg.norm(fields.values[1] - truth, axis=-1)[inside].mean() < 0.5


@pytest.mark.filterwarnings("ignore:.*worse than it began")
def test_the_contrast_may_be_inverted():
    moving, head = phantom((96, 100))
    truth = smooth_field(moving.shape, 2, 12)
    fields = registered(pulled(moving, truth), moving.max() - moving)
    assert np.linalg.norm(fields.values[1] - truth, axis=-1)[head].mean() < 0.6


@pytest.mark.filterwarnings("ignore:.*worse than it began")
def test_it_does_not_fold_even_when_soft_and_between_unlike_images():
    head = phantom((96, 100))[0]
    fields = registered(head, head[::-1, ::-1], stiffness=0.05)
    assert np.abs(fields).max() > 3
    assert regeval.jacobian_determinant(fields).min() > 0
