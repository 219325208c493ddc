"""`compare_pairs` on arrays: its numbers, its verdict, and what it refuses."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import aligned_group, phantom, placed_stack, pulled, smooth_field, smooth_noise
from pages import verdict
from scipy import ndimage, stats

import regeval
from regeval import InputError, InputWarning
from regeval.studies.your_data import rank_shuffle

SHAPE = (64, 70)
FIXED, HEAD = phantom(SHAPE)
MOVING, TRUE = aligned_group(SHAPE, 6)
FIELDS = {"true": TRUE, "half": TRUE / 2, "none": 0 * TRUE}
LABELS = np.digitize(FIXED, [50, 100]).astype(np.uint8)
MOVING_LABELS = np.digitize(MOVING, [50, 100]).astype(np.uint8)


def compared(fixed=FIXED, moving=MOVING, fields=FIELDS, *mask, **settings):
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        return regeval.compare_pairs(fixed, moving, fields, *mask, **{"pictures": False} | settings)


def best_first(result):
    return result.misregistration.to_series().sort_values().index.tolist()


@pytest.mark.parametrize("shape", [SHAPE, (30, 34, 28)])
def test_the_true_fields_win_and_a_shuffle_that_correlates_well_is_last(shape):
    fixed, _ = phantom(shape)
    moving, true = aligned_group(shape, 4)
    shuffle = np.array([rank_shuffle(image, fixed) for image in moving])
    result = compared(fixed, moving, {"shuffle": shuffle, "none": 0 * true, "true": true})
    assert result.score.dims == ("registration", "pair")
    assert result.winner == "true"
    assert best_first(result) == ["true", "none", "shuffle"]
    assert result.correlation.sel(registration="shuffle").min() > 0.98
    assert all("easy to fool" in result[name].caution for name in ("correlation", "folded_share"))
    parts = result.pair_mismatch * np.exp(1.15 * result.pair_distortion)
    np.testing.assert_allclose(result.pair_misfit, parts)
    np.testing.assert_allclose(result.misfit, stats.gmean(result.pair_misfit, axis=1))
    np.testing.assert_allclose(result[result.ranked_by], stats.gmean(result.score, axis=1))


CONTRASTS = {
    "negative": lambda image: 200 - image,
    "folded": lambda image: np.interp(image, [0, 30, 100, 170], [0, 150, 20, 120]),
    "biased": lambda image: image * np.linspace(0.6, 1.5, SHAPE[1]),
    "tiny": lambda image: 1e-9 * image,
}


@pytest.mark.parametrize("contrast", CONTRASTS)
def test_the_order_holds_across_contrasts(contrast):
    result = compared(moving=CONTRASTS[contrast](MOVING))
    assert best_first(result) == ["true", "half", "none"]
    assert not result.flagged.sel(registration="true").any()


def test_one_pair_needs_no_first_axis_and_scores_as_it_does_among_others():
    alone = compared(FIXED, MOVING[2], {name: own[2] for name, own in FIELDS.items()})
    np.testing.assert_allclose(alone.score[:, 0], compared().score[:, 2], rtol=1e-6)
    assert alone.standing.sel(registration="none") > 1
    assert "pairs" not in verdict(alone)


def test_one_volume_is_told_from_a_stack_of_slices_by_its_field():
    shape = (24, 26, 22)
    moving, true = aligned_group(shape, 1)
    assert compared(phantom(shape)[0], moving[0], {"true": true[0]}).sizes["pair"] == 1


def test_one_for_all_is_the_same_as_one_for_each():
    for_each = compared(np.array([FIXED] * 6), MOVING, FIELDS, np.array([HEAD] * 6))
    np.testing.assert_allclose(for_each.score, compared(FIXED, MOVING, FIELDS, HEAD).score)
    atlas = compared(MOVING, FIXED, {"back": regeval.invert(TRUE).values, "none": 0 * TRUE})
    assert (atlas.sizes["pair"], atlas.winner) == (6, "back")


def test_pairs_may_differ_in_shape_and_pair_by_name():
    small = phantom((50, 44))[0]
    small_moving, small_true = aligned_group((50, 44), 1)
    fixed = {"bo": small, "ann": FIXED}
    moving = {"ann": MOVING[0], "bo": small_moving[0]}
    result = compared(fixed, moving, {"true": {"bo": small_true[0], "ann": TRUE[0]}})
    assert result.score.sel(pair="ann").item() == pytest.approx(compared().score[0, 0].item())
    as_lists = compared([FIXED, small], list(moving.values()), {"true": [TRUE[0], small_true[0]]})
    np.testing.assert_allclose(as_lists.score, result.score)


def test_each_pair_heeds_its_own_mask():
    wrong_at_the_top = TRUE.copy()
    wrong_at_the_top[:, :24] = 0
    masks = np.zeros((6, *SHAPE), bool)
    masks[:3, 12:20] = masks[3:, 45:] = True
    result = compared(FIXED, MOVING, {"true": TRUE, "wrong": wrong_at_the_top}, masks & HEAD)
    ratios = (result.score[1] / result.score[0]).values
    assert ratios[:3].min() > 1.1
    np.testing.assert_allclose(ratios[3:], 1, atol=0.05)
    box = compared(FIXED, MOVING, FIELDS, np.s_[45:, :])
    np.testing.assert_allclose(box.score, compared(FIXED, MOVING, FIELDS, masks[3]).score)


def test_the_usual_numbers_are_those_of_brute_force():
    field = TRUE[0] + smooth_field(SHAPE, 2, 2)
    result = compared(FIXED, MOVING[0], {"it": field}, HEAD).squeeze()
    warped = pulled(MOVING[0], field)
    a, b = FIXED[HEAD], warped[HEAD]
    assert result.correlation == pytest.approx(np.corrcoef(a, b)[0, 1], abs=1e-5)
    joint = np.histogram2d(a, b, 32)[0]
    entropies = [stats.entropy(counts.ravel()) for counts in (joint.sum(0), joint.sum(1), joint)]
    assert result.mutual_information == pytest.approx(np.dot([1, 1, -1], entropies), abs=5e-3)
    windows = [np.s_[x - 2 : x + 3, y - 2 : y + 3] for x, y in np.argwhere(HEAD)]
    local = [np.corrcoef(FIXED[own].ravel(), warped[own].ravel())[0, 1] for own in windows]
    assert result.local_correlation == pytest.approx(np.mean(local), abs=1e-3)
    (xx, xy), (yx, yy) = (np.gradient(field[..., axis]) for axis in range(2))
    folded = ((1 + xx) * (1 + yy) - xy * yx <= 0)[HEAD].mean()
    assert result.folded_share == pytest.approx(folded) and folded > 0


def test_dice_is_the_mean_over_labels_and_leads_the_verdict():
    result = compared(fixed_labels=LABELS, moving_labels=MOVING_LABELS)
    points = np.indices(SHAPE) + np.moveaxis(TRUE[3] / 2, -1, 0)
    warped = ndimage.map_coordinates(MOVING_LABELS[3], points, order=0, mode="grid-constant")
    both = [(label == LABELS, warped == label) for label in (1, 2)]
    dice = np.mean([2 * (a & b).sum() / (a.sum() + b.sum()) for a, b in both])
    assert result.dice.sel(registration="half")[3] == pytest.approx(dice)
    assert (result.winner, result.decided_by) == ("true", "mean_dice")
    interval = stats.ttest_rel(result.dice[0], result.dice[1]).confidence_interval()
    assert result.mean_dice_difference_low[0, 1] == pytest.approx(interval.low)


def test_labels_may_be_those_of_a_few_pairs():
    moving = dict(zip("abcdef", MOVING, strict=True))
    result = compared(FIXED, moving, fixed_labels=LABELS, moving_labels={"c": MOVING_LABELS[2]})
    assert result.has_labels.values.tolist() == [name == "c" for name in "abcdef"]
    assert result.winner == "true"


def test_landmark_error_is_in_millimetres():
    affine = np.diag([2.0, 3, 1, 1])
    images = placed_stack(np.array([FIXED, np.roll(FIXED, (4, 1), (0, 1))]), affine)
    voxels = np.array([[20.0, 30], [40, 25], [30, 45]])
    fields = {"true": np.full((*SHAPE, 2), [4, 1]), "short": np.full((*SHAPE, 2), [2, 0])}
    points = {"fixed_landmarks": voxels * [2, 3]}
    points["moving_landmarks"] = pd.DataFrame(voxels + np.array([4, 1]), columns=["i", "j"])
    result = compared(images[0], images[1], fields, **points)
    np.testing.assert_allclose(result.landmark_error[:, 0], [0, 5], atol=1e-4)
    assert (result.winner, result.decided_by) == ("true", "mean_landmark_error")


@pytest.mark.slow
def test_equally_good_methods_seldom_give_a_winner():
    def with_errors(seed):
        return TRUE + np.array([smooth_field(SHAPE, 0.5, 5, [seed, i]) for i in range(6)])

    result = compared(fields={str(seed): with_errors(seed) for seed in range(8)})
    assert (result.difference_high < 0).sum() <= 2  # of 28 comparisons
    assert not compared(fields={"a": TRUE, "b": TRUE.copy()}).winner


def test_a_voxel_that_is_nan_for_one_method_is_left_out_for_all():
    holed = TRUE.copy()
    holed[1, :25] = np.nan
    with pytest.warns(InputWarning, match="NaN for any method are left out for all: 1"):
        result = regeval.compare_pairs(FIXED, MOVING, {"whole": TRUE, "holed": holed})
    np.testing.assert_allclose(*result.score, rtol=0.01)
    np.testing.assert_allclose(*result.correlation, rtol=1e-6)


def test_a_method_that_failed_cannot_win():
    broken = TRUE.copy()
    broken[4] = np.nan
    fields = {"broken": broken, "none": 0 * TRUE}
    with pytest.raises(InputError, match=r"result of broken.*--skip-failed"):
        compared(fields=fields)
    result = compared(fields=fields, skip_failed=True)
    assert result.pair.values.tolist() == list("01235")
    assert (result.n_failed.values.tolist(), result.winner) == ([1, 0], "")


def test_motion_through_thick_slices_is_not_taken_for_over_fitting():
    shape = (48, 48, 8)
    image = np.float32(100 + 25 * smooth_noise(shape, 2))
    field = np.zeros((*shape, 3), np.float32)
    field[..., 2] = 0.4 * smooth_noise(shape, 3, 1)

    def distortion(thickness):
        stack = placed_stack(image[None], np.diag([1.5, 1.5, thickness, 1]))
        return compared(stack, stack, {"it": field}, scale=5.4).distortion.item()

    assert distortion(10) < distortion(3)
    assert distortion(3) > 2 * distortion(1.5)  # up to the lattice's step, millimetres count


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fields": TRUE}, "fields by method"),
        ({"fields": {"a": TRUE[:4]}}, "4 fields of a for 6"),
        ({"fields": {"a": TRUE[:, :50]}}, "wrong grid"),
        ({"fixed": MOVING[:2]}, "2 fixed images for 6"),
        ({"fixed": 0 * FIXED}, "fixed image 0: the image is constant"),
        ({"moving": MOVING[..., None] * np.ones(3)}, "3D"),
        ({"mask": 0 * HEAD}, "mask 0 is empty"),
        ({"mask": HEAD[:50]}, "different grid"),
        ({"moving_labels": MOVING_LABELS}, "need those of the fixed images"),
        ({"fixed_labels": LABELS, "diagnose": False}, "alone need diagnose=True"),
        ({"fixed_labels": LABELS / 2, "moving_labels": MOVING_LABELS}, "between labels"),
        ({"fixed_landmarks": [[5, 500]], "moving_landmarks": [[[5, 5]]] * 6}, "outside"),
        ({"confidence": 95}, "below 1"),
        ({"scale": -1}, "positive"),
        ({"convention": {"other": "fsl"}}, "convention is given for other"),
    ],
)
def test_bad_input_is_refused_with_its_cause(changes, message):
    arguments = {"fixed": FIXED, "moving": MOVING, "fields": {"a": TRUE}} | changes
    with pytest.raises(InputError, match=message):
        regeval.compare_pairs(**arguments)


def test_the_result_is_a_dataset_that_can_be_stored(tmp_path):
    result = compared(pictures=True)
    result.to_netcdf(tmp_path / "result.nc", engine="h5netcdf")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "result.nc").score, result.score)


@pytest.mark.slow
def test_on_real_hearts_the_score_follows_dice(real_data):
    folder = real_data / "acdc-2d"
    parts = ("images_es", "images", "labels_es", "labels")
    fixed, moving, ours, theirs = (regeval.open_stack(folder / own)[:6].values for own in parts)
    fields = {"none": np.zeros((*fixed.shape, 2), np.float32)}
    fields["shuffle"] = np.array(list(map(rank_shuffle, moving, fixed)))
    for stiffness in (0.1, 2):
        how = {"reference": "0", "stiffness": stiffness, "align": "none"}
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            found = [
                regeval.register(np.array(own), **how) for own in zip(fixed, moving, strict=True)
            ]
        fields[f"fluid {stiffness}"] = np.array([own[1] for own in found])
    masks = [ndimage.distance_transform_edt(own == 0) <= 4 for own in ours]
    result = compared(fixed, moving, fields, masks, fixed_labels=ours, moving_labels=theirs)
    assert best_first(result)[2:] == ["none", "shuffle"]
    assert result.mean_dice.max() - result.mean_dice[result.misregistration.argmin(...)] < 0.02
