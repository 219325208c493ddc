"""What each format's release wrote, in tests/stored, is opened, resumed and verified."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from folders import contents, plant
from helpers import group, slow_except
from release.comparing import assert_same_variables, commands_in

import regeval
from regeval.runner.verify import repeat_of

STORED = Path(__file__).parents[1] / "stored" / "1"
REGISTER = "register t1 --labels seg --method affine --out registration"

pytestmark = pytest.mark.usefixtures("blank_figures")


@pytest.fixture
def call(cli, tmp_path, monkeypatch):
    """Runs a command in a copy of the stored study, and returns what it printed."""
    run = commands_in(STORED, cli, tmp_path, monkeypatch)
    return lambda line, status=0: "".join(run(line, status))


def assert_same_values(folder, but=()):
    before = regeval.open_results(STORED / "study" / folder).drop_vars(but)
    assert_same_variables(before, regeval.open_results(folder))


def test_a_comparison_opens_whole():
    results = regeval.open_results(STORED / "named_methods")
    assert results.registration.values.tolist() == ["a", "é b"]
    assert results.mean_image.shape == (2, 6, 5)
    assert results.ranked_by == "specificity"
    expected = regeval.generalised_overlap(group(4, (6, 5))[1]).value
    np.testing.assert_allclose(results.overlap, [expected, np.nan])


def test_a_study_file_gives_its_stored_comparison_again(call):
    call("compare --study study.yaml --out comparison")
    # These are of the score that `ranked_by` names, which was robust specificity.
    of_the_ranking = ["difference", "difference_low", "difference_high", "standing"]
    assert_same_values("comparison", but=of_the_ranking)
    before, now = map(regeval.open_results, (STORED / "study/comparison", "comparison"))
    assert (before.ranked_by, now.ranked_by) == ("robust_specificity", "misfit")
    assert all(now[name].dims == before[name].dims for name in of_the_ranking)
    files = contents(STORED / "study/comparison").keys()
    added = {"tables/quality.csv", "tables/quality.tex"}
    for pattern in ("viewer/*.js", "paper/*"):
        added |= {one.relative_to("comparison").as_posix() for one in Path().glob(f"*/{pattern}")}
    assert contents(Path("comparison")).keys() == files | added


def test_a_comparison_is_replaced_whole_and_alone(call):
    plant(Path("comparison"), {"tables/mine.csv": "mine"})
    call("compare supplied=t1 --n-samples 200 --out comparison")
    tables = {path.stem for path in Path("comparison/tables").iterdir()}
    assert tables == {"comparison", "differences", "subjects", "quality", "mine"}


def test_metrics_are_measured_again(call):
    reference = "registration/labels/sub-01.nii.gz"
    call(f"metrics seg --fields registration/fields --reference {reference} --out metrics")
    assert_same_values("metrics")


def test_a_registration_opens_and_is_up_to_date(call):
    assert "up to date" in call(REGISTER)
    assert contents(Path("registration")) == contents(STORED / "study/registration")
    warped = regeval.warp(regeval.open_stack("t1"), regeval.open_fields("registration/fields"))
    np.testing.assert_allclose(warped, regeval.open_stack("registration/images"), atol=0.01)


def test_a_registration_by_other_code_is_made_anew_on_request(call):
    assert "another regeval made it" in call(REGISTER)
    assert "Registered 4" in call(f"{REGISTER} --overwrite")
    assert call(f"{REGISTER} --overwrite") == "registration is up to date\n"


def test_an_unfinished_registration_resumes(call):
    summary = Path("registration/registration.json")
    summary.write_text(json.dumps(json.loads(summary.read_text()) | {"finished": False}))
    Path("registration/labels/sub-02.nii.gz").unlink()
    assert "Registered 4" in call(REGISTER)
    assert contents(Path("registration")).keys() == contents(STORED / "study/registration").keys()


def test_a_registration_is_overwritten_but_not_the_users_labels(call):
    shutil.copy("seg/sub-01.nii.gz", "registration/labels/drawn.nii.gz")
    assert "--overwrite" in call(f"{REGISTER} --reference sub-01", status=2)
    assert "warning" not in call(f"{REGISTER} --reference sub-01 --overwrite")
    assert Path("registration/labels/drawn.nii.gz").exists()
    shutil.copytree("seg", "unlabelled/labels")
    call("register t1 --method affine --out unlabelled --overwrite")
    assert contents(Path("unlabelled/labels")) == contents(Path("seg"))


def test_labels_of_other_inputs_are_told_by_their_headers_and_kept(call):
    shutil.copytree("seg", "unlabelled/labels")
    image = nib.load("t1/sub-01.nii.gz")
    nib.save(nib.Nifti1Image(2 * image.get_fdata(), image.affine), "t1/sub-01.nii.gz")
    assert "kept-1" in call(f"{REGISTER} --overwrite")
    stored = contents(STORED / "study/registration/labels")
    assert contents(Path("registration/kept-1/labels")) == stored
    assert "no record" in call("register t1 --labels seg --out unlabelled --overwrite", status=2)


@pytest.mark.parametrize("folder", slow_except(["runs", "sweeps"], ["runs", "site", "sweeps"]))
def test_runs_verify(call, folder):
    printed = call(f"verify {folder}")
    assert printed.count(": 0 of 2 values differ") == (2 if folder == "sweeps" else 1)


def test_a_run_resumes(call):
    plant(Path("runs/mine"), {"notes.txt": "mine"})
    assert call("run mine.ipynb -p size 3 --out runs") == "runs/mine: done\n"
    assert call("run mine.ipynb -p size 3 --out runs") == "runs/mine: up to date\n"
    assert [path.name for path in Path("runs/mine").glob("*/size*.csv")] == ["size3.csv"]
    assert Path("runs/mine/notes.txt").exists()


def test_a_failed_run_fails_again_and_then_goes(call):
    call("run mine.ipynb -p size 102 --out failed", status=1)
    assert "size = 102" in Path("failed/mine.failed/mine.ipynb").read_text()
    call("run mine.ipynb --out failed")
    assert [path.name for path in Path("failed").glob("mine*")] == ["mine"]


def test_a_sweep_resumes(call):
    call("run --sweep grid.yaml --out sweeps")
    assert_same_values("sweeps/grid")
    assert contents(Path("sweeps")).keys() == contents(STORED / "study/sweeps").keys()


def test_a_sweep_over_another_grid_leaves_no_old_table(call):
    Path("grid.yaml").write_text("notebook: mine.ipynb\ngrid: {size: [3]}")
    call("run --sweep grid.yaml --out sweeps")
    assert {p.stem for p in Path("sweeps/grid/tables").iterdir()} == {"claims", "runs", "size3"}
    assert pd.read_csv("sweeps/grid/tables/runs.csv")["size"].tolist() == [3]


def test_a_site_is_exported_again(call):
    plant(Path("site"), {"CNAME": "mine", "mine/notes.txt": "mine"})
    call("export sweeps --out site")
    assert contents(Path("site/mine")) == {"notes.txt": b"mine"}
    assert Path("site/CNAME").exists()
    assert len(list(Path("site").glob("size=*/notebook.html"))) == 2


def test_a_bundled_notebooks_run_can_be_planned_again(tmp_path):
    folder = shutil.copytree(STORED / "validation", tmp_path / "validation")
    shutil.copy(STORED / "notebooks/01_validation.ipynb", folder)
    run = repeat_of(folder, {}, tmp_path / "again")
    assert run.notebook.name == "validation"
    assert run.parameters["group_sizes"] == [10, 20]
