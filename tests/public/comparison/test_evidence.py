"""What the verdict rests on: labels or landmarks of some subjects, masks, and its own words."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import (
    aligned_group,
    oblique_affine,
    phantom,
    pulled,
    save_field,
    save_group,
    smooth_field,
    voxel_indices,
)
from pages import advice, page_of, verdict
from scipy import stats

import regeval
from regeval import InputError, InputWarning

SHAPE = (64, 70)
N = 14
ORIGINALS, TRUE = aligned_group(SHAPE, N)
AWAY = np.array([smooth_field(SHAPE, 1.3, 7, seed) for seed in range(N)])
ATLAS = np.digitize(phantom(SHAPE)[0], [50, 100]).astype(np.uint8)
LABELS = np.array([pulled(ATLAS, field) for field in AWAY])
FIELDS = {"true": TRUE, "half": TRUE / 2}
POINTS = np.array([[20.0, 30], [40, 25], [33, 50], [28, 41]])
LANDMARKS = {i: POINTS + TRUE[i][tuple(POINTS.astype(int).T)] for i in range(N)}

pytestmark = pytest.mark.usefixtures("blank_figures")


def compared(fields=FIELDS, labels=None, images=ORIGINALS, **settings):
    maps = None if labels is None else dict.fromkeys(fields, labels)
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        return regeval.compare(
            dict.fromkeys(fields, images), maps, fields=fields, n_samples=500, **settings
        )


def of_subjects(everyones, chosen):
    return {index: everyones[index] for index in chosen}


def test_labels_of_some_subjects_lead_with_a_paired_jackknife():
    chosen = [9, 2, 5, 11, 6]
    result = compared(labels=of_subjects(LABELS, chosen))
    assert (result.winner, result.decided_by, result.ranked_by) == ("true", "overlap", "misfit")
    assert np.flatnonzero(result.has_labels).tolist() == sorted(chosen)

    def gap(subjects):
        warped = [regeval.warp(LABELS[subjects], own[subjects]) for own in FIELDS.values()]
        return np.subtract(*(float(regeval.generalised_overlap(own).value) for own in warped))

    left_out = [gap(np.delete(chosen, i)) for i in range(5)]
    margin = stats.t.ppf(0.975, 4) * np.sqrt(4 * np.var(left_out))
    pair = result.sel(registration="true", against="half")
    assert float(pair.overlap_difference) == pytest.approx(gap(chosen))
    assert float(pair.overlap_difference_low) == pytest.approx(gap(chosen) - margin)
    assert "labels of 5 of the 14 subjects" in verdict(result)
    xr.testing.assert_equal(result.misfit, compared().misfit)


def test_labels_overrule_the_images_and_the_page_says_so():
    # These labels lie still while the images move, so the fields can only part them.
    result = compared({"true": TRUE, "none": 0 * TRUE}, dict.fromkeys(range(6), ATLAS))
    assert (result.winner, result.misfit.idxmin()) == ("none", "true")
    assert "label-free score disagrees: it finds true significantly better than none" in page_of(
        result
    )


def test_two_labelled_subjects_can_hold_a_winner_back_but_not_name_one():
    fields = {"true": TRUE, "none": 0 * TRUE}
    agreeing = compared(fields, of_subjects(LABELS, [0, 1]))
    assert (agreeing.winner, agreeing.decided_by) == ("true", "misfit")
    opposed = compared(fields, dict.fromkeys([0, 1], ATLAS))
    assert (opposed.winner, opposed.decided_by) == ("", "overlap")
    assert opposed.worth_labelling.sum() == 6 and not opposed.worth_labelling[:2].any()


def test_registered_labels_of_some_subjects_lead_too():
    stacks = {name: regeval.warp(ORIGINALS, own) for name, own in FIELDS.items()}
    labels = {name: regeval.warp(LABELS, own) for name, own in FIELDS.items()}
    some = {"true": labels["true"][3:9], "half": labels["half"][4:10]}
    with pytest.warns(InputWarning, match="only some methods have labels for 03, 09"):
        result = regeval.compare(stacks, some, n_samples=500, diagnose=False)
    expected = [float(regeval.generalised_overlap(own[4:9]).value) for own in labels.values()]
    np.testing.assert_allclose(result.overlap, expected)
    assert (result.winner, result.decided_by) == ("true", "overlap")


def test_landmarks_are_carried_from_each_subject_to_the_others():
    shifts = np.random.default_rng(0).normal(0, 2, (N, 2))
    fields = {"none": 0 * TRUE, "exact": np.float32(0 * TRUE + shifts[:, None, None])}
    chosen = [1, 3, 4, 8]
    result = compared(fields, landmarks={i: POINTS + shifts[i] for i in chosen})
    apart = np.linalg.norm(shifts[chosen, None] - shifts[chosen], axis=-1).sum() / 12
    np.testing.assert_allclose(result.landmark_error, [apart, 0], atol=2e-3)
    curved = compared(landmarks=of_subjects(LANDMARKS, range(7)))
    assert curved.landmark_error[0] < 0.01 < curved.landmark_error[1]
    assert (curved.winner, curved.decided_by) == ("true", "landmark_error")


def test_landmark_error_does_not_fall_when_the_common_frame_shrinks():
    offsets = voxel_indices(SHAPE) - 32
    small = np.float32(0 * TRUE + offsets)
    holed = 0 * TRUE
    holed[:, :22] = np.nan
    fields = {"none": 0 * TRUE, "small": small, "holed": holed}
    errors = compared(fields, landmarks=of_subjects(LANDMARKS, range(4))).landmark_error
    np.testing.assert_allclose(errors, float(errors[0]), rtol=1e-2)


def test_named_landmarks_pair_by_name_and_may_be_missing():
    tables = {i: pd.DataFrame(LANDMARKS[i], index=list("abcd")) for i in range(4)}
    tables[0] = tables[0].drop("b")
    tables[2] = tables[2][::-1]
    assert compared(landmarks=tables).landmark_error[0] < 0.01


def test_an_open_verdict_says_why_and_names_the_subjects_that_differ():
    differing = [1, 4, 5, 8, 10, 13]
    other = TRUE.copy()
    other[differing[:3]] *= 0.3
    one = TRUE.copy()
    one[differing[3:]] *= 0.3
    result = compared({"one": one, "other": other})
    assert not result.winner and np.flatnonzero(result.worth_labelling).tolist() == differing
    assert "01, 04, 05, 08, 10 and 13" in advice(result)[-1]
    assert not compared().worth_labelling.any()


def test_a_trade_of_match_against_smoothness_is_put_in_those_words():
    zigzag = TRUE.copy()
    zigzag[:, ::2, :, 0] += 0.5
    zigzag[:, 1::2, :, 0] -= 0.5
    shares = np.linspace(0.5, 0.95, 10)
    every = compared({"close": zigzag, **{f"{share:.2f}": share * TRUE for share in shares}})
    level = abs(every.difference.sel(against="close")[1:]).idxmin().item()
    result = compared({"close": zigzag, "smooth": float(level) * TRUE})
    assert not result.winner
    assert verdict(result).endswith(
        "close matches the images more closely and smooth is smoother; "
        "without labels this cannot be settled."
    )


def test_a_mask_settles_what_depends_on_the_region_and_is_asked_for():
    ramp = np.clip((np.arange(64) - 24) / 16, 0, 1)[:, None, None].astype(np.float32)
    fields = {"top": (1 - ramp) * TRUE, "bottom": ramp * TRUE}
    whole = compared(fields)
    assert not whole.winner and advice(whole)[1].startswith("A mask would help")
    assert compared(fields, mask=np.s_[8:24, 10:60]).winner == "top"
    rough = np.zeros(SHAPE)
    rough[40:56, 10:60] = 1
    drawn = compared(fields, mask={"03": rough})
    assert drawn.winner == "bottom" and not advice(drawn)
    xr.testing.assert_equal(compared(fields, mask={3: np.s_[40:56, 10:60]}), drawn)


def test_a_drawn_mask_moves_with_its_subjects_fields():
    shifted = 0 * TRUE
    shifted[2] = (5, -3)
    drawn = compared({"a": shifted}, mask={"02": np.s_[20:40, 20:40]})
    xr.testing.assert_equal(drawn, compared({"a": shifted}, mask=np.s_[15:35, 23:43]))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"labels": LABELS[:4]}, "4 labels for 14 subjects"),
        ({"labels": of_subjects(LABELS, [3])}, "at least two subjects"),
        ({"labels": {"03": ATLAS, "77": ATLAS}}, "cannot tell whose labels"),
        ({"labels": {"sub-01": ATLAS, "sub-02": ATLAS}}, "an array or a 4-D file has no names"),
        ({"landmarks": {0: POINTS}}, "at least two subjects"),
        ({"landmarks": {0: POINTS, 1: -POINTS}}, "a landmark lies outside subject 01"),
        ({"landmarks": {0: POINTS, 1: POINTS[:2]}}, "1 has 2 landmarks"),
        ({"mask": np.s_[5:9, :, :]}, "a start and a stop on each axis"),
        ({"mask": np.s_[70:90, :]}, "holds no voxel"),
        ({"mask": np.s_[0.5:9, :]}, "whole numbers"),
        ({"mask": {"03": np.ones((5, 5))}}, "different grid"),
        ({"mask": {"99": ATLAS}}, "cannot tell whose"),
    ],
)
def test_bad_evidence_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        compared(**settings)


def test_files_flags_and_a_study_file_give_what_arrays_do(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    affine = oblique_affine((2.0, 2.0, 2.0))
    names = [f"{group}_{number}" for group in ("ill", "well") for number in range(1, 8)]
    for index, name in enumerate(names):
        save_group(Path("t1"), ORIGINALS[index : index + 1], affine, name + "_T1w.nii.gz")
        for method, fields in FIELDS.items():
            save_field(fields[index], affine, Path(method, f"{name}_1Warp.nii.gz"))
    Path("points").mkdir()
    for index in (8, 10, 11, 13):
        save_group(Path("seg"), LABELS[index : index + 1], affine, names[index] + "_seg.nii.gz")
        world = LANDMARKS[index] @ affine[:3, :2].T + affine[:3, 3]
        table = pd.DataFrame(world * [-1, -1, 1], columns=list("xyz"))
        table.to_csv(f"points/{names[index]}.csv", index=False)
    Path("study.yaml").write_text(
        "images: t1\nlabels: seg\nlandmarks: points\nlandmark_space: lps\nbox: 10:50,12:60\n"
        "drawn_on: well_2\nmethods: {true: {fields: 'true'}, half: {fields: half}}\n"
    )
    flags = "--originals t1 --original-labels seg --fields true=true --fields half=half "
    flags += "--landmarks points --landmark-space lps --box 10:50,12:60 --drawn-on well_2"
    status, out, err = cli("compare", *flags.split(), "--json", "--out", "out")
    assert status == 0, err
    assert out == cli("compare", "--study", "study.yaml", "--json")[1]
    chosen = (8, 10, 11, 13)
    expected = compared(
        labels=of_subjects(LABELS, chosen),
        landmarks=of_subjects(LANDMARKS, chosen),
        mask={8: np.s_[10:50, 12:60]},
    )
    stored = regeval.open_results("out")
    np.testing.assert_allclose(stored.overlap, expected.overlap, rtol=1e-3)
    np.testing.assert_allclose(stored.misfit, expected.misfit, rtol=1e-2)
    np.testing.assert_allclose(stored.landmark_error, 2 * expected.landmark_error, atol=0.01)
    assert json.loads(out)["verdict"] == verdict(stored)
    assert "overlap_difference_low" in Path("out/tables/differences.csv").read_text()
    for words, message in [("--box 1-5,2-6", "START:STOP"), ("--drawn-on ill_1", "no mask or box")]:
        status, _, err = cli("compare", "a=t1", *words.split())
        assert status == 2 and message in err
