"""Registration of what is not one bright object on a dark ground."""

import json

import numpy as np
import pytest
from helpers import (
    OUTSIDE_THE_SCANNER,
    chest,
    phantom,
    save_group,
    smooth_noise,
)
from scipy import ndimage

import regeval
from regeval import InputError

METHODS = (
    "affine",
    "fluid",
    "plain-fluid",
    "pairwise",
    "block-matching",
    "groupwise",
    "mdl",
    "mdl-constrained",
    "mdl-pairwise",
)
SHAPE = (96, 96)
INDICES = np.moveaxis(np.indices(SHAPE), 0, -1)
MIDDLE = (slice(30, -30),) * 2


def moved(image, angle, scale, shift):
    """The image under a similarity, and the field that undoes it."""
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    matrix = scale * np.array([[cos, -sin], [sin, cos]])
    centre = (np.array(SHAPE) - 1) / 2
    sources = (INDICES - centre - shift) @ np.linalg.inv(matrix).T + centre
    field = (INDICES - centre) @ matrix.T + centre + shift - INDICES
    return ndimage.map_coordinates(image, sources.T, order=1, mode="reflect").T, field


def field_of(fixed, moving, method, **settings):
    return regeval.register(np.array([fixed, moving]), method, reference="0", **settings).values[1]


@pytest.mark.parametrize("kind", ["light background", "fills the picture", "biased"])
def test_affine_finds_a_known_pose(kind):
    head = phantom(SHAPE)[0]
    texture = 100 + 20 * smooth_noise(SHAPE, 2) + 20 * smooth_noise(SHAPE, 6, 1)
    fixed = 255 - head if kind == "light background" else texture
    moving, truth = moved(fixed, 17, 0.93, (5, -4))
    if kind == "biased":
        moving *= np.exp(2.5 * (INDICES[..., 0] / 96 - 0.5))
    assert np.abs(field_of(fixed, moving, "affine") - truth)[MIDDLE].max() < 0.5


@pytest.mark.parametrize("seed", range(4))
def test_unlike_surroundings_do_not_move_an_aligned_organ(seed):
    organ = np.hypot(*(INDICES - 47.5).T) < 14
    fixed, moving = (
        np.where(organ, 180, 80 + 30 * smooth_noise(SHAPE, 4, [seed, i])) for i in (0, 1)
    )
    assert np.abs(field_of(fixed, moving, "affine")).max() < 1e-4


@pytest.mark.parametrize("shape", [SHAPE, (36, 40, 34)])
def test_the_first_stage_can_be_rigid_or_skipped(shape):
    fixed = phantom(shape)[0]
    centre = (np.array(shape) - 1) / 2
    moving = ndimage.affine_transform(fixed, np.eye(len(shape)) * 1.04, -0.04 * centre + 3, order=1)
    moving = ndimage.rotate(moving, 12, reshape=False, order=1)
    rigid, affine, none = (
        field_of(fixed, moving, "affine", align=a) for a in ("rigid", "affine", "none")
    )
    middle = tuple(centre.astype(int))
    np.testing.assert_allclose(regeval.jacobian_determinant(rigid[None]), 1, atol=1e-4)
    np.testing.assert_allclose(rigid[middle], affine[middle], atol=0.7)
    assert np.linalg.norm(affine[middle]) > 3
    assert not none.any()


def with_a_distraction(shift):
    """A faint organ, and round it a strong pattern that moves the other way."""
    organ = np.roll(100 + 12 * smooth_noise(SHAPE, 2.5), shift, 0)
    pattern = np.roll(110 + 60 * smooth_noise(SHAPE, 3, 1), -shift, 0)
    region = np.roll(np.hypot(*(INDICES - 47.5).T) < 24, shift, 0)
    return np.where(region, organ, pattern), ndimage.binary_erosion(region, iterations=3)


@pytest.mark.parametrize("whose", ["the reference's", "each subject's"])
@pytest.mark.parametrize("method", METHODS)
def test_a_mask_limits_every_methods_cost(method, whose):
    images, masks = map(np.array, zip(*map(with_a_distraction, (0, 2, -2)), strict=True))
    mask = masks[0] if whose == "the reference's" else masks
    # Without the first stage, which would leave the deformable methods nothing to do.
    align = "affine" if method == "affine" else "none"
    stiffness = 7 if method.startswith("mdl") else 2  # few knots, which is quick
    settings = {"mask": mask, "align": align, "stiffness": stiffness}
    fields = regeval.register(images, method, reference="0", **settings)
    gap = (fields[1] - fields[2]).values[masks[0]]
    np.testing.assert_allclose(np.median(gap, axis=0), [4, 0], atol=0.8)


def test_the_search_lets_the_fluid_find_a_move_that_is_larger_than_the_texture():
    fixed = 100 + 25 * smooth_noise(SHAPE, 1.2)
    images = np.array([fixed, np.roll(fixed, 14, axis=0)])

    def error(method):
        field = regeval.register(images, method, reference="0", align="none").values[1]
        return np.abs(field[10:70, 10:-10] - [14, 0]).mean()

    assert error("fluid") < 0.2
    assert error("plain-fluid") > 3


def test_without_the_mask_the_distraction_wins():
    (fixed, _), (moving, _) = with_a_distraction(0), with_a_distraction(2)
    assert field_of(fixed, moving, "affine")[48, 48, 0] < -1.5


@pytest.mark.parametrize("method", ["fluid", "pairwise"])
def test_a_lesion_that_is_masked_out_does_not_pull(method):
    head = phantom(SHAPE)[0]
    lesion = np.hypot(*(INDICES - [40, 60]).T).T < 8
    images = np.array([head, np.where(lesion, 0, head)])
    masks = np.array([np.ones(SHAPE), ~ndimage.binary_dilation(lesion, iterations=2)])
    plain = np.abs(regeval.register(images, method, reference="0")).max()
    assert np.abs(regeval.register(images, method, reference="0", mask=masks)).max() < 0.2 * plain


@pytest.mark.parametrize(
    ("mask", "message"),
    [(np.zeros(SHAPE), "next to nothing"), (np.ones((9, 9)), "9x9")],
)
def test_a_mask_that_cannot_serve_is_refused(mask, message):
    with pytest.raises(InputError, match=message):
        field_of(*[phantom(SHAPE)[0]] * 2, "affine", mask=mask)


@pytest.mark.parametrize("method", ["affine", "fluid"])
@pytest.mark.parametrize("padding", [-3024, -1024, 0])
def test_padded_ct_is_registered_and_filled_with_air(cli, tmp_path, padding, method):
    shifts = np.random.default_rng(1).integers(-4, 5, (8, 2))
    images, lungs = zip(*(chest(*pair) for pair in enumerate(shifts)), strict=True)
    save_group(tmp_path / "ct", np.where(OUTSIDE_THE_SCANNER, padding, images), np.eye(4))
    save_group(tmp_path / "seg", np.uint8(lungs), np.eye(4))
    out = tmp_path / "out"
    given = (tmp_path / "ct", "--labels", tmp_path / "seg", "--method", method)
    status, _, err = cli("register", *given, "--out", out)
    assert (status, err) == (0, "")
    assert regeval.generalised_overlap(regeval.open_labels(out / "labels")).value > 0.97
    ends = regeval.open_fields(out / "fields").values + np.moveaxis(np.indices((48, 48)), 0, -1)
    beyond = ((ends < -1) | (ends > 48)).any(axis=-1)
    assert set(regeval.open_stack(out / "images").values[beyond]) == {-1000}


def test_the_command_takes_a_mask_and_notices_when_it_changes(cli, tmp_path):
    images, masks = map(np.array, zip(*map(with_a_distraction, (0, 2)), strict=True))
    save_group(tmp_path / "t1", images, np.eye(4))
    (mask,) = save_group(tmp_path, masks[:1].astype("u1"), np.eye(4), "roi.nii.gz")
    out = tmp_path / "out"
    line = (
        "register",
        tmp_path / "t1",
        "--method",
        "affine",
        "--reference",
        "sub-01",
        "--out",
        out,
    )
    assert cli(*line, "--mask", mask, "--align", "rigid")[0] == 0
    np.testing.assert_allclose(regeval.open_fields(out / "fields")[1, 48, 48], [2, 0], atol=0.2)
    assert json.loads((out / "registration.json").read_text())["request"]["align"] == "rigid"
    assert "up to date" in cli(*line, "--mask", mask, "--align", "rigid")[2]
    save_group(tmp_path, masks[1:].astype("u1"), np.eye(4), "roi.nii.gz")
    assert "--overwrite" in cli(*line, "--mask", mask, "--align", "rigid")[2]


@pytest.mark.slow
def test_real_hearts_lose_nothing_by_affine_and_gain_by_fluid(real_data):
    images = regeval.open_stack(real_data / "sunnybrook-2d/images")[1::3]
    labels = regeval.open_labels(real_data / "sunnybrook-2d/labels")[1::3]
    supplied = regeval.generalised_overlap(labels).value
    affine, fluid = (
        regeval.generalised_overlap(regeval.warp(labels, regeval.register(images, method))).value
        for method in ("affine", "fluid")
    )
    assert affine >= supplied - 0.01
    assert fluid >= 0.751 - 0.02  # Greedy's
