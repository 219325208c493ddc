"""Mutual information, rigid fits and shifted correlations, against independent answers."""

import numpy as np
import pytest
from helpers import smooth_noise
from scipy import ndimage, stats
from scipy.spatial.transform import Rotation

from regeval.matching.information import N_BINS, MutualInformation, nmi_and_slopes
from regeval.matching.rivals import shifted_correlations
from regeval.matching.search import PairSearch
from regeval.matching.simplest import fit_rigid
from regeval.stack.grid import Grid
from regeval.warps.fields import transformed


def related_bins(seed):
    rng = np.random.default_rng(seed)
    fixed = rng.integers(0, N_BINS, 3000)
    return fixed, np.clip(np.abs(fixed - 12) + rng.normal(3, 2, 3000), 0.1, N_BINS - 1.1)


def test_nmi_is_that_of_the_smoothed_joint_histogram():
    fixed, moving = related_bins(0)
    moving = np.floor(moving)
    counts = np.histogram2d(fixed, moving, np.arange(N_BINS + 1))[0]
    joint = ndimage.gaussian_filter(counts, 0.8, mode="reflect")
    marginals = stats.entropy(joint.sum(axis=0)) + stats.entropy(joint.sum(axis=1))
    expected = marginals / stats.entropy(joint.ravel())
    assert nmi_and_slopes(fixed, moving)[0] == pytest.approx(expected, 1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_the_slopes_of_nmi_are_its_finite_differences(seed):
    fixed, moving = related_bins(seed)
    step = 1e-5 * np.random.default_rng(seed).normal(size=len(moving))
    ahead, behind = (nmi_and_slopes(fixed, moving + sign * step)[0] for sign in (1, -1))
    assert nmi_and_slopes(fixed, moving)[1] @ step == pytest.approx((ahead - behind) / 2, 0.01)


@pytest.mark.parametrize(("shape", "spacing"), [((90, 100), (1, 1)), ((48, 44, 24), (1, 1, 2))])
def test_nmi_finds_a_known_rigid_move_between_unlike_contrasts(shape, spacing):
    ndim = len(shape)
    scene = smooth_noise(shape, 4 / np.array(spacing), 0)
    turn = Rotation.from_euler("z", 5, degrees=True).as_matrix()[:ndim, :ndim]
    pose = np.eye(ndim + 1)
    pose[:-1] = np.column_stack([turn, [3, -4, 0.7][:ndim]])
    fixed = ndimage.affine_transform(scene, pose, mode="nearest")
    grid = Grid(shape, np.diag([*spacing, 1, 1][:4]))
    pair = PairSearch(fixed, grid, np.cos(1.5 * scene), grid)
    (found,) = MutualInformation(pair).best_poses([np.eye(ndim + 1)], is_rigid=True)
    misses = transformed(grid.indices(), found) - transformed(grid.indices(), pose)
    assert np.linalg.norm(misses, axis=-1).mean() < 0.15


@pytest.mark.parametrize("seed", range(4))
def test_the_rigid_fit_is_scipys(seed):
    rng = np.random.default_rng(seed)
    points = rng.normal(50, [30, 10, 5], (200, 3))
    matches = Rotation.random(random_state=seed).apply(1.1 * points) + rng.normal(9, 2, (200, 3))
    weights = rng.uniform(size=200)
    centres = [np.average(side, axis=0, weights=weights) for side in (points, matches)]
    turn, _ = Rotation.align_vectors(matches - centres[1], points - centres[0], weights)
    expected = turn.apply(points - centres[0]) + centres[1]
    found = transformed(points, fit_rigid(points, matches, weights))
    np.testing.assert_allclose(found, expected, atol=0.01)


def test_shifted_correlations_are_those_of_each_shift_by_itself():
    fixed, moving = np.random.default_rng(0).normal(size=(2, 3, 20, 24))
    inside = np.zeros((20, 24), bool)
    inside[2:9, 10:19] = True
    found = shifted_correlations(fixed, moving, inside, np.array([6, 4]))
    for shift in np.ndindex(13, 9):
        moved = ndimage.shift(moving, [0, 6 - shift[0], 4 - shift[1]], order=0)
        shared = inside & moved.any(axis=0)
        first, second = fixed[:, shared], moved[:, shared]
        cosine = np.vdot(first, second) / np.linalg.norm(first) / np.linalg.norm(second)
        has_enough = np.sum(first**2) > 0.5 * np.sum(fixed[:, inside] ** 2)
        assert found[shift] == pytest.approx(cosine * has_enough, abs=1e-4)
