"""The steps that set an experiment as its paper does, and the controls."""

import numpy as np
import pytest
from scipy import ndimage

import regeval
from regeval.datasets import load_cohort, neighbouring_slices, simulated
from regeval.studies import classes, missing_data
from regeval.studies.sensitivity import sensitivity_study
from regeval.studies.validation import central_crop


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


@pytest.mark.slow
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


@pytest.fixture(scope="module")
def seed_image():
    return neighbouring_slices(2, 64)[0]


def test_the_papers_median_keeps_the_means_warps(seed_image):
    copies = missing_data.damaged_copies(seed_image, 5, 0.2, np.random.default_rng(0))
    mean, median = (
        missing_data.reconstruct(copies, seed_image, kind, seed=0)
        for kind in ("mean", "median, mean's warps")
    )
    np.testing.assert_array_equal(mean.fields, median.fields)
    assert median.image_error < mean.image_error / 2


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
