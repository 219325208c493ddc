"""A user's own measures in the studies."""

import numpy as np
from helpers import smooth_noise

import regeval
from regeval.studies.own import OwnMeasures
from regeval.studies.sensitivity import sensitivity_study

IMAGES = [100 + 25 * smooth_noise((40, 32), 2) + smooth_noise((40, 32), 2, n) for n in range(1, 6)]


def test_a_measure_is_as_sensitive_whichever_way_it_points():
    def gap(case):
        return abs(case.warped - case.fixed).mean()

    own = OwnMeasures.of({"up": gap, "down": lambda case: -gap(case)}, "", 10)
    stack = regeval.open_stack(IMAGES)
    still = regeval.register(stack, "affine", align="none")
    results = sensitivity_study(stack, None, still, [1, 2], 3, [1], 2, 10, 0, 0, own=own)
    up, down = results.sensitivities.sel(measure=["your up", "your down"]).T
    assert (up > 0).all() and np.allclose(up, down)
