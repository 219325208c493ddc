"""The experiments' parts, against independent answers."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import regeval
from regeval.datasets import neighbouring_slices, simulated
from regeval.models.appearance import model_samples
from regeval.studies import classes, metric_study, missing_data
from regeval.studies.appearance_comparison import _models, by_modes, nearest_counts, with_gains
from regeval.studies.missing_data import sharpening


@pytest.fixture(scope="module")
def cohort():
    return simulated(4, seed=0).in_classes(classes.APPEARANCE_PAPERS).on_one_grid()


def test_voronoi_cells_agree_with_brute_force():
    rng = np.random.default_rng(0)
    samples = rng.random((70, 6, 5), np.float32)
    images = rng.random((8, 6, 5), np.float32)
    trainings = np.array([images, with_gains(images, 0.5, seed=0)])
    found = nearest_counts(trainings, lambda chosen: samples[list(chosen)], len(samples))
    for counts, own in zip(found, trainings, strict=True):
        nearest = cdist(samples.reshape(70, -1), own.reshape(8, -1), "cityblock").argmin(axis=1)
        assert counts.tolist() == np.bincount(nearest, minlength=8).tolist()
    assert found[0].tolist() != found[1].tolist()


@pytest.fixture(scope="module")
def seed_image():
    return neighbouring_slices(2, 64)[0]


def test_interpolation_alone_neither_sharpens_nor_blurs(seed_image):
    fit = regeval.fit_mdl(np.array([seed_image.values] * 3), "translation", n_passes=0)
    moved = fit.assign(fields=fit.fields + 0.3)
    start, end = sharpening(moved).sharpness.values
    assert end == pytest.approx(start, rel=0.02)


def test_aligning_copies_sharpens_their_mean(seed_image):
    copies = missing_data.damaged_copies(seed_image, 4, 0, np.random.default_rng(0))
    start, end = sharpening(regeval.fit_mdl(copies.images, "translation")).sharpness.values
    assert end > 1.3 * start


def test_white_matter_moves_along_but_is_no_region():
    slices = simulated(1, seed=0)
    white = metric_study.white_matter(slices, "")
    (pair,) = metric_study.working_pairs(
        slices.images, slices.labels, None, left_out=white
    ).values()
    case = metric_study.simulated_case(pair, [0], working_size=2)
    assert len(white) == 2 and not case.target_labels.isin(white).any()
    lengths = np.linalg.norm(case.truth, axis=-1)
    assert np.median(lengths[pair[1] == metric_study.LEFT_OUT]) > 0.01


def test_leaving_out_the_reference_agrees_with_brute_force(cohort):
    fields = {"fluid": regeval.register(cohort.images, "fluid")}
    found = by_modes(cohort.images, fields, [1], 1.5, 40, seed=0).squeeze()
    (model,) = _models(cohort.images, fields)
    samples = model_samples(model, 1, 0, range(40))
    distances = np.asarray(regeval.shuffle_distance(model.images.values, samples, 1.5, ndim=2))
    is_reference = model.images.subject.values == fields["fluid"].reference
    without = distances[~is_reference].min(axis=0).mean()
    assert found.model_specificity_without_references == pytest.approx(without, rel=1e-4)
    share = is_reference[distances.argmin(axis=0)].mean()
    assert found.model_share_of_references == pytest.approx(share) and share > 0
