"""The viewer's volumes, decoded as its script does."""

import zlib

import numpy as np
import pytest

from regeval.output import volumes
from regeval.stack.grid import Grid
from regeval.warps.foreground import Levels


def decoded(volume, name):
    layout = volume.about[name]
    data = zlib.decompress(volume.layers[name])
    return np.ndarray(layout["shape"], np.uint8, data, strides=layout["steps"])


@pytest.mark.parametrize("order", "CF")
def test_greys_are_within_half_a_step_in_either_memory_order(order):
    image = np.asarray(np.random.default_rng(0).uniform(-50, 90, (7, 8, 9)), "f4", order)
    volume = volumes.with_image(
        volumes.Volume({}, {}), image, Levels(-50, 50, -50, 0), Grid.unplaced(image.shape)
    )
    values = np.interp(decoded(volume, "image"), [0, 255], volume.about["image"]["range"])
    np.testing.assert_allclose(values, image, atol=0.501 * 150 / 255)


def test_a_large_grid_is_thinned_along_its_finest_axes_and_keeps_its_one_fold(monkeypatch):
    monkeypatch.setitem(volumes.MOST_OF_A_MAP, 3, 1000)
    grid = Grid((20, 20, 9), np.diag([1, 1, 4, 1]))
    jacobian = np.full(grid.shape, 2, "f4")
    jacobian[5, 7, 3] = -1
    volume = volumes.with_jacobian(volumes.Volume({}, {}), jacobian, grid)
    codes = decoded(volume, "jacobian")
    assert volume.about["jacobian"]["strides"] == [2, 2, 1]
    assert np.argwhere(codes == 0).tolist() == [[2, 3, 3]]
    assert codes[0, 0, 0] == 128 + volumes.JACOBIAN_STEPS
