"""The steps that set an experiment as its paper does, and the controls."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.distance import cdist

import regeval
from regeval.datasets import load_cohort, neighbouring_slices, simulated
from regeval.measures.appearance import model_samples
from regeval.studies import classes, metric_study, missing_data
from regeval.studies.appearance_comparison import _models, by_modes
from regeval.studies.sensitivity import sensitivity_study
from regeval.studies.sharpening import sharpening
from regeval.studies.validation import central_crop
from regeval.studies.voronoi import nearest_counts, with_gains


@pytest.fixture(scope="module")
def cohort():
    return simulated(4, seed=0).in_classes(classes.APPEARANCE_PAPERS).on_one_grid()


def test_the_papers_classes_are_found_in_simulated_slices(cohort):
    assert np.unique(cohort.labels).tolist() == list(range(9))


def test_the_papers_classes_are_found_in_real_slices(real_data, monkeypatch):
    monkeypatch.setenv("REGEVAL_OASIS_2D", str(real_data / "oasis-2d"))
    slices = load_cohort("oasis-2d", 3)
    assert len(slices.in_classes(classes.APPEARANCE_PAPERS).label_names) == 8
    assert len(slices.in_classes(classes.TEXTURE_PAPER).label_names) == 12


def test_the_crop_is_central_and_keeps_its_place(cohort):
    cropped = central_crop(cohort, 61)
    assert cropped.images.shape == cropped.labels.shape == (4, 61, 61)
    to_whole = np.linalg.solve(regeval.affine_of(cohort.images), regeval.affine_of(cropped.images))
    x, y = np.rint(to_whole[:2, 3]).astype(int)
    np.testing.assert_array_equal(cropped.labels, cohort.labels[:, x : x + 61, y : y + 61])
    brain = ndimage.binary_fill_holes((cohort.labels != 0).any("subject"))
    np.testing.assert_allclose([x + 30, y + 30], ndimage.center_of_mass(brain), atol=4)
    assert central_crop(cohort, 1000).images.shape == cohort.images.shape


def test_a_corrected_correspondence_restores_the_overlap_and_the_textures(cohort):
    fields = regeval.register(cohort.images, "fluid")
    settings = ([0, 3], 3, [1.5], 3, 20, 0, 0)
    found = sensitivity_study(cohort.images, cohort.labels, fields, *settings, controls=True)
    overlaps = found.control_overlap.sel(weighting="volume").mean("instance").to_series()
    assert overlaps["images alone"] == pytest.approx(overlaps["neither"])
    assert overlaps["correspondence alone"] < 0.8 * overlaps["neither"]
    textures = found.control_texture_specificity.mean("instance").to_series()
    assert textures["images alone"] == pytest.approx(textures["neither"], rel=0.15)
    assert textures["correspondence alone"] > 2 * textures["neither"]


def test_a_full_model_rebuilds_its_images_without_any_correspondence(cohort):
    """That is why its specificity says little of the correspondence."""
    model = regeval.AppearanceModel(cohort.images, np.zeros((*cohort.images.shape, 2)))
    apart = abs(model.images[0] - model.images[1]).mean()
    assert abs(model.project() - model.images).mean() < 0.01 * apart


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


def test_the_papers_median_keeps_the_means_warps(seed_image):
    copies = missing_data.damaged_copies(seed_image, 5, 0.2, np.random.default_rng(0))
    mean, median = (
        missing_data.reconstruct(copies, seed_image, kind, seed=0)
        for kind in ("mean", "median, mean's warps")
    )
    np.testing.assert_array_equal(mean.fields, median.fields)
    assert median.image_error < mean.image_error / 2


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


def test_the_simulator_heeds_its_variances(cohort):
    labels = cohort.labels[:1]
    assert abs(regeval.simulate_fields(labels, variances=[0, 0, 0, 0])).max() < 1e-4
    small, large = (
        regeval.simulate_fields(labels, variances=[own, 0, 0, 0]) for own in (1e-4, 4e-4)
    )
    assert abs(small).max() > 0.005
    np.testing.assert_allclose(large, 2 * small, atol=1e-4)
    with pytest.raises(regeval.InputError, match="four variances"):
        regeval.simulate_fields(labels, variances=[1, 1])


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
