"""The error estimator, against errors that are known by construction."""

import dask
import numpy as np
import pytest
from helpers import oblique_affine
from public.measures.test_error import SHAPE, STILL, sampled, shifted_pair, texture

from regeval.scores.error import ErrorEstimator
from regeval.scores.outcome import NO_MATCH, ErrorSummary, judge
from regeval.stack.grid import Grid
from regeval.warps.fields import transformed, voxel_map

GRID = Grid.unplaced(SHAPE)


def estimate(fixed, moving, field=None, grid=None):
    grid = grid or Grid.unplaced(fixed.shape)
    field = np.zeros((*grid.shape, grid.ndim)) if field is None else field
    return ErrorEstimator(fixed, grid, moving, grid).estimate(field)


@pytest.mark.parametrize("shift", [(0, 1), (3, 4), (12, 5), (30, 16)])
def test_a_shift_is_measured_and_its_field_is_cleared(shift):
    fixed, moving = shifted_pair(shift)
    estimator = ErrorEstimator(fixed, GRID, moving, GRID)
    assert estimator.estimate(STILL).summary().error == pytest.approx(np.hypot(*shift), 0.1, 0.2)
    assert judge(estimator.estimate(STILL + shift).summary(), 1).word == "pass"


@pytest.mark.parametrize("voxel", [0.6, 2.0])
@pytest.mark.parametrize(("angle", "origin"), [(0, 0), (0, 900), (120, 0)])
def test_a_field_may_bridge_other_voxels_far_origins_and_turns(voxel, angle, origin):
    fixed, fixed_grid = texture(), Grid(SHAPE, np.eye(4))
    side = round(150 / voxel)
    # The moving image is mirrored in its file, and its anatomy is turned and moved in the world.
    on_anatomy = np.array([[-voxel, 0, 0, 122], [0, voxel, 0, -20], [0, 0, 1, 0], [0, 0, 0, 1]])
    true_grid = Grid((side, side), on_anatomy)
    places = transformed(true_grid.indices(), voxel_map(true_grid, fixed_grid))
    moving = sampled(np.pad(fixed, 40, "reflect"), places + 40)
    motion = oblique_affine((1, 1, 1), (0, 0, angle), (origin, 0, 0))
    field = transformed(GRID.indices(), motion[np.ix_([0, 1, 3], [0, 1, 3])]) - GRID.indices()
    estimator = ErrorEstimator(fixed, fixed_grid, moving, true_grid.moved(motion))
    assert estimator.estimate(field).summary().error < 0.8
    assert estimator.estimate(field + np.array([3, 4])).summary().error == pytest.approx(5, 0.15)


def test_a_slab_is_found_in_a_whole_volume():
    whole = texture((48, 48, 48))
    grid = Grid(whole.shape, np.eye(4))
    slab_grid = grid.cropped((slice(0, 48), slice(0, 48), slice(14, 22)))
    estimator = ErrorEstimator(whole[..., 24:32], slab_grid, whole, grid)
    assert estimator.estimate(np.zeros((48, 48, 8, 3))).summary().error == pytest.approx(10, 0.1)


def test_what_is_nan_or_flat_is_not_judged():
    fixed, moving = (image.copy() for image in shifted_pair((2, 0), (96, 200)))
    fixed[:, 110:] = moving[:, 110:] = 100
    fixed[10:30, 10:30] = np.nan
    field = np.zeros((96, 200, 2))
    field[60:70, 40:50] = np.nan
    found = estimate(fixed, moving, field)
    for unknown in (np.s_[10:30, 10:30], np.s_[60:70, 40:50], np.s_[:, 160:]):
        assert np.isnan(found.error[unknown]).all() and np.isnan(found.error_high[unknown]).all()
    assert np.median(found.error[40:55, 20:90]) == pytest.approx(2, 0.1)
    mostly_flat = found.summary(np.indices(fixed.shape)[1] > 95)
    assert mostly_flat.judged_share < 0.5
    assert judge(mostly_flat, 50).word == "undecided"


@pytest.mark.parametrize(
    ("moving", "reason"),
    [
        (np.zeros(SHAPE), "blank or constant"),
        (np.full(SHAPE, 7), "blank or constant"),
        (np.full(SHAPE, np.nan), "blank or constant"),
        (np.random.default_rng(0).normal(size=SHAPE), "noise"),
        (texture((5, 6)), "too small"),
    ],
)
def test_an_image_that_shows_nothing_gives_nan_and_a_reason(moving, reason):
    found = ErrorEstimator(texture(), GRID, moving, Grid.unplaced(moving.shape)).estimate(STILL)
    assert reason in found.reason
    assert np.isnan(found.error).all()
    assert judge(found.summary(), 1000) == ("undecided", found.reason)


def test_images_that_do_not_overlap_give_nan_and_a_reason():
    far = Grid(SHAPE, oblique_affine((1, 1, 1), (0, 0, 0), (500, 0, 0)))
    found = ErrorEstimator(texture(), Grid(SHAPE, np.eye(4)), texture(), far).estimate(STILL)
    assert "do not overlap" in found.reason
    assert np.isnan(found.summary().error)


@pytest.mark.parametrize("shift", [(70, 0), (60, 75), (300, 0)])
def test_an_error_beyond_reach_is_undecided_for_want_of_a_match(shift):
    found = estimate(*shifted_pair(shift))
    assert judge(found.summary(), 10) == ("undecided", NO_MATCH)


@pytest.mark.parametrize(
    ("summary", "verdict"),
    [
        ((1, 0.8, 1.5, 1), "pass"),
        ((1, 0.8, 1.5, 0.3), "undecided"),
        ((2, 1.6, 2.6, 1), "undecided"),
        ((3, 2.5, 3.6, 1), "fail"),
        ((3, 2.5, 3.6, 0.05), "undecided"),
        ((90, 80, 99, 0.05), "fail"),
    ],
)
def test_the_verdict_heeds_the_bounds_and_the_share_judged(summary, verdict):
    assert judge(ErrorSummary(*summary), 2).word == verdict


def test_the_answer_does_not_depend_on_workers_memory_order_or_earlier_fields(monkeypatch):
    fixed, moving = shifted_pair((2, 3))
    expected = estimate(fixed, moving).error
    monkeypatch.setattr("regeval.matching.cost_volume.PRODUCTS_A_TASK", 10**6)
    with dask.config.set(scheduler="threads", num_workers=3):
        estimator = ErrorEstimator(np.asfortranarray(fixed), GRID, np.asfortranarray(moving), GRID)
        estimator.estimate(STILL + 40)
        np.testing.assert_array_equal(estimator.estimate(np.asfortranarray(STILL)).error, expected)
