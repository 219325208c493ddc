"""The kernels of block matching, against brute force and closed forms."""

import itertools

import numpy as np
import pytest
from helpers import smooth_noise

from regeval.matching.cost_volume import (
    ROUNDING,
    beliefs,
    best_shifts,
    block_correlations,
    shifts_within,
)
from regeval.matching.matcher import fit_block_affine
from regeval.matching.pyramid import N_SIMILARITIES, descriptors_of
from regeval.warps.smoothing import cell_sums


@pytest.mark.parametrize(
    ("shape", "block", "reach"), [((9, 14), (4, 4), (2, 3)), ((7, 8, 5), (3, 3, 1), (2, 2, 1))]
)
def test_the_cost_volume_is_the_mean_product_in_each_block(shape, block, reach):
    rng = np.random.default_rng(0)
    block, reach = np.array(block), np.array(reach)
    fixed = rng.normal(size=(4, *shape)).astype(np.float32)
    moving = rng.normal(size=(4, *(shape + 2 * reach))).astype(np.float32)
    found = block_correlations(fixed, moving, block, reach)
    for index, start in enumerate(shifts_within(reach) + reach):
        window = moving[:, *map(slice, start, start + shape)]
        expected = cell_sums((fixed * window).sum(axis=0), block) / block.prod()
        np.testing.assert_allclose(found[..., index], expected, atol=1e-5)


def test_the_peak_of_a_parabola_is_found_between_voxels():
    reach, peak = np.array([3, 2]), np.array([1.3, -0.6])
    scores = -np.float32((shifts_within(reach) - peak) ** 2).sum(axis=1)[None]
    origin = np.zeros((1, 2))
    np.testing.assert_allclose(best_shifts(scores, reach, origin, np.zeros(2))[0], peak, atol=1e-5)
    halfway = best_shifts(scores, reach, origin, np.ones(2))[0]
    np.testing.assert_allclose(halfway, peak / 2, atol=1e-5)


def test_beliefs_on_a_chain_are_the_best_totals_of_all_assignments():
    rng = np.random.default_rng(0)
    reach, weights = np.array([1, 1]), np.array([[0.3, 0.5], [0.2, 0.2]])
    scores = rng.random((4, 1, 9), np.float32)
    deformation = rng.normal(size=(4, 1, 2))
    expected = np.full((4, 9), -np.inf)
    for choice in itertools.product(range(9), repeat=4):
        gaps = np.diff(deformation[:, 0] + shifts_within(reach)[list(choice)], axis=0)
        total = scores[range(4), 0, choice].sum() - (np.hypot(gaps, ROUNDING) @ weights[0]).sum()
        expected[range(4), choice] = np.maximum(expected[range(4), choice], total)
    found = beliefs(scores, deformation, reach, weights)[:, 0]
    np.testing.assert_allclose(found - found[:, :1], expected - expected[:, :1], atol=1e-5)


@pytest.mark.parametrize("shape", [(20, 24), (12, 14, 10)])
def test_self_similarity_ignores_the_sign_of_contrast_and_the_gradient_does_not(shape):
    image, weights = np.float32(smooth_noise(shape, 1.5)), np.ones(shape, np.float32)
    plain, inverted = descriptors_of(image, weights), descriptors_of(5 - image, weights)
    n_first = N_SIMILARITIES[len(shape)]
    np.testing.assert_allclose(inverted[:n_first], plain[:n_first], atol=1e-3)
    np.testing.assert_allclose(inverted[n_first:], -plain[n_first:], atol=1e-3)
    assert np.median(np.linalg.norm(plain[:n_first], axis=0)) == pytest.approx(1, abs=0.1)
    assert not descriptors_of(weights, weights).any()


def test_an_affine_is_recovered_from_the_points_that_have_weight():
    points = np.random.default_rng(0).uniform(0, 100, (30, 2))
    matrix = np.array([[0.9, 0.3, 5], [-0.2, 1.1, -8], [0, 0, 1]])
    matches = points @ matrix[:2, :2].T + matrix[:2, 2]
    matches[:5] = 0
    np.testing.assert_allclose(
        fit_block_affine(points, matches, np.arange(30) >= 5), matrix, atol=1e-3
    )
