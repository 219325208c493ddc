"""What the commands print fits one screen, and an absurd method wrecks nothing."""

import math
import os
import subprocess
import sys

import numpy as np
import pytest
from helpers import aligned_group, phantom, save_group, smooth_field
from pages import overview_cells

import regeval
from regeval.report import comparison

SHAPE = (40, 44)
N_CASES = 17
METHODS = [f"--fields=m{index}=m{index}" for index in range(7)]
FORMS = {"group": ["--originals", "t1"], "pairs": ["--fixed", "fixed", "--moving", "t1"]}

pytestmark = pytest.mark.filterwarnings("ignore::regeval.InputWarning")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Seven methods, each of which has failed on a case of its own."""
    folder = tmp_path_factory.mktemp("printing")
    images, fields = aligned_group(SHAPE, N_CASES)
    save_group(folder / "t1", images, np.eye(4))
    save_group(folder / "seg", np.uint8(images > 90), np.eye(4))
    save_group(folder / "fixed", [phantom(SHAPE)[0]], np.eye(4))
    for index in range(len(METHODS)):
        spoilt = fields + smooth_field(SHAPE, 0.1 * index, seed=50 + index)
        spoilt[index] += 4
        (folder / f"m{index}").mkdir()
        for case, field in enumerate(spoilt, 1):
            np.save(folder / f"m{index}" / f"sub-{case:02}.npy", field)
    return folder


@pytest.fixture(autouse=True)
def in_the_folder(folder, monkeypatch):
    monkeypatch.chdir(folder)


def rows_on_screen(text):
    return sum(math.ceil(len(line) / 100) or 1 for line in text.splitlines())


@pytest.mark.parametrize("form", FORMS)
def test_the_verdict_comes_first_and_all_fits_one_screen(cli, form, tmp_path):
    words = ["compare", *FORMS[form], *METHODS, "--convention", "voxel", "--out", tmp_path]
    words += ["--n-samples", 500] * (form == "group")
    status, brief, _ = cli(*words)
    assert status == 0 and rows_on_screen(brief) <= 32
    verdict, *_, last = brief.splitlines()
    assert verdict.startswith("No clear winner") and str(tmp_path / "report.html") in last
    assert "... and 1 more" in brief and brief.count("matches better shifted") == 5
    assert form == "pairs" or f"{N_CASES} subjects" in brief
    _, full, _ = cli(*words, "--verbose")
    assert full.startswith(verdict) and all(f"\nm{index} " in full for index in range(7))


def test_long_lists_are_cut_unless_asked_for(cli):
    inspect = ["inspect", *FORMS["group"], METHODS[0], "--convention", "voxel"]
    metrics = ["metrics", "seg", "--reference", "seg/sub-01.nii.gz"]
    for words in (inspect, metrics):
        brief = cli(*words)[1]
        assert len(brief.splitlines()) <= 24 and "--verbose" in brief
        assert cli(*words, "--verbose")[1].count("\nsub-") == N_CASES
    assert "\nsub-01" not in cli(*metrics)[1]  # the best


@pytest.mark.parametrize("words", [["--help"], ["inspect", "t1"]])
def test_a_closed_pipe_ends_quietly(words):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "regeval", *words]
    ended = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert ended.stderr == "" and ended.returncode in (0, 141)


@pytest.mark.parametrize("names", [["good", "fair", "absurd"], ["good", "absurd"]])
def test_an_absurd_method_is_written_in_and_leaves_the_axis_to_the_rest(names):
    images, fields = aligned_group(SHAPE)
    noise = np.random.default_rng(0).normal(0, 12, fields.shape)
    methods = {"good": fields, "fair": 0.7 * fields, "absurd": noise}
    result = regeval.compare(images, fields={name: methods[name] for name in names})
    assert result.difference.sel(registration="absurd", against="good") > 1e5
    (axes,) = comparison.ranking_figure(result).axes
    assert [text.get_text() for text in axes.texts] == ["over 1,000× the best →"]
    assert axes.get_xlim()[1] < 1000
    assert max(map(len, overview_cells(result))) < 30
