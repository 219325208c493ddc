"""Misfit's terms, against brute force."""

import warnings

import numpy as np
import pytest
from helpers import aligned_group, smooth_field, voxel_indices
from scipy import ndimage
from scipy.spatial.transform import Rotation

import regeval
from regeval.comparison.stats.intervals import OF_A_GROUP
from regeval.core.overlap import jackknife_error
from regeval.scores.detail import STRETCH_WEIGHT, FineLattice, WarpedDetail, strain_of
from regeval.scores.group_misfit import ENERGY_WINDOW, FLOOR, group_misfit_terms
from regeval.scores.residual import FAINT, Patches
from regeval.stack.grid import Grid


def compared(fields, originals, **settings):
    stacks = originals if isinstance(originals, dict) else dict.fromkeys(fields, originals)
    with warnings.catch_warnings(action="ignore", category=regeval.InputWarning):
        return regeval.compare(stacks, fields=fields, n_samples=500, diagnose=False, **settings)


@pytest.mark.parametrize("shape", [(7, 9), (5, 6, 7)])
def test_strain_is_that_of_the_jacobian_in_millimetres(shape):
    ndim = len(shape)
    spacing = np.array([1.0, 2.5, 0.7][:ndim])
    field = smooth_field(shape, 1, 1)
    pose = np.eye(ndim) + 0.2 * np.random.default_rng(0).normal(size=(ndim, ndim))
    inner = tuple(slice(size - 1) for size in shape)
    steps = np.stack([np.diff(field, axis=axis)[inner] for axis in range(ndim)], axis=-1)
    in_mm = np.diag(spacing) @ np.linalg.inv(pose) @ (np.eye(ndim) + steps) @ np.diag(1 / spacing)
    gradient = in_mm - np.eye(ndim)
    stretch = (gradient + gradient.swapaxes(-1, -2)) / 2
    squares = (STRETCH_WEIGHT * stretch**2 + (gradient - stretch) ** 2).sum(axis=(-1, -2))
    found = strain_of(field, pose, spacing)
    np.testing.assert_allclose(found[inner], np.log1p(squares), rtol=1e-4, atol=1e-6)


def test_an_affine_has_no_distortion_and_a_zigzag_has_its_own():
    originals, fields = aligned_group((60, 64), 4)
    offsets = voxel_indices((60, 64)) - 30
    turn = 1.1 * Rotation.from_euler("z", 0.5).as_matrix()[:2, :2]
    affine = np.float32(0 * fields + offsets @ (turn - np.eye(2)).T)
    zigzag = 0 * fields
    zigzag[:, ::2, :, 1] = 1
    found = compared({"affine": affine, "zigzag": zigzag}, originals)
    np.testing.assert_allclose(
        found.distortion, [0, np.log1p((1 + STRETCH_WEIGHT) / 2)], atol=0.003
    )
    np.testing.assert_allclose(
        found.misfit, found.mismatch * np.exp(OF_A_GROUP.distortion_weight * found.distortion)
    )


def fit_to(details, members=None, coverage=1.0):
    lattice = FineLattice(Grid.unplaced(details.shape[1:]), 3.0)
    everywhere = np.ones(lattice.shape, bool)
    rows = details.reshape(len(details), -1).astype(np.float32)
    return group_misfit_terms(
        subjects=[WarpedDetail(row, everywhere.ravel(), 0 * row, 1.0) for row in rows],
        coverage=np.full(len(rows), coverage),
        members=np.zeros(len(rows), int) if members is None else members,
        lattice=lattice,
        counted=everywhere,
        known=everywhere,
        is_masked=True,
    )


def noisy_copies(n, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(30, 34)) + rng.uniform(0.4, 0.8, (n, 1, 1)) * rng.normal(
        size=(n, 30, 34)
    )


def brute_log_mismatch(details):
    energy = ndimage.gaussian_filter((details**2).mean(axis=0), 3 * ENERGY_WINDOW)
    return np.log((details.var(axis=0, ddof=1) + FLOOR) / (energy + FLOOR)).mean()


def test_mismatch_and_its_error_are_those_of_brute_force():
    details = noisy_copies(30)
    found = fit_to(details).log_mismatch
    assert found.mean() == pytest.approx(brute_log_mismatch(details), rel=1e-4)
    left_out = np.array([brute_log_mismatch(np.delete(details, i, 0)) for i in range(30)])
    assert found.std(ddof=1) / np.sqrt(30) == pytest.approx(jackknife_error(left_out), rel=0.15)
    assert np.corrcoef(found, left_out)[0, 1] < -0.99


def test_what_is_not_reached_counts_as_matching_nothing():
    details = noisy_copies(6)
    half = fit_to(details, coverage=0.5).log_mismatch.mean()
    assert half == pytest.approx(brute_log_mismatch(details) / 2, rel=1e-4)


def test_each_component_has_its_own_mean():
    parts = noisy_copies(6), noisy_copies(4, seed=1)
    found = fit_to(np.concatenate(parts), np.repeat([0, 1], [6, 4])).log_mismatch.mean()
    assert found == pytest.approx(np.average(list(map(brute_log_mismatch, parts)), weights=[6, 4]))


@pytest.mark.parametrize("shape", [(23, 31), (14, 17, 12)])
def test_the_patches_match_after_each_move_is_that_of_brute_force(shape):
    rng = np.random.default_rng(0)
    target, image = rng.normal(size=(2, *shape)).astype(np.float32)
    image += np.roll(target, 1, axis=0)
    patches = Patches.of(FineLattice(Grid.unplaced(shape), 2), np.ones(shape))
    margin = np.abs(patches.moves).max()
    padded = np.pad(image, margin)

    def squared_correlation(start, move):
        stop = np.minimum(start + patches.size, shape)
        fixed = target[tuple(map(slice, start, stop))]
        moved = padded[tuple(map(slice, start + move + margin, stop + move + margin))]
        covariance = np.mean((fixed - fixed.mean()) * moved)
        return covariance**2 / ((fixed.var() + FAINT) * (moved.var() + FAINT))

    expected = [[squared_correlation(s, move) for move in patches.moves] for s in patches.starts]
    found = patches.residual(target, image)
    np.testing.assert_allclose(found.shifted, patches.shares @ expected, atol=1e-5)
    assert found.distance == pytest.approx(1, abs=0.05)
