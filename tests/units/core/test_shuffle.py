"""Shuffle distance: its offsets, chunks and pruning."""

import numpy as np
import pytest

import regeval
from regeval import shuffle_distance
from regeval.kernels.shuffle import Neighbourhoods
from regeval.models.appearance import shuffle_scores

RADII = [1, 1.5, 2.1, 2.9, 3.7]


def brute_force(a, b, radius):
    places = np.argwhere(np.ones(a.shape))
    near = np.linalg.norm(places[:, None] - places, axis=-1) < radius
    gaps = np.abs(a.astype(float).reshape(-1, 1) - b.astype(float).ravel())
    return np.where(near, gaps, np.inf).min(axis=1).reshape(a.shape)


def test_the_papers_radii_have_their_counts_and_never_raise_the_distance():
    counts = [1 + len(set(Neighbourhoods((20, 20), [radius]).offsets)) for radius in RADII]
    assert counts == [1, 9, 13, 25, 45]
    a, b = np.random.default_rng(0).normal(size=(2, 20, 20))
    assert (np.diff([shuffle_distance(a, b, r) for r in np.linspace(0.5, 6, 20)]) <= 0).all()


def test_stacks_give_a_lazy_matrix_in_chunks(monkeypatch):
    monkeypatch.setattr("regeval.core.shuffle.BLOCK_VALUES", 150)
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
