import tracemalloc

import dask
import numpy as np
import pytest
from helpers import group
from scipy import stats
from scipy.spatial.distance import cdist

import regeval
from regeval import InputError, InputWarning, generalisation, specificity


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


@pytest.mark.parametrize("norm", ["l1", "l2"])
@pytest.mark.parametrize("normalise", [True, False])
def test_agrees_with_float64_brute_force_within_its_error(norm, normalise):
    images, _ = group(11)
    normals = np.random.default_rng(1).normal(size=(200_000, 10))
    nearest = distances(svd_parameters(images, normalise), normals, norm).min(axis=1)
    result = specificity(images, 200_000, norm, normalise=normalise)
    assert abs(result.value - nearest.mean()) < 4 * np.sqrt(2) * result.stderr
    assert float(result.stderr) == pytest.approx(stats.sem(nearest), rel=0.03)


def test_one_mode_has_a_closed_form():
    points = np.array([-3.0, 0.5, 1.0, 1.5])
    normal = stats.norm(scale=points.std(ddof=1))
    edges = [-np.inf, *(points[1:] + points[:-1]) / 2, np.inf]

    def moment(point, low, high):  # the integral of (z - point) p(z)
        mass = normal.cdf(high) - normal.cdf(low)
        return normal.var() * (normal.pdf(low) - normal.pdf(high)) - point * mass

    exact = sum(moment(p, p, edges[i + 1]) - moment(p, edges[i], p) for i, p in enumerate(points))
    pattern = np.indices((6, 6)).sum(axis=0) % 2 * 2 - 1
    result = specificity(1e6 + np.multiply.outer(points, pattern), 400_000, normalise=False)
    assert result.n_modes == 1
    assert abs(result.value - exact) < 4 * result.stderr < 0.01


def test_a_seed_fixes_the_answer_for_any_chunks_workers_and_order():
    images, _ = group(9)
    expected = float(specificity(images, 900_000).value)
    stack = regeval.open_stack(images)
    with dask.config.set(scheduler="synchronous"):
        serial = specificity(stack, 900_000)
    shuffled = specificity(stack.isel(subject=[3, 8, 0, 5, 1, 7, 2, 6, 4]), 900_000)
    chunked = specificity(stack.chunk({"subject": 4, "x": 5}), 900_000)
    for result in (serial, shuffled, chunked):
        assert float(result.value) == pytest.approx(expected, rel=1e-6)
    assert float(specificity(images, 900_000, seed=1).value) != expected


def test_memory_does_not_grow_with_the_samples():
    images, _ = group(8)
    specificity(images)
    tracemalloc.start()
    specificity(images, 5_000_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5_000_000 * 7 * 4 / 10


def test_normalising_removes_gain_and_offset():
    images, _ = group()
    changed = images * np.array([1, 1e4, 1e-3, 7, 2])[:, None, None, None] + 1e4
    assert float(specificity(changed).value) == pytest.approx(
        float(specificity(images).value), 1e-5
    )


def test_a_mask_a_crop_and_nan_voxels_agree():
    images, _ = group()
    images[:, 0] = 0
    expected = float(specificity(images[:, :7]).value)
    mask = np.zeros(images.shape[1:])
    mask[:7] = 1
    assert float(specificity(images, mask=mask).value) == pytest.approx(expected, 1e-6)
    images[1, 7:10], images[3, 9:] = np.nan, np.inf
    with pytest.warns(InputWarning, match="400 of 960 voxels"):
        assert float(specificity(images).value) == pytest.approx(expected, 1e-6)


def test_any_model_that_samples_can_be_measured():
    images, _ = group(6)
    tuned = specificity(images, 20_000, "l2")
    general = specificity(
        images, 20_000, "l2", normalise=False, model=regeval.TextureModel(images, normalise=False)
    )
    raw = specificity(images, 20_000, "l2", normalise=False)
    assert abs(general.value - raw.value) < 6 * raw.stderr
    assert general.attrs["model"] == "TextureModel" and tuned.attrs["model"] == "texture"

    class Memoriser:
        def sample(self, n_samples, rng):
            return images[rng.integers(3, size=n_samples)]

    assert specificity(images, 100, model=Memoriser()).value < 1e-9
    missed = generalisation(images, 100, model=Memoriser()).distance > 1e-9
    assert missed.values.tolist() == [False] * 3 + [True] * 3


def test_the_texture_model_gives_back_its_training_images():
    images, _ = group()
    model = regeval.TextureModel(images)
    expected = stats.zscore(images.reshape(5, -1), axis=1).reshape(images.shape)
    np.testing.assert_allclose(model.synthesise(model.parameters), expected, atol=1e-9)


def test_duplicates_are_warned_of():
    images, _ = group()
    with pytest.warns(InputWarning, match="subject 1 = subject 3"):
        specificity(images[[0, 1, 2, 1]])
    with pytest.warns(InputWarning, match="duplicate"):
        assert specificity(images[[0, 0, 0]]).value == 0


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"norm": "L1"}, "Did you mean 'l1'"),
        ({"n_samples": 1}, "n_samples"),
        ({"power": 0}, "power"),
        ({"k": 6}, "only 5 neighbours"),
        ({"seed": -1}, "seed"),
        ({"n_modes": 0}, "n_modes"),
        ({"mask": np.zeros((12, 10, 8))}, "empty"),
        ({"mask": np.ones((3, 3, 3))}, "different grid"),
        ({"model": object()}, "sample"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        specificity(group()[0], **settings)


def test_oasis_as_supplied(oasis):
    images, labels = oasis
    assert float(specificity(images, 500_000).value) == pytest.approx(1.925, abs=1e-3)
    assert float(regeval.generalised_overlap(labels).value) == pytest.approx(0.363, abs=5e-4)
