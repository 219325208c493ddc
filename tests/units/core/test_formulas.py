"""Each chunked measure equals the plain formula that stands above it in `regeval.core`."""

import numpy as np
import pytest
import xarray as xr

import regeval
from regeval.core.overlap import plain_overlap
from regeval.core.shuffle import plain_shuffle_distance
from regeval.core.specificity import plain_generalisation, plain_samples, plain_specificity
from regeval.core.texture import plain_parameters
from regeval.kernels.normals import standard_normals

SHAPES = [(9, 11), (5, 6, 4)]


def random_images(seed, shape, count=7):
    rng = np.random.default_rng(seed)
    gains = rng.uniform(1, 3, (count, *[1] * len(shape)))
    return 10 + gains * (rng.normal(size=shape) + rng.normal(size=(count, *shape)))


@pytest.mark.parametrize("normalise", [True, False])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_texture_model_has_the_plain_parameters(shape, normalise):
    images = random_images(0, shape)
    mask = np.random.default_rng(1).random(shape) < 0.7
    model = regeval.TextureModel(regeval.open_stack(images), mask, normalise)
    expected = plain_parameters(images[:, mask], normalise)
    assert expected.shape == (7, 6)
    np.testing.assert_allclose(model.parameters, expected, atol=1e-9)


@pytest.mark.parametrize(("norm", "power"), [("l1", 1), ("l2", 1), ("l2", 2)])
@pytest.mark.parametrize(
    ("chunked", "plain"),
    [(regeval.specificity, plain_specificity), (regeval.generalisation, plain_generalisation)],
)
@pytest.mark.parametrize("count", [7, 90])  # the larger is searched by bounds, where that pays
def test_specificity_and_generalisation_equal_their_formulas(count, chunked, plain, norm, power):
    images = random_images(count, (12, 13), count)
    parameters = plain_parameters(images.reshape(count, -1))
    samples = plain_samples(parameters, standard_normals(3, 0, 1000, count - 1))
    found = chunked(regeval.open_stack(images), 1000, norm, power, seed=3)
    assert found.value == pytest.approx(plain(parameters, samples, norm, power), rel=1e-5)


@pytest.mark.parametrize("radius", [1, 1.5, 2.1, 3.7])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_shuffle_distance_equals_its_formula(shape, radius):
    images = random_images(2, shape, 3)
    expected = [[plain_shuffle_distance(a, b, radius) for b in images[1:]] for a in images]
    found = regeval.shuffle_distance(regeval.open_stack(images), images[1:], radius)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("weighting", "power"), [("volume", 0), ("inverse_volume", -1), ("inverse_volume_squared", -2)]
)
@pytest.mark.parametrize("is_fuzzy", [False, True])
def test_the_overlap_equals_its_formula(is_fuzzy, weighting, power):
    rng = np.random.default_rng(4)
    labels = rng.choice(4, (5, 9, 11), p=[0.2, 0.5, 0.2, 0.1])
    memberships = np.eye(4)[labels][..., 1:]
    if is_fuzzy:
        memberships = memberships * rng.random(memberships.shape)
        labels = xr.DataArray(memberships, dims=("subject", "x", "y", "label"))
    memberships = memberships.reshape(5, -1, 3)
    weights = memberships.sum(axis=1).mean(axis=0) ** power
    found = regeval.generalised_overlap(labels, weighting)
    assert found.value == pytest.approx(plain_overlap(memberships, weights), rel=1e-6)
