"""Background and padding, and what depends on them."""

import numpy as np
import pytest
from helpers import OUTSIDE_THE_SCANNER, chest, phantom, slow_except, smooth_noise

import regeval

SHIFTS = np.random.default_rng(1).integers(-4, 5, (6, 2))
CHESTS = np.array([chest(seed, shift)[0] for seed, shift in enumerate(SHIFTS)])
EXACT = np.broadcast_to(SHIFTS[:, None, None], (*CHESTS.shape, 2)).astype(np.float32)
PADDINGS = [-1024, -2000, -2048, -3024, -32768, 0]
HEAD = phantom((48, 52))[0]


def padded(value):
    return np.where(OUTSIDE_THE_SCANNER, value, CHESTS)


@pytest.mark.parametrize("padding", slow_except([-2048, 0], PADDINGS))
def test_an_exact_registration_of_ct_scores_the_same_whatever_its_padding(padding):
    def scores(images):
        result = regeval.compare({"exact": images}, fields={"exact": EXACT}, n_samples=2000)
        names = ["robust_specificity", "specificity", "sharpness", "foreground_share"]
        alone = regeval.robust_specificity(images, EXACT, 2000).value
        return [float(alone), *(result[name].item() for name in names)]

    assert scores(padded(padding)) == pytest.approx(scores(padded(-1000)), rel=1e-6)
    assert scores(padded(padding))[0] == pytest.approx(scores(CHESTS)[0], rel=0.1)
    assert scores(padded(padding))[0] < 0.2 * regeval.robust_specificity(CHESTS, 0 * EXACT).value


@pytest.mark.parametrize(
    ("image", "expected"),
    [
        (padded(-3024)[0], -1000),
        (CHESTS[0], -1000),
        (HEAD, 0),
        (HEAD + np.abs(np.random.default_rng(0).normal(0, 2, HEAD.shape)), 0),
        (255 - HEAD, 255),
        (HEAD - 70, -70),
        (100 + 20 * smooth_noise((40, 40), 2), 0),
        ((HEAD > 50).astype(int) + 3, 0),
    ],
    ids=["padded CT", "CT", "MR", "noisy MR", "light", "offset", "no background", "labels"],
)
def test_warp_fills_with_the_images_background(image, expected):
    away = np.full((1, *image.shape, 2), 10.0)
    assert regeval.warp(image[None], away).values[0, -1, -1] == pytest.approx(expected)
    assert regeval.warp(image[None], away, fill=7).values[0, -1, -1] == 7


def test_a_fill_that_labels_cannot_hold_is_refused():
    with pytest.raises(regeval.InputError, match="cannot hold"):
        regeval.warp(np.ones((1, 4, 4), "u1"), np.zeros((1, 4, 4, 2)), fill=-1)


def test_a_light_background_gives_the_robust_score_of_a_dark_one():
    images = np.array([np.roll(HEAD, shift, (0, 1)) for shift in SHIFTS // 2])
    fields = np.zeros((*images.shape, 2))
    dark, light = (regeval.robust_specificity(own, fields) for own in (images, 255 - images))
    assert float(light.value) == pytest.approx(float(dark.value), rel=0.05)
