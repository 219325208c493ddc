import numpy as np
import pytest
from helpers import DATA

import regeval
from regeval.datasets import load_cohort, simulated


@pytest.mark.parametrize("ndim, voxel_size", [(2, 1), (3, 4)])
def test_simulated_cohorts_are_seeded_varied_and_say_what_they_are(ndim, voxel_size):
    cohort = simulated(4, ndim, voxel_size).on_one_grid()
    np.testing.assert_array_equal(
        simulated(2, ndim, voxel_size).on_one_grid().images, cohort.images[:2]
    )
    assert not np.allclose(
        simulated(1, ndim, voxel_size, seed=1).on_one_grid().images, cohort.images[:1]
    )
    assert 0.1 < regeval.generalised_overlap(cohort.labels).value < 0.7
    assert "simulated" in cohort.description and "simulated" in cohort.images.subject.item(0)
    white, cortex = (cohort.images.values[cohort.labels.values == i].mean() for i in (103, 38))
    assert white > 1.15 * cortex


def test_the_bundled_data_is_small_and_has_six_real_slices():
    assert sum(path.stat().st_size for path in DATA.rglob("*") if path.is_file()) < 4e6
    assert load_cohort("real-slices").on_one_grid().images.shape == (6, 256, 256)
