"""The residual of a known shift."""

import numpy as np
import pytest
from helpers import smooth_noise

from regeval.scores.detail import FineLattice
from regeval.scores.residual import Patches
from regeval.stack.grid import Grid


@pytest.mark.parametrize("shape", [(60, 66), (30, 33, 28)])
def test_the_residual_of_a_shift_is_its_length_in_any_contrast(shape):
    spacing = [1, 2, 1][: len(shape)]
    lattice = FineLattice(Grid(shape, np.diag([1.0, 2, 1, 1])), 2.5)
    patches = Patches.of(lattice, np.ones(shape) / np.prod(shape))
    target = np.float32(smooth_noise(shape, 1))
    found = patches.residual(target, -np.roll(target, (2, -1), (0, 1)))
    assert found.distance == pytest.approx(np.hypot(2 * spacing[0], spacing[1]), rel=0.02)
    assert patches.moves[found.shifted.argmax()][:2].tolist() == [2, -1]
    assert patches.residual(target, target)[:2] == pytest.approx((0, 0.93), abs=0.03)
