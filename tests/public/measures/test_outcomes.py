"""A wrong registration must not pass a tolerance, nor a right one fail."""

import nibabel as nib
import numpy as np
import pytest
from helpers import DATA, smooth_field, smooth_noise
from public.measures.test_error import sampled, texture
from scipy import ndimage

import regeval

pytestmark = pytest.mark.filterwarnings("ignore::regeval.InputWarning")


def places(shape):
    return np.moveaxis(np.indices(shape), 0, -1).astype(float)


def still(shape):
    return np.zeros((*shape, len(shape)))


def distance(shape, centre, spacing=1):
    return np.linalg.norm((places(shape) - centre) * spacing, axis=-1)


def bump(shape, centre, radius, vector):
    share = np.clip(3 - 2 * distance(shape, centre) / radius, 0, 1)
    return (share**2 * (3 - 2 * share))[..., None] * vector


def scanned(image, seed, noise=0.02):
    return image + np.random.default_rng(seed).normal(0, noise * np.ptp(image), image.shape)


def judged(fixed, moving, fields, mask=None, tolerance=3, **options):
    result = regeval.compare_pairs(
        fixed, moving, fields, mask, tolerance=tolerance, pictures=False, **options
    )
    return result.isel(pair=0)


def outcomes(result):
    return result.outcome.to_series().to_dict()


@pytest.fixture(scope="module")
def brain():
    """The bundled template is symmetric, so a slice of it is warped to give it sides."""
    template = regeval.open_stack(DATA / "template_t1.nii.gz").values[0].astype(float)
    image = template[:, :, template.shape[2] // 2]
    return sampled(image, places(image.shape) + 2 * smooth_noise((*image.shape, 2), (6, 6, 0), 3))


@pytest.mark.parametrize(
    ("shape", "radius", "move"),
    [
        ((110, 120), 4, (0, 11)),
        ((110, 120), 7, (-14, 12)),
        ((48, 48, 44), 4, (0, 9, -5)),
        ((900, 900), 5, (12, 0)),
    ],
    ids=["small", "far", "in a volume", "finer than the search"],
)
def test_a_target_that_has_moved_by_itself_is_followed_within_its_mask(shape, radius, move):
    centre = np.array(shape) // 2
    scans = []
    for seed, place in enumerate([centre, centre + move]):
        share = ndimage.gaussian_filter(1.0 * (distance(shape, place) < radius), 0.7)
        scans.append(scanned(texture(shape) * (1 - share) + 260 * share, seed))
    fields = {"none": still(shape), "exact": bump(shape, centre, radius + 1, move)}
    result = judged(*scans, fields, distance(shape, centre) < radius)
    assert outcomes(result)["none"] != "pass"
    assert outcomes(result)["exact"] != "fail"
    assert result.error_high.sel(registration="none") > 0.8 * np.linalg.norm(move)


@pytest.mark.parametrize("axis", [0, 1])
def test_a_repeating_structure_neither_passes_a_period_off_nor_fails_when_exact(axis):
    whole = np.tile(texture((20, 90)), (9, 1)) + smooth_noise((180, 90), 2, 1)
    fixed, moving = (np.moveaxis(one, 0, axis) for one in (whole[40:150], whole[20:130]))
    fields = {"none": still(fixed.shape), "exact": still(fixed.shape) + 20 * np.eye(2)[axis]}
    result = judged(scanned(fixed, 0), scanned(moving, 1), fields)
    assert outcomes(result) == {"none": "undecided", "exact": "undecided"}
    assert "another position" in result.outcome_reason.values[0]


@pytest.mark.parametrize("turned", [np.asarray, np.transpose])
def test_a_mirrored_image_is_flagged_and_does_not_pass(brain, turned):
    fixed, moving = turned(scanned(brain, 0)), turned(scanned(brain, 1)[::-1])
    field = regeval.register(np.array([fixed, moving]), "plain-fluid", reference="0").values[1]
    result = judged(fixed, moving, {"bent to fit": field}, tolerance=10)
    assert result.outcome == "undecided"
    assert "mirrored" in result.reason.item()


def test_a_symmetric_image_is_not_said_to_be_mirrored(brain):
    both_sides = brain + brain[::-1]
    result = judged(scanned(both_sides, 0), scanned(both_sides, 1), {"exact": still(brain.shape)})
    assert result.outcome == "pass" and not result.flagged


def test_a_field_that_folds_heavily_does_not_pass_however_short_its_vectors(brain):
    field = np.random.default_rng(0).normal(0, 1, (*brain.shape, 2))
    result = judged(scanned(brain, 0), scanned(brain, 1), {"scrambled": field}, tolerance=5)
    assert "folds" in result.outcome_reason.item()


def test_one_bad_place_is_found_and_flagged_though_the_mean_passes(brain):
    centre = np.array(brain.shape) // 2 + (-15, 10)
    fields = {"exact": still(brain.shape), "bump": bump(brain.shape, centre, 8, [8, 0])}
    result = judged(scanned(brain, 0), scanned(brain, 1), fields, tolerance=2)
    assert outcomes(result) == {"exact": "pass", "bump": "pass"}
    assert result.flagged.values.tolist() == [False, True]
    assert result.worst_error.values[1] == pytest.approx(8, 0.15)
    assert np.linalg.norm(result.worst_position.values[1] - centre) <= 9


@pytest.mark.parametrize("model", ["rigid", "affine", "deformable"])
def test_the_model_is_the_simplest_that_the_images_allow(brain, model):
    offsets = places(brain.shape) - np.array(brain.shape) / 2
    fields = {
        "rigid": offsets @ np.array([[-0.0012, 0.05], [-0.05, -0.0012]]) + 2,
        "affine": offsets * [0.06, -0.04],
        "deformable": 2 * smooth_noise((*brain.shape, 2), (10, 10, 0), 5),
    }
    fixed = scanned(sampled(brain, places(brain.shape) + fields[model]), 0)
    other_contrast = scanned(np.abs(brain - 0.6 * brain.max()) * (brain > 20), 1)
    found = regeval.estimate_error(fixed, other_contrast, fields[model])
    assert found.attrs["model"] == model
    assert found.attrs["mean_error"] < 1


def test_noisy_air_is_not_part_of_the_mean(brain):
    padded = np.pad(brain, 40) / brain.max()
    noises = np.random.default_rng(0).normal(0, 0.15, (2, 2, *padded.shape))
    fixed, moving = (np.hypot(padded + real, imaginary) for real, imaginary in noises)
    in_air = ndimage.distance_transform_edt(padded < 0.05) > 8
    found = regeval.estimate_error(fixed, moving, in_air[..., None] * np.array([9, 0]))
    assert found.attrs["mean_error"] < 0.3
    assert found.attrs["worst_error"] < 3
    assert found.attrs["judged_share"] > 0.9


def test_the_searchs_own_field_does_not_pass_on_its_word_even_as_a_plain_array():
    moving = texture()
    field = smooth_field(moving.shape, 3)
    images = np.array([sampled(moving, places(moving.shape) + field), moving])
    images = np.array([scanned(one, seed, 0.08) for seed, one in enumerate(images)])
    own = regeval.register(images, "block-matching", reference="0").values[1]
    result = judged(*images, {"exact": field, "own": own})
    assert result.from_own_search.values.tolist() == [False, True]
    assert outcomes(result) == {"exact": "pass", "own": "undecided"}
    assert result.winner != "own"


def aligned(real_data, name, case):
    """The moving image is shifted in its header, so that the answer is not the starting pose."""
    fixed, moving = (nib.load(real_data / name / side / case) for side in ("fixed", "moving"))
    shape = np.squeeze(fixed.dataobj).shape
    shift = np.array([3, -2, 1][: len(shape)])
    affine = moving.affine.copy()
    affine[:3, 3] += affine[:3, : len(shape)] @ shift
    return fixed, nib.Nifti1Image(moving.get_fdata(), affine), still(shape) + shift


@pytest.mark.parametrize(
    ("name", "case", "tolerance"),
    [
        pytest.param("head-mr-aligned-3d", "p01s1-t2.nii.gz", 2, marks=pytest.mark.slow),
        pytest.param("head-mr-aligned-3d", "p03s2-t2.nii.gz", 2, marks=pytest.mark.slow),
        ("head-aligned-2d", "spect15-016.nii.gz", 5),
        ("head-aligned-2d", "ct21-010.nii.gz", 5),
        pytest.param("pet-ct-aligned-3d", "sts03.nii.gz", 8, marks=pytest.mark.slow),
    ],
)
def test_real_pairs_of_two_modalities_fail_only_when_they_are_off(real_data, name, case, tolerance):
    fixed, moving, exact = aligned(real_data, name, case)
    off = exact.copy()
    off[..., 0] += 2.5 * tolerance / fixed.header.get_zooms()[0]
    result = judged(fixed, moving, {"exact": exact, "off": off}, tolerance=tolerance)
    assert outcomes(result)["exact"] != "fail"
    assert outcomes(result)["off"] == "fail"


@pytest.mark.slow
def test_real_heads_of_two_contrasts_pass_once_they_are_said_to_be_rigid(real_data):
    fixed, moving, exact = aligned(real_data, "head-mr-aligned-3d", "p01s1-t1.nii.gz")
    assert judged(fixed, moving, {"exact": exact}, tolerance=2, rigid=True).outcome == "pass"


def test_a_match_that_only_mutual_information_finds_does_not_pass(real_data):
    fixed, moving, exact = aligned(real_data, "head-aligned-2d", "spect15-016.nii.gz")
    result = judged(fixed, moving, {"exact": exact}, tolerance=15, rigid=True)
    assert result.error < 5
    assert "block matching does not confirm it" in result.outcome_reason.item()


def test_a_beating_heart_of_thick_slices_is_not_taken_for_rigid(real_data):
    phases = (real_data / "acdc-3d" / one for one in ("images", "images_es"))
    fixed, moving = (nib.load(folder / "patient051.nii.gz") for folder in phases)
    assert regeval.estimate_error(fixed, moving, still(fixed.shape)).attrs["model"] == "deformable"


def test_shading_that_misleads_mutual_information_does_not_move_the_estimate(real_data):
    sides = (real_data / "retina-centred-2d" / side for side in ("fixed", "moving"))
    images = [
        regeval.open_stack(next(one.glob("eye052*"))).values[0].astype(float) for one in sides
    ]
    whole = regeval.estimate_error(*images).attrs["mean_error"]
    halved = regeval.estimate_error(
        *(ndimage.gaussian_filter(one, 0.8)[::2, ::2] for one in images)
    )
    assert 2 * halved.attrs["mean_error"] == pytest.approx(whole, abs=1.5)
