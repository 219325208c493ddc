"""The paper's table has the numbers that one would work out by hand."""

import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from duels import astray, at, textured_pairs
from helpers import save_field, save_group, smooth_noise
from matplotlib.figure import Figure
from scipy import ndimage, stats
from scipy.spatial.distance import cdist

import regeval
from regeval.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::regeval.InputWarning")

SHAPE = (48, 44)
SPACING = (1.5, 0.8)
N_PAIRS = 8
POINTS = np.array([[12.0, 12], [30, 30], [20, 33], [36, 14]])
ODD_NAME = "a_b & 50% | $x$ <i>"


def pulled_labels(labels, field):
    places = np.moveaxis(np.moveaxis(np.indices(SHAPE), 0, -1) + field, -1, 0)
    return ndimage.map_coordinates(labels, places, order=0, mode="nearest")


@pytest.fixture(scope="module")
def study():
    fixed, moving, true = textured_pairs(SHAPE, N_PAIRS)
    true = true + np.array([2, 0])
    fixed = np.array([regeval.warp([a], [b]).values[0] for a, b in zip(moving, true, strict=True)])
    labels = np.zeros(SHAPE, int)
    labels[12:24, 10:30] = 1
    labels[26:36, 14:34] = 2
    fields = {"good": astray(true, 0.3, 100), ODD_NAME: astray(true, 0.35, 200)}
    fields["wild"] = astray(true, 3, 300)
    return {
        "fixed": fixed,
        "moving": moving,
        "fields": fields,
        "fixed_labels": np.array([pulled_labels(labels, field) for field in true]),
        "moving_labels": np.array([labels] * N_PAIRS),
        "fixed_landmarks": [POINTS] * N_PAIRS,
        "moving_landmarks": [POINTS + at(field, POINTS) for field in true],
        "spacing": SPACING,
        "pictures": False,
    }


@pytest.fixture(scope="module")
def result(study):
    return regeval.compare_pairs(**study)


def hd95(a, b):
    borders = [np.argwhere(one & ~ndimage.binary_erosion(one)) * SPACING for one in (a, b)]
    distances = cdist(*borders)
    return np.percentile([*distances.min(axis=0), *distances.min(axis=1)], 95)


def by_hand(study, fields):
    rows = []
    for index, field in enumerate(fields):
        warped = pulled_labels(study["moving_labels"][index], field)
        masks = [(study["fixed_labels"][index] == label, warped == label) for label in (1, 2)]
        misses = POINTS + at(field, POINTS) - study["moving_landmarks"][index]
        slopes = np.stack(np.gradient(field, axis=(0, 1)), axis=-1)
        jacobian = np.linalg.det(slopes + np.eye(2))
        row = {
            "dice": np.mean([2 * (a & b).sum() / (a.sum() + b.sum()) for a, b in masks]),
            "hd95": np.mean([hd95(a, b) for a, b in masks]),
            "tre": np.linalg.norm(misses * SPACING, axis=1).mean(),
            "folds": 100 * (jacobian <= 0).mean(),
            "sdlogj": np.log((jacobian[2:-2, 2:-2] + 3).clip(1e-9, 1e9)).std(),
        }
        rows.append(row)
    return pd.DataFrame(rows)


def test_rounding_does_not_rank_matrices_by_sdlogj(study):
    places = np.moveaxis(np.indices(SHAPE), 0, -1)
    fields = {"shift": 0 * places + 1.0, "zoom": 0.013 * places}
    result = regeval.compare_pairs(study["fixed"][0], study["moving"][0], fields)
    rows = regeval.paper_table(result).to_markdown().splitlines()[3:5]
    assert [row.split("|")[-2].strip() for row in rows] == ["0.000", "0.000"]


def test_the_values_are_those_worked_out_by_hand(study, result):
    values = regeval.paper_table(result).values
    fields = {"unregistered": np.zeros((N_PAIRS, *SHAPE, 2))} | study["fields"]
    cases = {name: by_hand(study, one) for name, one in fields.items()}
    assert values.index[0] == "unregistered" and set(values.index) == set(fields)
    for name, table in cases.items():
        for key in ("dice", "hd95", "tre"):
            assert values.loc[name, f"{key}_mean"] == pytest.approx(table[key].mean(), rel=1e-5)
            assert values.loc[name, f"{key}_sd"] == pytest.approx(table[key].std(), abs=1e-5)
        for key in ("folds", "sdlogj") if name != "unregistered" else ():
            assert values.loc[name, f"{key}_mean"] == pytest.approx(table[key].mean(), rel=1e-3)
    assert values.loc["wild", "folds_mean"] > 0
    best = values.tre_mean.idxmin()
    rivals = [name for name in study["fields"] if name != best]
    raw = pd.Series({one: stats.wilcoxon(cases[one].tre, cases[best].tre).pvalue for one in rivals})
    low, high = raw.sort_values()
    expected = [2 * low, max(2 * low, high)]
    assert values.tre_p[raw.sort_values().index].tolist() == pytest.approx(expected)
    scores = values.score_geometric_mean[list(study["fields"])]
    assert scores.tolist() == pytest.approx(result.misregistration.values)


def test_the_unregistered_row_is_that_of_no_field_and_changes_no_other(study, result):
    without = regeval.compare_pairs(**study, unregistered=False)
    assert without.identical(result[list(without)])
    still = {"unregistered": np.zeros((N_PAIRS, *SHAPE, 2))}
    explicit = regeval.compare_pairs(**study | {"fields": study["fields"] | still})
    ours, theirs = (regeval.paper_table(one).values.iloc[0] for one in (result, explicit))
    pd.testing.assert_series_equal(ours.dropna(), theirs[ours.dropna().index], rtol=1e-4)
    assert ours.error_median > 2


def test_a_group_has_the_same_table():
    image = 100 + 25 * smooth_noise(SHAPE, 2)
    labels = (image > 100) + 2 * (image > 125)
    moves = [0, 2, -2, 1, -1, 3]
    images, maps = (np.array([np.roll(one, n, 0) for n in moves]) for one in (image, labels))
    true = np.array([np.zeros((*SHAPE, 2)) + np.array([n, 0]) for n in moves])
    points = {str(index): POINTS + np.array([n, 0]) for index, n in enumerate(moves)}
    fields = {"true": true, "still": 0 * true}
    found = regeval.compare(images, maps, fields=fields, landmarks=points, n_samples=200)
    values = regeval.paper_table(found).values
    row = values.loc["unregistered"].dropna()
    pd.testing.assert_series_equal(row, values.loc["still", row.index], check_names=False)
    assert {"dice_mean", "tre_mean", "score_geometric_mean", "error_median"} <= set(row.index)
    assert values.score_geometric_mean["true"] == pytest.approx(found.misfit[0].item())
    gaps = np.abs(np.subtract.outer(moves, moves)).sum(axis=1) / 5
    assert row.tre_sd == pytest.approx(gaps.std(ddof=1), abs=1e-3)
    first, others = maps[0] == 1, maps[1:] == 1
    dice = 2 * (first & others).sum() / (5 * first.sum() + others.sum())
    assert found.label_dice.sel(registration="still", subject="0", label=1) == pytest.approx(dice)


def test_images_that_do_not_overlap_as_they_lie_have_no_such_row(tmp_path):
    image = np.float32(100 + 25 * smooth_noise(SHAPE, 2))[None, ..., None]
    far = np.eye(4)
    far[0, 3] = 500
    save_group(tmp_path / "fixed", image, np.eye(4))
    save_group(tmp_path / "moving", image, far)
    save_field(
        np.zeros((*SHAPE, 2)) + np.array([500, 0]), np.eye(4), tmp_path / "a" / "sub-01.nii.gz"
    )
    found = regeval.compare_pairs(tmp_path / "fixed", tmp_path / "moving", {"a": tmp_path / "a"})
    assert regeval.paper_table(found).values.index.tolist() == ["a"]


def test_the_texts_mark_the_best_and_keep_names_as_text(result):
    table = regeval.paper_table(result, run_times={"good": 12, "wild": range(N_PAIRS)})
    assert table.values.time_mean[["good", "wild"]].tolist() == [12, 3.5]
    assert "time_mean" not in regeval.paper_table(result).values
    latex = table.to_latex()
    wild = next(line for line in latex.splitlines() if line.startswith("wild"))
    assert wild.count("^*") == 5 and wild.count("textbf") == 1  # it is the fastest
    assert r"a\_b \& 50\% \textbar{} \$x\$" in latex
    assert "Wilcoxon" in table.caption and "Holm" in table.caption and "n = 8" in table.caption
    assert r"a\_b \& 50% \| \$x\$ \<i\>" in table.to_markdown()
    assert "<i>" not in table._repr_html_()
    assert ODD_NAME in pd.read_csv(io.StringIO(table.to_csv())).method.tolist()


@pytest.mark.parametrize("times", [{"god": 1}, {"good": -1}, {"good": [1]}, {"good": {"0": 1}}, 3])
def test_bad_run_times_are_refused(result, times):
    with pytest.raises(regeval.InputError, match=r"run time|Did you mean 'good'"):
        regeval.paper_table(result, run_times=times)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
@pytest.mark.parametrize("options", ["onecolumn", "twocolumn"])
def test_the_latex_compiles_and_fits(result, tmp_path, options):
    preamble = rf"\documentclass[{options}]{{article}}\usepackage{{booktabs,graphicx}}"
    table = regeval.paper_table(result, run_times={"good": 12}).to_latex()
    (tmp_path / "a.tex").write_text(f"{preamble}\\begin{{document}}\n{table}\\end{{document}}")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "a.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "Overfull" not in done.stdout


def test_box_plots_draw_the_cases_on_the_given_axes(result):
    first, second = Figure().subplots(2)
    assert regeval.box_plot(result, "tre", ax=first) is first
    assert first.get_xlabel() == "TRE (mm)"
    row = [label.get_text() for label in first.get_yticklabels()].index("wild")
    quartiles = result.landmark_error.sel(registration="wild").quantile([0.25, 0.75])
    assert np.unique(first.patches[row].get_path().vertices[:, 0]) == pytest.approx(quartiles)
    regeval.box_plot(result, by="structure", ax=second)
    assert len(second.patches) == 2 * 4
    with pytest.raises(regeval.InputError, match="Choose from: dice, hd95"):
        regeval.box_plot(result, "tre", by="structure")


def test_the_paragraph_has_this_runs_settings_and_cites_only_what_it_used(study, result):
    text = regeval.methods_paragraph(result)
    assert "8 pairs" in text and "Learn2Reg" in text and "sequentially rejective" in text
    images = study["fixed"][0], study["moving"][0]
    fields = {"a": study["fields"]["good"][0]}
    text = regeval.methods_paragraph(regeval.compare_pairs(*images, fields, tolerance=1.5))
    assert "tolerance of 1.5 voxels" in text and "Holm" not in text and "Dice" not in text


def test_the_command_writes_it_all(study, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("fixed", "moving", "fixed_labels", "moving_labels"):
        save_group(tmp_path / name, np.float32(study[name][:2, ..., None]), np.eye(4))
    assert (
        main(
            [
                "register",
                "--fixed",
                "fixed",
                "--moving",
                "moving",
                "--method",
                "affine",
                "--out",
                "a",
            ]
        )
        == 0
    )
    inputs = "--fixed fixed --moving moving --fields a=a/fields --fields b=a/fields"
    labels = "--fixed-labels fixed_labels --moving-labels moving_labels"
    assert main(f"compare {inputs} {labels} --run-time b=90 --out out".split()) == 0
    names = {file.name for file in (tmp_path / "out/paper").iterdir()}
    figures = {f"by_{by}.{kind}" for by in ("method", "structure") for kind in ("pdf", "png")}
    assert names == {"table.tex", "table.md", "table.csv", "methods.txt"} | figures
    table = regeval.paper_table(regeval.open_results("out"))
    assert table.to_csv() == (tmp_path / "out/paper/table.csv").read_text()
    assert table.values.time_mean["b"] == 90 and 0 < table.values.time_mean["a"] != 90
    assert "too few pairs" in table.caption
