"""Pairs of which there are only the warped images."""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import aligned_group, oblique_affine, phantom, pulled, save_group
from pages import verdict
from scipy import ndimage

import regeval
from regeval import InputError, InputWarning

SHAPE = (64, 70)
FIXED, HEAD = phantom(SHAPE)
MOVING, TRUE = aligned_group(SHAPE, 3)
ALIGNED = np.array(list(map(pulled, MOVING, TRUE)))
OTHER = np.interp(ALIGNED[0], [0, 30, 100, 170], [0, 150, 20, 120])

pytestmark = pytest.mark.usefixtures("blank_figures")


def shifted(image, distance):
    return ndimage.shift(image, [0] * (image.ndim - 1) + [distance], order=0)


def compared(fixed=FIXED, *arguments, **options):
    return regeval.compare_pairs(fixed, *arguments, **{"pictures": False} | options)


@pytest.mark.parametrize("image", [ALIGNED[0], OTHER])
def test_they_are_ranked_by_what_misalignment_is_left(image):
    distances = (0, 2, 6, 50)
    result = compared(warped={str(one): shifted(image, one) for one in distances})
    assert "folds cannot be seen" in verdict(result) and "bends to fit" in verdict(result)
    result = result.squeeze("pair")
    assert result.ranked_by == "misalignment"
    assert result.difference_low.sel(registration="6", against="0") > 0
    assert (np.diff(result.score) > 0).all()
    np.testing.assert_allclose(result.misalignment, result.score)
    np.testing.assert_allclose(result.error[:3], distances[:3], atol=0.6)
    assert result.reason.values.tolist()[::3] == ["", "has lost most of its anatomy"]
    assert "misfit" not in result and result.folded_share.isnull().all()


@pytest.mark.parametrize("noise", [0, 25])
@pytest.mark.parametrize("image", [MOVING[0], OTHER])
def test_blur_does_not_win(image, noise):
    sharp = image + noise * np.random.default_rng(0).normal(size=SHAPE)
    warped = {str(width): ndimage.gaussian_filter(sharp, width) for width in (0, 0.8, 2, 5)}
    result = compared(warped=warped, diagnose=False)
    assert result.misalignment_rank[0] == 1


def test_blanking_the_misaligned_half_gains_nothing():
    partly = np.hstack([ALIGNED[0][:, :35], shifted(ALIGNED[0], 3)[:, 35:]])
    result = compared(warped={"whole": partly, "half": partly * (np.arange(70) < 35)})
    assert result.score[0] < result.score[1]


def test_a_slab_that_is_padded_with_zeros_is_judged_where_it_is():
    slab = OTHER * (np.abs(np.arange(70) - 35) < 10)
    result = compared(warped={"exact": slab, "off": shifted(slab, 5)}).squeeze("pair")
    assert result.score[0] < 0.5 * result.score[1]
    assert not result.flagged[0]


def test_three_axes_are_a_volume_or_a_stack_as_their_content_says():
    volume = phantom((26, 30, 22))[0]
    assert compared(volume, warped={"it": volume}, diagnose=False).sizes["pair"] == 1
    assert compared(MOVING, warped={"it": ALIGNED}, diagnose=False).sizes["pair"] == 3
    with pytest.warns(InputWarning, match="taken for one volume"):
        compared(thin := phantom((8, 30, 30))[0], warped={"it": thin}, diagnose=False)


def test_if_one_method_lacks_fields_all_are_ranked_by_their_warped_images():
    with pytest.warns(InputWarning, match="without fields of theirs, all are ranked by warped"):
        result = compared(FIXED, MOVING, {"mine": TRUE}, warped={"theirs": ALIGNED})
    assert (result.ranked_by, result.winner) == ("misalignment", "")
    np.testing.assert_allclose(*result.score, rtol=0.05)


def test_files_with_their_warped_labels_give_a_page(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    affine = oblique_affine((1.5, 1.5, 1))
    for name, images in {"fixed": [FIXED], "good": ALIGNED, "poor": MOVING}.items():
        save_group(Path(name), images, affine)
        save_group(Path(f"{name}_seg"), np.digitize(images, [50, 100]).astype(np.uint8), affine)
    line = "compare --fixed fixed --warped good=good --warped poor=poor --fixed-labels fixed_seg"
    line += " --labels good=good_seg --labels poor=poor_seg --json --out out"
    status, out, err = cli(*line.split())
    assert status == 0, err
    printed = json.loads(out)
    assert (printed["ranked_by"], printed["decided_by"]) == ("misalignment", "mean_dice")
    result = regeval.open_results("out")
    assert result.pair.values.tolist() == ["sub-01", "sub-02", "sub-03"]
    assert (result.score[0] < result.score[1]).all() and (result.dice[0] > result.dice[1]).all()
    assert "bends to fit looks perfect" in Path("out/report.html").read_text(encoding="utf-8")
    Path("study.yaml").write_text("fixed: fixed\nmethods: {good: {warped: good}}\n")
    alone = regeval.compare_pairs(**regeval.open_study("study.yaml"))
    np.testing.assert_allclose(alone.error[0], result.error[0])


def test_an_image_with_other_voxels_is_taken_through_the_world(tmp_path):
    save_group(tmp_path / "fixed", [FIXED], np.eye(4))
    coarse = ndimage.gaussian_filter(FIXED, 0.8)[::2, ::2]
    for name, offset in {"exact": 0, "off": 4}.items():
        affine = np.diag([2.0, 2, 1, 1])
        affine[1, 3] = offset
        save_group(tmp_path / name, [coarse], affine)
    warped = {name: tmp_path / name for name in ("exact", "off")}
    result = compared(tmp_path / "fixed", warped=warped)
    np.testing.assert_allclose(result.error[:, 0], [0, 4], atol=0.6)


def test_a_blank_result_is_a_failure():
    warped = {"good": ALIGNED, "broken": ALIGNED * [[[1]], [[0]], [[1]]]}
    with pytest.raises(InputError, match=r"constant.*result of broken"):
        compared(warped=warped)
    with pytest.warns(InputWarning, match="broken failed on 1"):
        result = compared(warped=warped, skip_failed=True, diagnose=False)
    assert result.n_failed.values.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"warped": None}, "or else the warped images"),
        ({"warped": ALIGNED}, "warped images by method"),
        ({"warped": {"a": ALIGNED[:, :50]}}, "different grid"),
        ({"fields": {"b": TRUE}}, "both the fixed and the moving images"),
        ({"regions": HEAD}, "regions need every method's fields, and a has none"),
        ({"fixed_landmarks": [[5, 5]], "moving_landmarks": [[5, 5]]}, "landmarks need every"),
        ({"fixed_labels": HEAD, "moving_labels": HEAD}, "a has no fields to warp labels with"),
    ],
)
def test_bad_input_is_refused_with_its_cause(changes, message):
    with pytest.raises(InputError, match=message):
        compared(**{"warped": {"a": ALIGNED}} | changes)
