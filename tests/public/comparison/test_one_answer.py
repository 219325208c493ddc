"""The answer agrees with itself and with the user's truth, and uses one name for each thing."""

import re

import numpy as np
import pytest
from duels import textured_pairs
from helpers import save_field, save_group, smooth_noise

import regeval
from regeval.cli import main
from regeval.report.scores import verdict

pytestmark = [
    pytest.mark.filterwarnings("ignore::regeval.InputWarning"),
    pytest.mark.usefixtures("blank_figures"),
]

SHAPE = (56, 56)
POINTS = np.array([[20.0, 20], [30, 40], [25, 33], [44, 18], [40, 45]])
JARGON = re.compile("misfit|mismatch|misregistration|misalignment|residual|standing", re.I)


def shifts(*lengths):
    return np.array([np.zeros((*SHAPE, 2)) + np.array([length, 0]) for length in lengths])


def scans(n, seed, anatomies=None):
    images = [100 + 25 * smooth_noise(SHAPE, 2, index) for index in anatomies or range(n)]
    return np.array(images) + np.random.default_rng(seed).normal(0, 3, (n, *SHAPE))


def moved(images, lengths):
    return np.array([np.roll(one, -n, 0) for one, n in zip(images, lengths, strict=True)])


def by_fields(lengths):
    fields = {"good": shifts(*[0.2] * 8), "poor": shifts(*lengths)}
    return regeval.compare_pairs(scans(8, 1), scans(8, 2), fields, diagnose=False)


def by_warped_images(lengths):
    warped = {"good": list(scans(8, 2)), "poor": list(moved(scans(8, 2), lengths))}
    return regeval.compare_pairs(list(scans(8, 1)), warped=warped, diagnose=False)


def by_a_groups_fields(lengths):
    fields = {"good": shifts(*[0] * 8), "poor": shifts(*lengths * np.resize([1, -1], 8))}
    return regeval.compare(scans(8, 1, [0] * 8), fields=fields, diagnose=False, n_samples=500)


def by_a_groups_images(lengths):
    images = scans(8, 1, [0] * 8)
    poor = moved(images, lengths * np.resize([1, 0, -1], 8) + np.eye(8, dtype=int)[0])
    return regeval.compare({"good": images, "poor": poor}, diagnose=False, n_samples=2000)


@pytest.mark.parametrize(
    "compared", [by_fields, by_warped_images, by_a_groups_fields, by_a_groups_images]
)
def test_a_method_stays_behind_however_badly_it_fails_one_case(compared):
    for worst in (1, 6, 40):
        result = compared([1] * 6 + [worst, 1])
        assert result.standing.values.tolist() == [1, 2]
        assert result.winner == "good"
        assert result.difference_low.sel(registration="poor", against="good") > 0


def judged(shift, landmark_shift, points=POINTS, **more):
    truth = {"fixed_landmarks": points, "moving_landmarks": points + np.array([landmark_shift, 0])}
    images = scans(1, 1)[0], scans(1, 2)[0]
    return regeval.compare_pairs(*images, {"mine": shifts(shift)}, tolerance=2, **truth, **more)


def test_landmarks_overrule_the_estimate_both_ways():
    wrong = judged(0, 6)
    assert (wrong.outcome.item(), wrong.reason.item()) == ("fail", "its TRE exceeds the tolerance")
    assert verdict(wrong).startswith("mine fails the tolerance of 2 voxels: its mean error at the")
    right = judged(5, 5)
    assert right.error > 4 and right.outcome == "pass"
    assert all("landmarks overrule" in str(one.warning.values) for one in (wrong, right))


def test_two_landmarks_can_fail_a_case_but_not_pass_it():
    assert judged(0, 6, POINTS[:2]).outcome == "fail"
    assert "too few landmarks" in judged(5, 5, POINTS[:2]).outcome_reason.item()


def test_landmarks_outside_the_mask_do_not_pass_what_is_inside():
    corner = np.s_[2:16, 2:50]
    assert judged(5, 5, mask=corner).outcome != "pass"
    assert "outside the mask" in judged(0, 6, mask=corner).outcome_reason.item()


def test_a_structure_is_judged_by_the_landmarks_in_it():
    labels = np.ones(SHAPE, int)
    labels[:15] = 2
    found = judged(0, 6, fixed_labels=labels).structure_outcome
    assert found.values.ravel().tolist() == ["fail", "pass"]


def test_one_method_gets_an_answer_to_the_question_that_was_asked():
    arguments = scans(3, 1), scans(3, 2), {"mine": shifts(0, 0, 5)}
    assert verdict(regeval.compare_pairs(*arguments, tolerance=2)).startswith(
        "By its mean error, mine passes the tolerance of 2 voxels in 2 of 3 pairs, fails in 1,"
    )
    assert verdict(regeval.compare_pairs(*arguments)).startswith("The estimated mean error of mine")


@pytest.mark.parametrize("inputs", ["--fixed fixed --moving moving", "--originals moving"])
def test_only_verbose_output_has_other_scores(inputs, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fixed, moving, true = textured_pairs(SHAPE, 4)
    if "originals" in inputs:
        moving = scans(4, 1, [0] * 4)
    save_group(tmp_path / "fixed", fixed[..., None], np.eye(4))
    save_group(tmp_path / "moving", moving[..., None], np.eye(4))
    for name, fields in {"a": true, "b": true + shifts(1, -1, 2, 9)}.items():
        for index, field in enumerate(fields, 1):
            save_field(field, np.eye(4), tmp_path / name / f"sub-{index:02d}.nii.gz")

    def shown(*flags):
        command = f"compare {inputs} --fields a=a --fields b=b --out out".split()
        assert main([*command, *flags]) == 0
        page = (tmp_path / "out/report.html").read_text("utf-8")
        words = re.sub(r"(?s)<(script|style).*?</\1>|<[^>]*>", " ", page)
        return "".join(capsys.readouterr()), words, (tmp_path / "out/paper/table.md").read_text()

    for text in shown():
        assert "Label-free score" in text
        assert not JARGON.search(text)
    assert all("Estimated error" in text for text in shown()[1:])
    assert all(JARGON.search(text) for text in shown("--verbose")[:2])
