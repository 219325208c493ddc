import json
import subprocess
import sys

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from folders import PATIENCE
from helpers import group, save_group

import regeval
from regeval import InputError, InputWarning

IMAGES, LABELS = group(6)


def tightened(share):
    return IMAGES.mean(axis=0) + share * (IMAGES - IMAGES.mean(axis=0))


def test_ranks_and_relative_ranks():
    stacks = {"mid": tightened(0.25), "worst": IMAGES, "best": tightened(0.1), "tie": IMAGES.copy()}
    result = regeval.compare(stacks, {"mid": LABELS}, normalise=False, diagnose=False)
    assert result.specificity_rank.values.tolist() == [2, 3, 1, 3]
    np.testing.assert_allclose(result.specificity_relative_rank, [75 / 0.9, 0, 100, 0], atol=0.01)
    assert result.overlap.notnull().values.tolist() == [True, False, False, False]


def test_one_methods_nan_voxels_are_left_out_for_all():
    holed = tightened(0.5)
    holed[2, 8:] = np.nan
    with pytest.warns(InputWarning, match="320 of 960"):
        result = regeval.compare({"whole": IMAGES, "holed": holed}, diagnose=False)
    assert float(result.specificity[0]) == pytest.approx(
        float(regeval.specificity(IMAGES[:, :8]).value)
    )


def test_methods_must_share_subjects_and_grid(tmp_path):
    paths = save_group(tmp_path, IMAGES)
    everyone, fewer = regeval.open_stack(paths), regeval.open_stack(paths[1:])
    for stacks in ({"a": everyone, "b": fewer}, {"a": fewer, "b": everyone}):
        with pytest.raises(InputError, match="sub-01"):
            regeval.compare(stacks)
    with pytest.raises(InputError, match="different grid"):
        regeval.compare({"a": everyone, "b": everyone.isel(x=slice(None, None, 2))})


def test_score_prints_json_that_matches_python(cli, tmp_path):
    save_group(tmp_path / "images", IMAGES)
    paths = save_group(tmp_path / "labels", LABELS, name="seg_{}.nii.gz")
    mask = (IMAGES.mean(axis=0) > 110).astype(np.uint8)
    (mask_path,) = save_group(tmp_path, [mask])
    for path in (*paths, mask_path):
        nib.save(nib.load(path).as_reoriented(np.array([[1, -1], [0, 1], [2, 1]])), path)
    status, out, _ = cli(
        "score", "--labels", tmp_path / "labels", tmp_path / "images", "--mask", mask_path, "--json"
    )
    printed = json.loads(out)
    assert status == 0
    for name, result in {
        "specificity": regeval.specificity(IMAGES, mask=mask),
        "generalisation": regeval.generalisation(IMAGES, mask=mask),
        "overlap": regeval.generalised_overlap(LABELS, mask=mask),
    }.items():
        assert {key: printed[name][key] for key in ("value", "stderr")} == pytest.approx(
            {key: float(result[key]) for key in ("value", "stderr")}
        )


def test_compare_prints_a_table_and_keeps_names_as_text(cli, tmp_path):
    save_group(tmp_path / "a=1", IMAGES)
    save_group(tmp_path / "b", tightened(0.5))
    methods = f"@SUM(1)={tmp_path / 'a=1'}", f"50%_é&co={tmp_path / 'b'}"
    status, out, _ = cli("compare", *methods, "--out", tmp_path / "out", "--verbose")
    assert status == 0
    assert out.index("50%_é&co") < out.index("@SUM(1)") and "100.0%" in out
    assert pd.read_csv(tmp_path / "out/tables/comparison.csv").registration.tolist() == [
        "'@SUM(1)",
        "50%_é&co",
    ]
    assert r"50\%\_é\&co" in (tmp_path / "out/tables/comparison.tex").read_text(encoding="utf-8")
    stored = regeval.open_results(tmp_path / "out")
    printed = json.loads(cli("compare", *methods, "--json")[1])["methods"]
    assert printed["50%_é&co"]["specificity"]["value"] == stored.specificity.sel(
        registration="50%_é&co"
    )


@pytest.mark.parametrize(
    "words, message",
    [
        (["score", "missing/*.nii"], "no file matches"),
        (["score", ".", "--labels", "sub-0[1-4].nii.gz"], "sub-05"),
        (["score", ".", "--norm", "l3"], "unknown norm"),
        (["score", ".", "--seed", "x"], "--seed"),
        (["compare", "."], "NAME=PATTERN"),
        (["compare", "a=.", "a=."], "twice"),
        (["compare", "a=.", "--labels", "b=."], "--labels is given for b"),
        (["compare", "a=.", "--out", "sub-01.nii.gz"], "folder"),
    ],
)
def test_bad_input_exits_with_2_and_one_line(cli, tmp_path, monkeypatch, words, message):
    save_group(tmp_path, IMAGES)
    monkeypatch.chdir(tmp_path)
    status, out, err = cli(*words)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "regeval", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True, timeout=PATIENCE)
    assert "score" in done.stdout
    assert "numpy" not in done.stderr
