"""The compendium itself, run from a wheel outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from folders import PATIENCE
from hatchling.builders.wheel import WheelBuilder
from helpers import ROOT, save_group, slow_except

import regeval
from regeval.datasets import simulated

BUNDLED = sorted(ROOT.glob("notebooks/[0-9]*.ipynb"))
SMALL = {
    "group_sizes": [5],
    "n_instances": 3,
    "n_subjects": 4,
    "n_model_subjects": 4,
    "n_samples": 50,
    "n_model_samples": 30,
    "displacements": [0.1, 1.0, 3.0],
    "n_subjects_3d": 3,
    "size": 32,
    "fractions": [0.5],
    "mdl_stiffness": 6.0,
    "n_copies": 3,
    "seed_size": 32,
    "n_refined_knots": 30,
    "n_trials": 2,
    "radii": [1.0, 1.5, 2.1],
    "voxel_size": 3.0,
    "working_size": 6.0,
    "other_working_sizes": [9.0],
}

pytestmark = pytest.mark.usefixtures("blank_figures")


def as_flags(parameters):
    texts = {name: ",".join(map(str, np.ravel(value))) for name, value in parameters.items()}
    return [word for name, text in texts.items() for word in ("-p", name, text)]


def code_cells(notebook):
    cells = json.loads(notebook.read_text(encoding="utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


def code_of(notebook):
    return ["".join(cell["source"]) for cell in code_cells(notebook)]


def lend_compiled_kernels(site):
    """Or they would all be compiled again. numba knows a source file by its time and size."""
    for source in site.glob("regeval/**/*.py"):
        if (ours := ROOT / source.relative_to(site)).exists():
            shutil.copystat(ours, source)
    for compiled in ROOT.glob("regeval/**/[!.]*.nb[ci]"):
        copy = site / compiled.relative_to(ROOT)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(compiled, copy)


@pytest.mark.timeout(3 * PATIENCE)
def test_the_wheel_runs_all_six_notebooks(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    zipfile.ZipFile(wheel).extractall(tmp_path / "site")
    lend_compiled_kernels(tmp_path / "site")
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}

    def python(*arguments):
        done = subprocess.run(
            [sys.executable, *arguments],
            cwd=tmp_path,
            env=environment,
            capture_output=True,
            text=True,
            timeout=2 * PATIENCE,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    # With no checkout beside it, the package can have its notebooks only from the wheel.
    assert str(tmp_path) in python("-c", "import regeval; print(regeval.__file__)")
    python("-m", "regeval", "run", *as_flags(SMALL), "--out", "out")
    python("-m", "regeval", "export", "out")
    assert len(BUNDLED) == 6
    for notebook in BUNDLED:
        name = notebook.stem.partition("_")[2]
        folder = tmp_path / "supplement" / name
        claims = pd.read_csv(folder / "tables/claims.csv")
        assert claims.holds.tolist() == regeval.open_results(folder).claim_holds.values.tolist()
        if name == "metric_study":  # all its claims need thousands of regions
            assert set(claims.holds) == {"undecided"}
        else:
            assert set(claims.holds) & {"yes", "no"}
        assert "nan" not in " ".join(claims.ours)
        assert (
            len(list(folder.glob("figures/*.png"))) == len(list(folder.glob("figures/*.pdf"))) > 0
        )
        page = (folder / "notebook.html").read_text(encoding="utf-8")
        assert "simulated" in page and "widget-view+json" not in page


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Small slices, and one folder for all runs, which then share their registrations."""
    folder = tmp_path_factory.mktemp("study")
    images, labels, _ = simulated(5).on_one_grid()
    for name, stack in (("images", images), ("labels", labels)):
        save_group(folder / name, stack.values[:, ::3, ::3], np.diag([3, 3, 1, 1]))
    return folder


def released_notebooks():
    """One copy of each code. That of the bundled notebooks is left to the wheel's test."""
    stored = sorted(ROOT.glob("tests/stored/*/notebooks/*.ipynb"))
    by_code = {tuple(code_of(notebook)): notebook for notebook in [*stored, *BUNDLED]}
    copies = [notebook for notebook in by_code.values() if notebook not in BUNDLED]
    of_the_first_and_last = [one for one in copies if one.parts[-3] != "1-fa232f4"]
    return slow_except(of_the_first_and_last, copies)


@pytest.mark.parametrize(
    "released", released_notebooks(), ids=lambda path: f"{path.parts[-3]}-{path.stem}"
)
@pytest.mark.filterwarnings("ignore::regeval.InputWarning")
def test_a_copy_of_a_released_notebook_still_runs(released, study, tmp_path, monkeypatch):
    """In this process, which spares each a kernel and its imports."""
    monkeypatch.setenv("REGEVAL_RUN_CACHE", str(study / "cache"))
    monkeypatch.setenv("REGEVAL_SLIDERS", "0")
    monkeypatch.chdir(tmp_path)
    files = {name: str(study / name / "*.nii.gz") for name in ("images", "labels")}
    parameters = SMALL | files | {"output_dir": "."}
    names = {"display": repr}
    for cell in code_cells(released):
        exec("".join(cell["source"]), names)
        if "parameters" in cell["metadata"].get("tags", []):
            names |= {name: value for name, value in parameters.items() if name in names}
    assert regeval.open_results(tmp_path).data_vars


@pytest.mark.slow
def test_validation_on_real_slices(cli, real_data, tmp_path):
    subjects = real_data / "oasis-2d" / "*_00[01]?_MR1"
    files = (
        "--images",
        subjects / "slice_norm.nii.gz",
        "--labels",
        subjects / "slice_seg24.nii.gz",
    )
    assert cli("run", "validation", *files, "-p", "group_sizes", "10", "--out", tmp_path)[0] == 0
    assert (
        regeval.open_results(tmp_path / "validation").correlation.sel(weighting="complexity")
        < -0.95
    )
