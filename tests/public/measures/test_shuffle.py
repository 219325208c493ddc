import numpy as np
import pytest

from regeval import InputError, shuffle_difference, shuffle_distance


def brute_force(a, b, radius):
    places = np.argwhere(np.ones(a.shape))
    near = np.linalg.norm(places[:, None] - places, axis=-1) < radius
    gaps = np.abs(a.astype(float).reshape(-1, 1) - b.astype(float).ravel())
    return np.where(near, gaps, np.inf).min(axis=1).reshape(a.shape)


@pytest.mark.parametrize("shape", [(31, 29), (1, 7), (9, 8, 10), (2, 3, 2)])
@pytest.mark.parametrize("radius", [0.5, 1, 1.5, 2, 2.1, 3.7, 50])
def test_equals_brute_force_up_to_the_borders(shape, radius):
    a, b = np.random.default_rng(0).normal(size=(2, *shape))
    expected = brute_force(a, b, radius)
    np.testing.assert_array_equal(shuffle_difference(a, b, radius), expected)
    assert shuffle_distance(a, b, radius) == pytest.approx(expected.mean())
    both = (expected.mean() + brute_force(b, a, radius).mean()) / 2
    assert shuffle_distance(a, b, radius, symmetric=True) == pytest.approx(both)


@pytest.mark.parametrize(
    "dtype", ["?", "u1", "i1", "u2", ">i2", "u4", "i4", "i8", "u8", "f2", "f4", "f8"]
)
def test_every_dtype_without_wrapping_round(dtype):
    kind, rng = np.dtype(dtype), np.random.default_rng(0)
    low, high = (np.iinfo(kind).min, np.iinfo(kind).max) if kind.kind in "iu" else (-1, 2)
    a, b = rng.uniform(0.99 * low, 0.99 * high, (2, 9, 11))
    a, b = (a > 0, b > 0) if dtype == "?" else (a.astype(dtype), b.astype(dtype))
    assert shuffle_distance(a, b) == pytest.approx(brute_force(a, b, 1.5).mean(), rel=1e-6)


def test_nan_is_refused():
    with pytest.raises(InputError, match="NaN"):
        shuffle_distance(np.full((4, 4), np.nan), np.ones((4, 4)))
