"""The robust score, the intervals, the warnings, and where a registration went wrong."""

import json
import re

import numpy as np
import pytest
from helpers import aligned_group, group, save_field, save_group, voxel_indices, zoomed
from scipy import ndimage

import regeval
from regeval import InputError, InputWarning, compare, robust_specificity
from regeval.studies.your_data import rank_shuffle

pytestmark = pytest.mark.usefixtures("blank_figures")


@pytest.mark.parametrize("shape", [(80, 88), (36, 40, 34)])
@pytest.mark.filterwarnings("ignore:.*may be misread")
def test_no_cheat_beats_the_true_fields(shape):
    originals, true = aligned_group(shape)
    shuffle = np.array([rank_shuffle(image, originals[0]) for image in originals])
    assert (
        regeval.specificity(regeval.warp(originals, shuffle)).value
        < regeval.specificity(regeval.warp(originals, true)).value
    )
    best, none = (float(robust_specificity(originals, fields).value) for fields in (true, 0 * true))
    assert best < 0.8 * none < 0.8 * robust_specificity(originals, shuffle).value
    # Shrinking the head, or dwelling on a part of it, must not pass for alignment.
    for factor in (0.02, 0.4, 1.4):
        assert robust_specificity(originals, zoomed(0 * true, factor)).value > 0.97 * none


def test_the_robust_score_ignores_gain_bias_units_and_a_turned_head():
    originals, fields = aligned_group((80, 80))
    expected = float(robust_specificity(originals, fields).value)
    bias = np.linspace(0.85, 1.15, 80)[:, None]
    assert float(robust_specificity(7 * originals * bias, fields).value) == pytest.approx(
        expected, rel=0.03
    )
    geometry = {"affine": np.diag([0.1, 0.1, 0.1, 1]).ravel(), "placed": 1}
    assert float(
        robust_specificity(regeval.open_stack(originals).assign_attrs(geometry), fields).value
    ) == pytest.approx(expected, rel=0.01)
    indices = voxel_indices((80, 80))
    x, y = np.moveaxis(indices + fields[0], -1, 0)
    originals[0], fields[0] = np.rot90(originals[0]), np.stack([79 - y, x], axis=-1) - indices
    assert float(robust_specificity(originals, fields).value) == pytest.approx(expected, rel=0.01)


def test_more_methods_widen_the_intervals_and_ties_share_a_standing():
    images, _ = group(10)
    noisy = {
        str(seed): images + np.random.default_rng(seed).normal(0, 3, images.shape)
        for seed in range(4)
    }
    pair, many = compare({k: noisy[k] for k in "01"}), compare(noisy)
    assert many.difference_high[0, 1] > pair.difference_high[0, 1] > 0 > pair.difference_low[0, 1]
    assert many.standing.values.tolist() == [1] * 4 and not many.winner


def test_blur_shrinking_folds_and_disagreement_are_warned_of():
    originals, true = aligned_group((80, 88))
    registered = regeval.warp(originals, true).values
    with pytest.warns(InputWarning, match="images of blurred are blurrier"):
        compare(
            {"sharp": registered, "blurred": ndimage.gaussian_filter(registered, (0, 1.5, 1.5))}
        )
    fields = {
        "true": true,
        "small": zoomed(true, 1.2),
        "cheat": np.array([rank_shuffle(i, originals[0]) for i in originals]),
    }
    with pytest.warns(InputWarning):
        result = compare(dict.fromkeys(fields, originals), fields=fields)
    said = "\n".join(result.warning.values)
    assert all(
        re.search(words, said)
        for words in ("smaller in the frame for small", "cheat fold", "disagree.*prefers cheat")
    )
    assert result.ranked_by == "misfit" and result.standing.sel(registration="cheat") == 3


def test_a_failed_subject_and_a_bad_region_are_found():
    originals, fields = aligned_group((80, 88), 12)
    fields[5, 40:] += 3
    assert robust_specificity(originals, fields).outlier_z.idxmax() == "05"
    halves = 1 + (np.indices((80, 88))[0] >= 40)
    found = regeval.regional_specificity(regeval.warp(originals, fields), halves)
    assert found.value.sel(region=2) > 1.3 * found.value.sel(region=1)
    assert found.variance_image[40:].mean() > 2 * found.variance_image[:40].mean()


def test_a_region_that_is_everything_scores_as_the_whole():
    images, _ = group()
    found = regeval.regional_specificity(images, np.ones(images.shape[1:], int))
    assert found.value.item() == pytest.approx(float(regeval.specificity(images).value), rel=1e-4)


def test_a_mixture_scores_each_modality_apart():
    images, _ = group(12)
    images[7:] = 250 - images[7:]
    apart = [float(regeval.specificity(part).value) for part in (images[:7], images[7:])]
    mixed = regeval.mixture_specificity(images)
    assert mixed.component.values.tolist() == [0] * 7 + [1] * 5
    assert abs(mixed.value - np.average(apart, weights=[7, 5])) < 4 * mixed.stderr
    assert float(
        compare({"a": images}, components=["T1"] * 7 + ["T2"] * 5).specificity[0]
    ) == pytest.approx(float(mixed.value))
    assert float(regeval.mixture_specificity(images, 1).value) == pytest.approx(
        float(regeval.specificity(images).value)
    )
    with pytest.raises(InputError, match="subject 11 would be alone"):
        regeval.mixture_specificity(images, ["a"] * 11 + ["b"])


@pytest.fixture
def study(tmp_path):
    originals, true = aligned_group((64, 70))
    save_group(tmp_path / "t1", originals, np.eye(4))
    save_group(tmp_path / "seg", np.digitize(originals, [50, 100]).astype("u1"), np.eye(4))
    for index, field in enumerate(true, 1):
        save_field(field, np.eye(4), tmp_path / "good" / f"sub-{index:02d}_1Warp.nii.gz")
        np.savez(tmp_path / f"half_{index}.npz", field / 2)
    (tmp_path / "study.yaml").write_text(
        "version: 1\nimages: t1\nlabels: seg\nsettings: {seed: 3}\nmethods:\n"
        "  <b>good</b> $x$: {fields: good}\n  no: {fields: half_*.npz, convention: voxel}\n"
    )
    return tmp_path / "study.yaml", originals, true


def test_a_study_file_flags_and_python_agree(cli, study, monkeypatch):
    path, originals, true = study
    status, out, _ = cli("compare", "--study", path, "--json", "--out", path.parent / "out")
    printed = json.loads(out)
    assert status == 0 and printed["winner"] == "<b>good</b> $x$"
    expected = pytest.approx(float(robust_specificity(originals, true / 2, seed=3).value), rel=1e-4)
    assert printed["methods"]["no"]["robust_specificity"]["value"] == expected
    page = (path.parent / "out/report.html").read_text(encoding="utf-8")
    assert (
        "&lt;b&gt;good&lt;/b&gt; $x$ is the best" in page
        and "<b>" not in page
        and "http" not in page.replace("<meta http-equiv=", "")
    )
    monkeypatch.chdir(path.parent)
    flags = (
        "--fields",
        "a=good",
        "--fields",
        "b=half_*.npz",
        "--convention",
        "b=voxel",
        "--seed",
        3,
        "--json",
    )
    by_flags = json.loads(
        cli("compare", "--originals", "t1", "--original-labels", "seg", *flags)[1]
    )
    assert by_flags["methods"]["b"]["overlap"] == printed["methods"]["no"]["overlap"]
    scored = json.loads(
        cli(
            "score", "t1", "--fields", "half_*.npz", "--convention", "voxel", "--seed", 3, "--json"
        )[1]
    )
    assert scored["robust_specificity"]["value"] == expected


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("fields: good", "feilds: good", "Did you mean 'fields'"),
        ("seed: 3", "seed: x", "seed must be a whole"),
        ("version: 1", "version: 9", "version"),
        ("images: t1", "", "no original images"),
        ("labels: seg", "labels: *seg", "line 3"),
    ],
)
def test_a_bad_study_file(cli, study, old, new, message):
    study[0].write_text(study[0].read_text().replace(old, new))
    status, _, err = cli("compare", "--study", study[0])
    assert status == 2 and message in err


@pytest.mark.slow
def test_on_real_slices_the_robust_score_sees_through_over_fitting(oasis):
    images, labels = (stack[:12] for stack in oasis)
    fields = {
        "loose": regeval.register(images, "pairwise", stiffness=0.15),
        "usual": regeval.register(images, "pairwise"),
    }
    with pytest.warns(InputWarning, match="disagree"):
        result = compare(
            dict.fromkeys(fields, images), dict.fromkeys(fields, labels), fields=fields
        )
    assert (
        result.overlap.idxmax()
        == result.robust_specificity.idxmin()
        == result.misfit.idxmin()
        == "usual"
        != result.specificity.idxmin()
    )
