"""Arrays with `spacing=` give what files of that voxel size give."""

import nibabel as nib
import numpy as np
import pytest
import xarray as xr
from helpers import pulled, smooth_field, smooth_noise

import regeval

pytestmark = pytest.mark.filterwarnings("ignore::regeval.InputWarning")

SHAPE = (30, 28, 12)
SPACING = (1.2, 1.2, 3.5)
AFFINE = np.diag([*SPACING, 1])
FIELDS = np.array([smooth_field(SHAPE, 0.5, 5, seed) for seed in range(3)])
IMAGES = np.float32([pulled(100 + 25 * smooth_noise(SHAPE, 2), -field) for field in FIELDS])
LABELS = np.uint8(IMAGES > 100)

CALLS = {
    "compare": lambda images, labels, **how: regeval.compare(
        images, LABELS, fields={"a": FIELDS, "b": FIELDS / 2}, n_samples=200, **how
    )[["misfit", "overlap", "residual"]],
    "compare, registered": lambda images, labels, **how: (
        regeval.compare({"a": images}, n_samples=200, **how).residual
    ),
    "compare_pairs": lambda images, labels, **how: regeval.compare_pairs(
        images[0], images, {"a": FIELDS}, fixed_labels=LABELS[0], moving_labels=LABELS, **how
    )[["score", "error", "hd95"]],
    "compare_pairs, warped": lambda images, labels, **how: regeval.compare_pairs(
        images[0], warped={"a": images[1]}, **how
    )[["score", "error"]],
    "estimate_error": lambda images, labels, **how: regeval.estimate_error(
        images[0], images[1], FIELDS[1], **how
    ),
    "misfit": lambda images, labels, **how: regeval.misfit(images, FIELDS, **how),
    "robust_specificity": lambda images, labels, **how: regeval.robust_specificity(
        images, FIELDS, 200, **how
    ),
    "label_metrics": lambda images, labels, **how: regeval.label_metrics(labels, LABELS[:1], **how),
    "generalised_overlap": lambda images, labels, **how: regeval.generalised_overlap(
        labels, "complexity", images, **how
    ),
    "register": lambda images, labels, **how: regeval.register(images, "affine", **how),
    "register_pairs": lambda images, labels, **how: regeval.register_pairs(
        images[0], images[1], "affine", **how
    )["0"],
    "simulate_fields": lambda images, labels, **how: regeval.simulate_fields(labels, **how),
    "open_stack": lambda images, labels, **how: xr.DataArray(
        regeval.affine_of(regeval.open_stack(images, **how))
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_it_stands_for_a_header(name):
    with_headers = ([nib.Nifti1Image(one, AFFINE) for one in stack] for stack in (IMAGES, LABELS))
    expected = CALLS[name](*with_headers).reset_coords(drop=True)
    found = CALLS[name](IMAGES, LABELS, spacing=SPACING).reset_coords(drop=True)
    xr.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4)


def test_fields_and_landmarks_stay_in_voxels_and_lengths_are_in_millimetres():
    field = np.zeros((1, *SHAPE, 3)) + np.array([0, 0, 1])
    errors = regeval.field_metrics(field, truth=0 * field, spacing=SPACING).true_error
    assert (errors.item(), errors.units) == (pytest.approx(3.5), "mm")
    points = [[20, 20, 8]]
    opened = regeval.open_fields(field, spacing=SPACING)
    assert regeval.landmark_error(opened, points, {"0": points}).item() == pytest.approx(3.5)
    found = regeval.landmark_error(field, points, {"0": points}, spacing=SPACING)
    assert found.item() == pytest.approx(3.5)


def test_a_voxel_size_says_nothing_of_left_and_right(tmp_path):
    result = regeval.compare_pairs(IMAGES[0], IMAGES[1], {"a": FIELDS[1]}, spacing=2)
    assert (result.length_unit, result.worst_position.space) == ("mm", "voxel")
    page = regeval.save_page(result, tmp_path / "page.html").read_text("utf-8")
    assert "left and right are unknown" in page


@pytest.mark.parametrize("spacing", [(1, 1), (1, 1, 0), -1, "1", (1, np.nan, 1)])
def test_a_bad_one_is_refused(spacing):
    with pytest.raises(regeval.InputError, match="spacing"):
        regeval.open_stack(IMAGES, spacing=spacing)


def test_it_does_not_overrule_a_header():
    with pytest.raises(regeval.InputError, match="their own voxel size"):
        regeval.open_stack(nib.Nifti1Image(IMAGES[0], AFFINE), spacing=2)
