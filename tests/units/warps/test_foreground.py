"""Background and padding, in CT above all."""

import numpy as np
import pytest
from helpers import OUTSIDE_THE_SCANNER, chest, phantom, smooth_noise
from scipy import ndimage

from regeval.warps.foreground import levels_of, without_padding

SHIFTS = np.random.default_rng(1).integers(-4, 5, (6, 2))
CHESTS = np.array([chest(seed, shift)[0] for seed, shift in enumerate(SHIFTS)])
PADDINGS = [-1024, -2000, -2048, -3024, -32768, 0]
HEAD = phantom((48, 52))[0]


def padded(value):
    return np.where(OUTSIDE_THE_SCANNER, value, CHESTS)


@pytest.mark.parametrize("dtype", ["f4", "i2"])
@pytest.mark.parametrize("padding", PADDINGS)
def test_in_ct_the_background_is_air_and_the_foreground_the_body(padding, dtype):
    image = without_padding(padded(padding)[0].astype(dtype))
    assert (image[OUTSIDE_THE_SCANNER] == -1000).all()
    levels = levels_of(image, "ct")
    assert levels.background == levels.fill == -1000
    np.testing.assert_array_equal(levels.is_foreground(image), CHESTS[0] > -900)


def test_padding_that_was_resampled_is_still_padding():
    blurred = ndimage.shift(padded(-3024)[0], (0.4, 0.3), order=1, mode="nearest")
    assert without_padding(blurred).min() >= -1100


def test_ct_that_is_stored_with_air_at_zero_loses_its_marker_too():
    image = without_padding(np.where(OUTSIDE_THE_SCANNER, -2000, CHESTS[0] + 1024))
    assert levels_of(image, "ct").background == pytest.approx(0, abs=30)


@pytest.mark.parametrize(
    "image",
    [
        HEAD,
        (HEAD > 50) * (1000 + HEAD),
        (HEAD - HEAD.mean()) / HEAD.std(),
        1000 * smooth_noise((40, 40), 2),
        40 * HEAD - 3000,
        np.where(CHESTS[0] > -500, CHESTS[0], -1000),
    ],
    ids=["MR", "masked", "z-scores", "signed", "offset", "masked CT"],
)
def test_an_image_without_padding_is_left_alone(image):
    assert without_padding(image) is image
