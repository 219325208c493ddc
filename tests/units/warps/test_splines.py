"""The clamped-plate spline, against its published form."""

import numpy as np
import pytest

from regeval.warps.splines import ClampedPlate, greens_matrix


@pytest.mark.parametrize("ndim", [2, 3])
def test_greens_function_is_the_published_one(ndim):
    x, y = np.random.default_rng(0).uniform(-0.5, 0.5, (2, 20, ndim))
    r = np.linalg.norm(x[:, None] - y, axis=-1)
    a = np.sqrt(np.outer((x**2).sum(1), (y**2).sum(1)) - 2 * x @ y.T + 1) / r
    expected = r**2 * ((a**2 - 1) / 2 - np.log(a)) if ndim == 2 else r * (a + 1 / a - 2)
    np.testing.assert_allclose(greens_matrix(x, y), expected, rtol=1e-9)


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_spline_meets_its_knots_and_is_clamped(ndim):
    knots, moves = np.random.default_rng(0).uniform(-5, 5, (2, 6, ndim))
    spline = ClampedPlate(np.zeros(ndim), 10.0, knots)
    np.testing.assert_allclose(spline.displacement(moves, knots), moves, atol=1e-9)
    near_rim = np.outer([9.98, 9.99, 10.5], np.eye(ndim)[0])
    far, near, outside = np.linalg.norm(spline.displacement(moves, near_rim), axis=1)
    assert far / near == pytest.approx(4, rel=0.02)
    assert outside == 0
