"""What release fa232f4 wrote and printed, of groups and of pairs, opens and comes out again."""

import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from folders import contents, plant
from helpers import slow_except
from release.comparing import (
    assert_opens_whole,
    assert_same_json,
    assert_same_variables,
    commands_in,
)

import regeval

STORED = Path(__file__).parents[1] / "stored" / "1-fa232f4"
COMPARISONS = {
    "group": "compare --study group.yaml",
    "pairs": "compare --study pairs.yaml",
    "one_pair": "compare --fixed t1/sub-01.nii.gz --moving t2/sub-01.nii.gz "
    "--fields half=half/sub-01.npy --convention voxel",
    "scored": "score t1 --labels seg --n-samples 2000",
}
# Of pairs, what the moving image does not cover is left out, and misregistration ranks.
CORRECTED = re.compile("misfit|mismatch|score|correlation|mutual|^difference|^standing|ed_by$")
# The group's four subjects all favour one method. The one that did so least used to make it a tie.
OF_THE_VERDICT = {"difference_low", "difference_high", "low", "high", "standing"}

pytestmark = pytest.mark.usefixtures("blank_figures")


@pytest.fixture
def call(cli, tmp_path, monkeypatch):
    """Runs a command in a copy of the stored study, and returns its stdout."""
    run = commands_in(STORED, cli, tmp_path, monkeypatch)
    return lambda line: run(line)[0]


def is_corrected(*names):
    return any(CORRECTED.search(str(name)) for name in names)


def assert_prints_as_before(printed, name):
    file = STORED / "printed" / f"{name}.json"

    def has_changed(*key):
        return is_corrected(*key) if "pair" in name else key[-1] in OF_THE_VERDICT

    assert_same_json(file, printed, has_changed)


def assert_same_values(folder):
    before = regeval.open_results(STORED / "study" / folder)
    numbers = before.drop_vars(["warning", "reason"], errors="ignore")
    now = regeval.open_results(folder)
    if "pair" in before.dims:
        assert before.keys() <= now.keys()
        np.testing.assert_allclose(now.pair_misfit, before.score, rtol=0.04)
        by_the_score = ["subject_margin", "share_ahead", *filter(is_corrected, numbers)]
        numbers = numbers.drop_vars(by_the_score)
    assert_same_variables(numbers.drop_vars(OF_THE_VERDICT, errors="ignore"), now)


@pytest.mark.parametrize("name", COMPARISONS)
def test_a_stored_comparison_opens_whole_and_gives_its_page(name, tmp_path):
    assert_opens_whole(STORED / "study" / name, tmp_path)


@pytest.mark.parametrize(("name", "line"), COMPARISONS.items(), ids=COMPARISONS)
def test_a_comparison_gives_the_same_scores_and_replaces_only_its_files(call, name, line):
    plant(Path(name), {"tables/mine.csv": "mine"})
    assert_prints_as_before(call(f"{line} --out {name} --json"), name)
    assert_same_values(name)
    assert contents(STORED / "study" / name).keys() < contents(Path(name)).keys()
    assert Path(name, "tables/mine.csv").read_text() == "mine"
    for table in (STORED / "study" / name / "tables").glob("*.csv"):
        assert set(pd.read_csv(table)) <= set(pd.read_csv(Path(name, "tables", table.name)))


def test_the_groups_tie_is_now_a_win_for_the_true_fields(call):
    call(f"{COMPARISONS['group']} --out new")
    assert regeval.open_results("group").standing.values.tolist() == [1, 1]
    now = regeval.open_results("new")
    assert now.standing.to_series().to_dict() == {"true": 1, "half": 2}
    lead = now.sel(registration="half", against="true")
    assert [lead.difference_low, lead.difference_high] == pytest.approx([7.07, 89.83], rel=0.01)


@pytest.mark.parametrize("name", ["group", "pairs"])
def test_inspect_prints_the_same_json(call, name):
    assert_prints_as_before(call(f"inspect --study {name}.yaml --json"), f"inspect_{name}")


def test_metrics_are_measured_again(call):
    call("metrics seg --fields registration/fields --reference template_seg.nii.gz --out metrics")
    assert_same_values("metrics")


def test_a_registration_is_left_as_it_is(call):
    call("register t1 --labels seg --method affine --out registration")
    assert contents(Path("registration")) == contents(STORED / "study/registration")


@pytest.mark.parametrize("folder", slow_except(["site"], ["runs", "site", "sweeps"]))
def test_runs_verify(call, folder):
    assert call(f"verify {folder}").count(": 0 of 2 values differ") == 1 + (folder == "sweeps")


def test_runs_sweeps_and_sites_are_replaced(call):
    assert call("run mine.ipynb -p size 3 --out runs") == "runs/mine: done\n"
    assert [path.name for path in Path("runs/mine").glob("*/size*.csv")] == ["size3.csv"]
    call("run --sweep grid.yaml --out sweeps")
    assert_same_values("sweeps/grid")
    call("export sweeps --out site")
    assert not Path("site/mine").exists()


@pytest.mark.parametrize("name", slow_except(["pairs"], ["group", "pairs"]))
def test_a_users_copy_of_the_comparisons_notebook_runs(call, name):
    shutil.copy(STORED / "notebooks/06_your_data.ipynb", "copy.ipynb")
    assert "done" in call(f"run copy.ipynb -p study {name}.yaml --out runs")
    before = regeval.open_results(STORED / "study" / name)
    now = regeval.open_results("runs/copy")
    xr.testing.assert_allclose(now.misfit, before.misfit, rtol=0.02 if name == "pairs" else 1e-4)
