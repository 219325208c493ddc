"""What a pair's evaluation charges for sliding."""

import numpy as np
import pytest
from helpers import pulled, smooth_noise
from scipy import ndimage

from regeval.api.pair_request import pair_request
from regeval.comparison.pairs import score_pairs
from regeval.comparison.registry import measures_for
from regeval.comparison.request import Options
from regeval.comparison.run import plan_for

pytestmark = pytest.mark.filterwarnings("ignore::regeval.InputWarning")

SLICE, VOLUME = (80, 96), (36, 40, 44)


def along_last(shape, distance):
    field = np.zeros((*shape, len(shape)), np.float32)
    field[..., -1] = distance
    return field


def test_sliding_is_not_charged_as_distortion():
    moving = 100 + 25 * smooth_noise(SLICE, 1.5)
    sliding = along_last(SLICE, 0)
    sliding[40:, :, 1] = 6
    smoothed = ndimage.gaussian_filter1d(sliding, 4, axis=0)
    fixed = pulled(moving, sliding)
    fields = {"sliding": sliding, "smoothed": smoothed}
    request = pair_request(Options(diagnose=False), fixed=fixed, moving=moving, fields=fields)
    evaluation = score_pairs(request, plan_for(measures_for(request)))
    (sharp,), (smooth,) = evaluation.by_case(lambda case: case)
    terms = sharp.misregistration.terms()
    assert terms.distortion < 0.2 * sharp.misfit.distortion
    assert terms.log_mismatch < smooth.misregistration.terms().log_mismatch
