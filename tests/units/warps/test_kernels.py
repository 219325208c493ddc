"""The fused kernels against SciPy and NumPy, for every way that voxels can lie in memory."""

import numpy as np
import pytest
from scipy import ndimage

from regeval.warps.fields import endpoints, followed_by, transformed
from regeval.warps.foreground import levels_of
from regeval.warps.jacobian import central_determinant
from regeval.warps.pull import pull_image
from regeval.warps.resample import linear, linear_around
from regeval.warps.smoothing import blurred, shrunk

pytestmark = [pytest.mark.parametrize("seed", range(6)), pytest.mark.parametrize("ndim", [2, 3])]


def scrambled(array, rng):
    """The same values, with their axes in another order and direction in memory."""
    order = rng.permutation(array.ndim)
    flips = tuple(np.flatnonzero(rng.random(array.ndim) < 0.3))
    stored = np.ascontiguousarray(np.flip(array, flips).transpose(order))
    return np.flip(stored.transpose(np.argsort(order)), flips)


def case(seed, ndim):
    rng = np.random.default_rng(seed)
    image = rng.random(rng.integers(3, 12, ndim), np.float32)
    field = rng.normal(0, 1.5, (*rng.integers(2, 12, ndim), ndim)).astype(np.float32)
    matrix = np.eye(ndim + 1)
    matrix[:-1] += rng.normal(0, 0.1, (ndim, ndim + 1))
    return scrambled(image, rng), scrambled(field, rng), matrix


def test_pulling(seed, ndim):
    image, field, matrix = case(seed, ndim)
    field[(0,) * ndim][-1] = np.nan
    points = transformed(endpoints(field), matrix)
    inside = ((points >= -0.5) & (points < np.array(image.shape) - 0.5)).all(axis=-1)
    for order in (0, 1):
        expected = ndimage.map_coordinates(
            image, np.nan_to_num(points).T, order=order, mode="nearest"
        )
        expected = np.where(inside, expected.T, 0)
        expected[(0,) * ndim] = np.nan if order else 0
        np.testing.assert_allclose(
            pull_image(image, field, matrix, ("nearest", "linear")[order]), expected, atol=1e-5
        )


def test_reading_round_points(seed, ndim):
    image, field, _ = case(seed, ndim)
    centres = 2 * endpoints(field).reshape(-1, ndim) - 4
    offsets = field.reshape(-1, ndim)[:4]
    values, total, squares = linear_around(image, centres, offsets)
    expected = linear(image, centres[:, None] + offsets)
    np.testing.assert_allclose(values, expected, atol=1e-6)
    assert (total, squares) == pytest.approx((expected.sum(), (expected**2).sum()), rel=1e-5)


def test_the_jacobian(seed, ndim):
    _, field, _ = case(seed, ndim)
    slopes = np.stack(np.gradient(endpoints(field), axis=tuple(range(ndim))), axis=-1)
    np.testing.assert_allclose(central_determinant(field), np.linalg.det(slopes), atol=1e-4)


def test_an_affine_after_a_field(seed, ndim):
    _, field, matrix = case(seed, ndim)
    found = endpoints(followed_by(field, matrix=matrix))
    np.testing.assert_allclose(found, transformed(endpoints(field), matrix), atol=1e-5)


def test_smoothing(seed, ndim):
    image, _, _ = case(seed, ndim)
    widths = np.array([0.4, 3.1, 1.2])[:ndim]
    np.testing.assert_allclose(blurred(image, widths), ndimage.gaussian_filter(image, widths), 1e-6)
    smooth = ndimage.gaussian_filter(image, 0.4 * 3, mode="nearest", truncate=3)
    every_third = smooth[(slice(None, None, 3),) * ndim]
    np.testing.assert_allclose(shrunk(image, np.full(ndim, 3)), every_third, 1e-6)


def test_intensity_levels(seed, ndim):
    image = np.maximum(case(seed, ndim)[0].astype(float), 0.1 * seed)
    expected = np.percentile(image, 1), np.percentile(image[image > image.mean()], 98)
    assert levels_of(image, "image")[:2] == pytest.approx(expected)
