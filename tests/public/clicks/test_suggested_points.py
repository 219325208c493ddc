"""Where points are drawn, and what clicks on them say, against the true mean errors."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from duels import astray, at, clicked, textured_pairs
from helpers import placed_stack, pulled, smooth_field, smooth_noise
from scipy import stats

import regeval
from regeval import InputError, InputWarning

SHAPE = (64, 72)
N = 4
FIXED, MOVING, TRUE = textured_pairs(SHAPE, N)
BY_CASE = {str(index): field for index, field in enumerate(TRUE)}
INNER = np.s_[4:-4, 4:-4]
BOX = np.s_[4:60, 4:68]
SPACING = np.array([2.0, 0.5])


def compared(fields, fixed=FIXED, moving=MOVING, mask=BOX):
    affine = np.diag([*SPACING, 1, 1])
    images = placed_stack(fixed, affine), placed_stack(moving, affine)
    return regeval.compare_pairs(*images, fields, mask, diagnose=False)


def mean_error(field):
    return np.linalg.norm((field - TRUE) * SPACING, axis=-1)[:, *INNER].mean()


@pytest.fixture(scope="module")
def fields():
    """One is far off in a small patch. The other is a little off everywhere, and so is worse."""
    patchy = TRUE.copy()
    patchy[:, 20:32, 20:32, 0] += 3
    return {"patchy": patchy, "shifted": TRUE + np.float32([0.3, 0]), "bad": astray(TRUE, 4, 1)}


@pytest.fixture(scope="module")
def result(fields):
    return compared(fields)


def test_points_follow_the_leaders_disagreement_in_every_case_and_stay_in_the_mask(result):
    points = regeval.suggest_points(result, 400)
    assert list(points) == ["point", "case", "i", "j", "chance"]
    in_patch = points.i.between(20, 31) & points.j.between(20, 31)
    assert in_patch.mean() > 5 * 12 * 12 / (56 * 64)
    assert points.chance[in_patch].min() > 3 * points.chance[~in_patch].max()
    assert points.i.between(4, 59).all() and points.j.between(4, 67).all()
    assert np.ptp(points.case[:20].value_counts()) <= 2 and points.case[:20].nunique() == N


def test_a_seed_gives_the_same_points_and_more_of_them_go_on_from_there(result):
    points = regeval.suggest_points(result)
    pd.testing.assert_frame_equal(points, regeval.suggest_points(result, 90)[:60])
    assert (points.i != regeval.suggest_points(result, seed=1).i).mean() > 0.8


def test_no_point_lies_where_the_image_is_flat_or_has_no_match():
    image = 100 + 25 * smooth_noise(SHAPE, 1.5)
    image[:24] = 100 + np.random.default_rng(0).normal(0, 0.5, (24, SHAPE[1]))
    near, far = np.zeros((2, *SHAPE, 2), np.float32)
    far += 0.5
    far[40:46] = np.nan
    with pytest.warns(InputWarning, match="NaN"):
        result = regeval.compare_pairs(
            image, image[:, :50], {"near": near, "far": far}, np.ones(SHAPE)
        )
    points = regeval.suggest_points(result, 300)
    assert points.i.min() > 16 and points.j.max() <= 50
    assert not points.i.between(40, 45).any()


def test_the_conclusion_is_about_the_mean_error_and_not_about_the_chosen_points(result, fields):
    settled = regeval.settle(result, clicked(regeval.suggest_points(result, 3000), BY_CASE))
    true_errors = list(map(mean_error, fields.values()))
    np.testing.assert_allclose(settled.landmark_error, true_errors, rtol=0.1)
    assert settled.winner == "patchy"
    at_the_points = settled.click_error.mean("point")
    assert at_the_points.loc["patchy"] > at_the_points.loc["shifted"]
    pair = settled.sel(registration="shifted", against="patchy")
    assert pair.difference_low < true_errors[1] - true_errors[0] < pair.difference_high
    assert pair.difference == pytest.approx(np.diff(settled.landmark_error)[0])
    assert settled.landmark_error.units == "mm"
    assert all(variable.attrs["long_name"] for variable in settled.variables.values())


def test_the_interval_for_new_cases_allows_for_points_that_share_a_case():
    shifts = np.float32([[0.9, 0.2], [0.9, 0.2], [0.9, 0.2], [0.2, 0.7]])
    result = compared({name: TRUE + shifts[:, i, None, None, None] for i, name in enumerate("ab")})
    settled = regeval.settle(result, clicked(regeval.suggest_points(result, 600), BY_CASE))
    pair = settled.sel(registration="a", against="b")
    by_case = (shifts[:, 0] - shifts[:, 1]) * np.linalg.norm(SPACING)
    expected = stats.t.interval(0.95, N - 1, by_case.mean(), stats.sem(by_case))
    np.testing.assert_allclose([pair.new_cases_low, pair.new_cases_high], expected, atol=0.1)
    assert settled.winner == "b" and pair.new_cases_low < 0 < pair.difference_low
    assert "On new pairs it might not be ahead" in settled._repr_html_()


def test_rounds_add_up_and_an_open_one_says_what_is_needed():
    result = compared({"a": astray(TRUE, 0.3, 10), "b": astray(TRUE, 0.38, 20)})
    first = clicked(regeval.suggest_points(result, 20), BY_CASE)
    first.loc[:1, ["moving_i", "moving_j"]] = np.nan
    one = regeval.settle(result, first)
    assert (one.winner, one.n_clicks, one.n_skipped, one.n_rounds) == ("", 18, 2, 1)
    assert one.equal_within == pytest.approx(float(one.difference_high.max()))
    assert "Skipped: 2 of the 20 points" in one._repr_html_()
    second = clicked(regeval.suggest_points(one, 400), BY_CASE)
    assert second.point[0].startswith("p21-")
    two = regeval.settle(one, second)
    assert (two.winner, two.n_clicks, two.n_rounds) == ("a", 418, 2)
    xr.testing.assert_equal(two, regeval.settle(result, [first, second, first]))
    assert regeval.settle(two, second).n_rounds == 2


def test_methods_that_are_the_same_are_equal_to_within_nothing():
    result = compared({"a": TRUE, "b": TRUE})
    settled = regeval.settle(result, clicked(regeval.suggest_points(result), BY_CASE))
    assert (settled.winner, settled.equal_within, settled.n_more_clicks) == ("", 0, 0)


def test_a_few_clicks_that_all_agree_give_no_winner():
    result = compared({"a": TRUE, "b": TRUE + 1})
    settled = regeval.settle(result, clicked(regeval.suggest_points(result, 5), BY_CASE))
    assert settled.winner == "" and settled.n_more_clicks > 0


def test_a_method_that_the_score_ruled_out_wins_if_the_clicks_are_with_it(result, fields):
    points = regeval.suggest_points(result, 200)
    as_if_true = {str(index): field for index, field in enumerate(fields["bad"])}
    assert regeval.settle(result, clicked(points, as_if_true)).winner == "bad"


def test_a_selection_of_methods_is_a_duel_of_those(result):
    duel = result.sel(registration=["bad", "shifted"])
    assert regeval.settle(duel, clicked(regeval.suggest_points(duel), BY_CASE)).winner == "shifted"


@pytest.mark.parametrize("mask", [np.s_[10:50, 10:60], {"2": np.s_[10:50, 10:60]}])
def test_in_a_group_a_point_is_found_in_another_subject_whatever_each_methods_reference(mask):
    template = MOVING[0]
    away = np.array([smooth_field(SHAPE, 1, 8, seed) for seed in range(N)])
    subjects = np.array([pulled(template, field) for field in away])
    true = regeval.invert(away).values
    elsewhere = regeval.compose(np.full_like(true, 1.5), true).values
    lagging = true.copy()
    lagging[0] += np.float32([1, 0])
    fields = {"lagging": lagging, "elsewhere": elsewhere}
    result = regeval.compare(subjects, fields=fields, mask=mask, n_samples=200, diagnose=False)
    points = regeval.suggest_points(result, 300)
    assert (points.case != points.moving_case).all() and points.moving_case.nunique() == N
    assert points.i.between(5, 55).all() and points.j.between(5, 65).all()
    matches = []
    for row in points.itertuples():
        place = [[row.i, row.j]] + away[int(row.case), row.i, row.j]
        matches.append((place + at(true[int(row.moving_case)], place))[0])
    points[["moving_i", "moving_j"]] = matches
    settled = regeval.settle(result, points)
    assert settled.winner == "elsewhere"
    # Half of all couples have the subject that lags by one pixel.
    np.testing.assert_allclose(settled.landmark_error, [0.5, 0], atol=0.08)


def test_clicks_with_their_axes_swapped_are_warned_of(result):
    points = regeval.suggest_points(result)
    points = points.assign(moving_i=points.j.clip(0, 63), moving_j=points.i)
    with pytest.warns(InputWarning, match="voxels from every method's prediction"):
        regeval.settle(result, points)


def test_what_cannot_be_settled_says_why(result):
    warped = regeval.compare_pairs(FIXED[0], warped={"a": FIXED[0], "b": MOVING[0]}, diagnose=False)
    refused = {
        "every method needs its fields": warped,
        "nothing to settle": result.isel(registration=[0]),
        "with all its cases": result.isel(pair=[0, 1]),
        "lost its images": pickle.loads(pickle.dumps(result)),
        "does not record its inputs": result.drop_encoding(),
        "need the result of compare": "results.nc",
    }
    for message, given in refused.items():
        with pytest.raises(InputError, match=message):
            regeval.suggest_points(given)
    with pytest.raises(InputError, match="whole number"):
        regeval.suggest_points(result, 0)


def test_an_array_that_was_changed_after_the_comparison_is_noticed():
    field = TRUE.copy()
    result = regeval.compare_pairs(FIXED[0], MOVING[0], {"a": field[0], "b": TRUE[1]})
    field += 1
    with pytest.raises(InputError, match="has changed since the comparison"):
        regeval.suggest_points(result)
