"""Specificity on known samples, and through scratch files."""

import dask
import numpy as np
import pytest
from helpers import group
from scipy import stats
from scipy.spatial.distance import cdist

import regeval
from regeval import generalisation, specificity
from regeval.kernels.normals import standard_normals


def svd_parameters(images, normalise=True):
    vectors = images.reshape(len(images), -1).astype(float)
    if normalise:
        vectors = stats.zscore(vectors, axis=1)
    u, s, _ = np.linalg.svd(vectors - vectors.mean(axis=0), full_matrices=False)
    points = (u * s)[:, :-1] / np.sqrt(vectors.shape[1])
    return points * np.sign(points[np.abs(points).argmax(axis=0), np.arange(points.shape[1])])


def distances(points, normals, norm):
    samples = normals * points.std(axis=0, ddof=1)
    return cdist(samples, points, {"l1": "cityblock", "l2": "euclidean"}[norm])


@pytest.mark.parametrize("seed", range(12))
def test_equals_brute_force_on_the_same_samples(seed):
    rng = np.random.default_rng(seed)
    n, count = rng.integers(3, 14), int(rng.integers(5, 700))
    k, modes = int(rng.integers(1, 4)), int(rng.integers(1, n))
    norm, power = rng.choice(["l1", "l2"]), rng.choice([0.5, 1, 2])
    images, _ = group(n, seed=seed)
    points = svd_parameters(images)[:, :modes]
    matrix = distances(points, standard_normals(seed, 0, count, modes), norm)
    settings = {"seed": seed, "k": k, "n_modes": modes}
    for measure, rows in ((specificity, matrix), (generalisation, matrix.T)):
        values = (np.sort(rows, axis=1)[:, :k] ** power).mean(axis=1)
        result = measure(images, count, norm, power, **settings)
        assert float(result.value) == pytest.approx(values.mean(), rel=1e-3)
        assert float(result.stderr) == pytest.approx(stats.sem(values), rel=1e-3)
    counts = specificity(images, count, norm, **settings).voronoi_count
    np.testing.assert_array_equal(counts, np.bincount(matrix.argmin(axis=1), minlength=n))


def test_scratch_files_give_the_same_answer_and_are_removed(monkeypatch, tmp_path):
    images, labels = group(6, (31, 30, 21))
    images[:, 5:20], images[2, :, :9], labels[:, 5:20] = 0, 0, 0
    images[3] /= 3
    expected = specificity(images).value, regeval.generalised_overlap(labels).value
    monkeypatch.setattr("regeval.engine.rows.MEMORY_BYTES", 0)
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        assert specificity(regeval.open_stack(images)).value == expected[0]
        assert regeval.generalised_overlap(regeval.open_labels(labels)).value == expected[1]
    assert not list(tmp_path.iterdir())
