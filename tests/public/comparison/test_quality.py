"""Quality control: failed cases come first with their reasons, and sound ones are spared."""

import json
import warnings

import numpy as np
import pytest
from helpers import (
    aligned_group,
    phantom,
    pulled,
    save_group,
    smooth_field,
    smooth_noise,
    voxel_indices,
)

import regeval
from regeval import InputError, InputWarning

MIRRORED = "matches better mirrored"
SHIFTED = "matches better shifted as a whole"
UNMOVED = "was not moved, unlike the others"
MISALIGNED = "large residual misalignment"
UNLIKE = "matches far worse than the others"
FOLDED = "folds far more than the others"
SHAPE = (80, 88)
TEMPLATE, _ = phantom(SHAPE)
ORIGINALS, TRUE = aligned_group(SHAPE, 10)


def with_failures(fields):
    """Shifted by 3 pixels, flipped and left unregistered, at places 1 to 3."""
    fields = fields.copy()
    indices = voxel_indices(fields.shape[1:-1])
    fields[1, ..., 0] += 3
    fields[2] = np.flip(indices + fields[2], 0) - indices
    fields[3] = 0
    return fields


def as_pairs(template, originals, fields):
    return regeval.compare_pairs(template, originals, {"it": fields}, pictures=False)


def as_a_group(template, originals, fields):
    how = {"n_samples": 100, "template": template}
    return regeval.compare({"it": originals}, fields={"it": fields}, **how)


def as_registered_images(template, originals, fields):
    images = regeval.warp(originals, fields).values
    return regeval.compare({"it": images}, n_samples=100, template=template)


WAYS = pytest.mark.parametrize("judge", [as_pairs, as_a_group, as_registered_images])


def quietly(function, *arguments):
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        return function(*arguments)


@WAYS
def test_failures_come_first_with_their_reasons(judge):
    result = quietly(judge, TEMPLATE, ORIGINALS, with_failures(TRUE))
    table = regeval.quality_control(result)
    reasons = dict(zip(table.iloc[:3, 0], table.reason, strict=False))
    unregistered = MISALIGNED if judge is as_registered_images else UNMOVED
    assert reasons == {"1": SHIFTED, "2": MIRRORED, "3": unregistered}
    assert table.flagged.tolist() == [True] * 3 + [False] * 7
    assert table.score[3:].is_monotonic_decreasing
    assert not result.off_template.item()


@WAYS
def test_a_sound_group_has_no_flag_and_no_warning(judge):
    assert not judge(TEMPLATE, ORIGINALS, TRUE).flagged.any()


@WAYS
@pytest.mark.parametrize(
    ("error", "how"),
    [
        (np.float32([0, 3]), "shifted by about 3 voxels"),
        (smooth_field(SHAPE, 2, 8), "or more from"),
    ],
    ids=["shifted", "bent"],
)
def test_a_group_that_agrees_with_itself_is_noticed_off_its_template(judge, error, how):
    fields = regeval.compose(np.broadcast_to(error, TRUE[:1].shape), TRUE).values
    with pytest.warns(InputWarning, match=f"off the template: .*{how}"):
        assert judge(TEMPLATE, ORIGINALS, fields).off_template.item()


def test_a_template_of_another_contrast_or_grid_is_no_cause_for_alarm(cli, tmp_path):
    registered = regeval.warp(ORIGINALS, TRUE).values
    save_group(tmp_path / "warped", registered, np.eye(4))
    coarser = np.diag([2.0, 2, 1, 1])
    (sound,) = save_group(tmp_path, [300 - TEMPLATE[::2, ::2]], coarser, "sound.nii")
    coarser[0, 3] = 4
    (moved,) = save_group(tmp_path, [300 - TEMPLATE[::2, ::2]], coarser, "moved.nii")
    for template, is_off in ((sound, False), (moved, True)):
        _, out, err = cli("score", tmp_path / "warped", "--template", template, "--json")
        assert json.loads(out)["off_template"] == is_off == ("off the template" in err)


def test_noise_and_folds_have_reasons_of_their_own():
    originals = ORIGINALS.copy()
    originals[0] += 60 * smooth_noise(SHAPE, 0.5, 5)
    fields = TRUE.copy()
    fields[5, :12, :30:3, 1] += 4  # outside the head, where they cost no score
    reasons = quietly(as_a_group, TEMPLATE, originals, fields).reason.values[0]
    assert (reasons[0], reasons[5]) == (UNLIKE, FOLDED)


def test_the_subject_that_served_as_the_template_is_not_flagged():
    originals = np.array([TEMPLATE, *ORIGINALS])
    assert not as_a_group(TEMPLATE, originals, np.array([0 * TRUE[0], *TRUE])).flagged.any()


def test_one_case_is_flagged_without_others_to_go_by():
    shifted = pulled(TEMPLATE, np.full((*SHAPE, 2), 2.0))
    assert as_pairs(TEMPLATE, shifted, 0 * TRUE[0]).reason.item() == SHIFTED


def test_score_lists_the_worst_and_writes_the_page(cli, tmp_path):
    save_group(tmp_path / "warped", regeval.warp(ORIGINALS, with_failures(TRUE)).values, np.eye(4))
    status, out, _ = cli("score", tmp_path / "warped", "--out", tmp_path / "out")
    assert status == 0 and "3 of 10 flagged" in out
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert page.count("<article") == 10 and MIRRORED in page
    assert "Cases flagged: 3 of 10." in page
    assert regeval.quality_control(regeval.open_results(tmp_path / "out")).flagged.sum() == 3


def test_it_says_what_it_needs():
    with pytest.raises(InputError, match="diagnose=True"):
        regeval.quality_control(regeval.compare({"a": ORIGINALS}, n_samples=100, diagnose=False))
    with pytest.raises(InputError, match="unknown registration"):
        regeval.quality_control(as_pairs(TEMPLATE, ORIGINALS, TRUE), "other")


@pytest.fixture(scope="module")
def real_registration(oasis):
    images = oasis[0].values
    return images[0], images, regeval.register(images, "fluid", reference="00").values


@pytest.mark.slow
@WAYS
def test_three_failures_among_36_real_slices_are_the_three_worst(real_registration, judge):
    template, images, fields = real_registration
    table = regeval.quality_control(quietly(judge, template, images, with_failures(fields)))
    assert set(table.iloc[:3, 0]) == {"01", "02", "03"}
    assert table.flagged[:3].all() and table.flagged[3:].mean() < 0.05
