"""Coverage, and the structures that a field has lost, against brute force."""

import numpy as np
import pytest
from helpers import smooth_field

from regeval.metrics.labels import fuzzy_structure_scores, structure_scores
from regeval.scores.pair_misfit import coverage_of
from regeval.stack.labels import SparseLabels

pytestmark = pytest.mark.filterwarnings("ignore::regeval.InputWarning")


@pytest.mark.parametrize("seed", range(4))
def test_coverage_is_that_of_brute_force_and_an_affine_owes_no_more(seed):
    rng = np.random.default_rng(seed)
    shape, seen = (20, 24), np.ones(rng.integers(10, 20, 2), bool)
    points = np.moveaxis(np.indices(shape), 0, -1)
    affine = np.float32(points @ rng.normal(0, 0.1, (2, 2)) + rng.normal(0, 2, 2))
    bent = np.float32(affine + smooth_field(shape, 1, 3, seed))
    covered, expected = coverage_of(seen, bent, np.eye(3))
    inside = ((points + bent >= -0.5) & (points + bent < np.subtract(seen.shape, 0.5))).all(axis=-1)
    np.testing.assert_array_equal(covered, inside)
    assert (expected >= covered).all()
    np.testing.assert_array_equal(*coverage_of(seen, affine, np.eye(3)))


def test_only_a_label_that_the_field_of_view_cuts_is_excused_be_it_hard_or_fuzzy():
    fixed = np.array([[1, 1, 0, 0, 2, 2, 2, 1]])
    warped = np.array([[1, 1, 0, 0, 2, 2, 0, 0]])
    masks = np.ones((1, 8), bool), np.arange(8)[None] >= 6
    by_label = structure_scores([fixed], [warped], [warped], masks, np.ones(2))
    assert [dice for dice, _, _ in by_label.values()] == [0.8, 1]
    voxels = np.flatnonzero(warped)
    sparse = SparseLabels(voxels, warped.ravel()[voxels] - 1, np.ones(len(voxels)))
    one_hot = np.eye(3)[fixed][..., 1:]
    by_structure = fuzzy_structure_scores(one_hot, sparse, one_hot, masks, np.ones(2))
    assert [dice for dice, _, _ in by_structure.values()] == [0.8, 1]


def test_a_label_that_a_warp_loses_scores_zero_unless_the_moving_image_lacks_it():
    fixed = np.array([[1, 1, 2, 3, 4, 4]])
    warped = np.array([[1, 0, 0, 0, 4, 0]])
    masks = np.ones((1, 6), bool), np.arange(6)[None] == 5
    found = structure_scores([fixed], [warped], [np.array([[1, 2, 4]])], masks, np.ones(2))
    assert {label: dice for label, (dice, _, _) in found.items()} == {1: 2 / 3, 2: 0, 4: 1}
