import numpy as np
import pytest
from scipy.spatial.distance import cdist

import regeval
from regeval.kernels.nearest import HAS_BYTE_SUMS, bounded_nearest, rounded_points

pytestmark = pytest.mark.skipif(not HAS_BYTE_SUMS, reason="needs AVX2")


@pytest.mark.parametrize("seed", range(12))
def test_the_nearest_point_is_that_of_brute_force(seed):
    rng = np.random.default_rng(seed)
    n_points, n_modes = rng.integers(2, 150), 4 * rng.integers(1, 40)
    # Spectra from flat to steep, in or out of order, and samples that leave the points' range.
    sigmas = np.arange(1, n_modes + 1) ** -rng.choice([0, 0.5, 3.0])
    sigmas = rng.permutation(sigmas) if seed % 3 == 0 else sigmas
    points = sigmas * rng.standard_t(3, (n_points, n_modes))
    points[n_points // 2 :] = points[0] + 1e-3 * points[n_points // 2 :]
    samples = np.float32(rng.choice([0.2, 1, 5]) * sigmas * rng.normal(size=(2, 128, n_modes)))
    least, owners = bounded_nearest(rounded_points(points), samples.transpose(0, 2, 1).copy())
    distances = cdist(samples.reshape(-1, n_modes), points, "cityblock")
    np.testing.assert_allclose(least, distances.min(axis=1), rtol=2e-6)
    np.testing.assert_allclose(distances[np.arange(256), owners], least, rtol=2e-6)


def test_specificity_is_the_same_without_the_bound(monkeypatch):
    images = np.random.default_rng(0).normal(size=(90, 12, 12))
    bounded = regeval.specificity(images, 3001)
    monkeypatch.setattr("regeval.core.specificity.HAS_BYTE_SUMS", False)
    plain = regeval.specificity(images, 3001)
    assert float(bounded.value) == pytest.approx(float(plain.value), rel=1e-6)
    assert np.abs(bounded.voronoi_count - plain.voronoi_count).sum() <= 2
