import numpy as np
import pytest

import regeval
from regeval import InputError, shuffle_difference, shuffle_distance
from regeval.measures.appearance import shuffle_scores
from regeval.measures.shuffle import Neighbourhoods

RADII = [1, 1.5, 2.1, 2.9, 3.7]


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


def test_the_papers_radii_have_their_counts_and_never_raise_the_distance():
    counts = [1 + len(set(Neighbourhoods((20, 20), [radius]).offsets)) for radius in RADII]
    assert counts == [1, 9, 13, 25, 45]
    a, b = np.random.default_rng(0).normal(size=(2, 20, 20))
    assert (np.diff([shuffle_distance(a, b, r) for r in np.linspace(0.5, 6, 20)]) <= 0).all()


def test_stacks_give_a_lazy_matrix_in_chunks(monkeypatch):
    monkeypatch.setattr("regeval.measures.shuffle.BLOCK_VALUES", 150)
    images = np.random.default_rng(0).normal(size=(8, 7, 9))
    expected = [[brute_force(a, b, 2.1).mean() for b in images[3:]] for a in images[:3]]
    matrix = shuffle_distance(regeval.open_stack(images[:3]), regeval.open_stack(images[3:]), 2.1)
    assert matrix.data.npartitions == 6
    np.testing.assert_allclose(matrix, expected)
    np.testing.assert_allclose(shuffle_distance(images[:3], images[3:], 2.1), expected)
    assert not np.diag(shuffle_distance(images, images, ndim=2)).any()


@pytest.mark.parametrize("shape", [(60, 50), (14, 15, 16)])
def test_giving_up_early_changes_nothing(shape):
    rng = np.random.default_rng(0)
    images = np.float32(
        rng.normal(size=(47, *shape)) * 0.2 + rng.normal(size=(47, *[1] * len(shape)))
    )
    training, samples = images[:7], images[7:]
    scores = shuffle_scores(training, lambda numbers: samples[list(numbers)], 40, RADII)
    for radius in RADII:
        matrix, at = shuffle_distance(training, samples, radius).values, scores.sel(radius=radius)
        assert float(at.specificity) == pytest.approx(matrix.min(axis=0).mean(), rel=1e-5)
        assert float(at.generalisation) == pytest.approx(matrix.min(axis=1).mean(), rel=1e-5)
        np.testing.assert_array_equal(
            at.voronoi_count, np.bincount(matrix.argmin(axis=0), minlength=7)
        )


def test_nan_is_refused():
    with pytest.raises(InputError, match="NaN"):
        shuffle_distance(np.full((4, 4), np.nan), np.ones((4, 4)))
