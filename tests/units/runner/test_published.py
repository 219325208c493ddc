"""The published runs show their numbers and no subject, and the manual tells of them truly."""

import json
import re
import runpy

import nbformat
import pandas as pd
import pytest
import xarray as xr
from helpers import ROOT

import regeval
from regeval.cli import main
from regeval.output.results import save_results
from regeval.runner.notebooks import find_notebook, parameters_for
from regeval.studies.claims import tally

PUBLISHED = ROOT / "papermill_runs" / "paper"
NAME = "manifest.json"
RUNS = sorted(file.parent for file in PUBLISHED.rglob(NAME))
# The run with the peers repeats the slices' claims, so the manual does not count it.
COUNTED = [run for run in RUNS if run.parent.name != "peers"]
PAGES = sorted(ROOT.glob("docs/papers/*.md"))
script = runpy.run_path(str(ROOT / "papermill_runs" / "publish.py"))
each_run = pytest.mark.parametrize("run", RUNS, ids=lambda run: f"{run.parent.name}/{run.name}")


def read_manifest(run):
    return json.loads((run / NAME).read_text("utf-8"))


def write_manifest(manifest, run):
    (run / NAME).write_text(json.dumps(manifest), "utf-8")


def files_in(folder):
    return {file for file in folder.rglob("*") if file.is_file()}


def linked_from(page):
    links = re.findall(r"\](?:\(|: )([\w./-]+)", page.read_text("utf-8"))
    return {(page.parent / link).resolve() for link in links}


def tally_of(tables):
    verdicts = [verdict for table in tables for verdict in pd.read_csv(table).holds]
    return tally(verdict for verdict in verdicts if verdict != "not tested")


def tallies_in(page):
    return re.findall(r"Of \d+ claims, [^.]*\.", " ".join(page.read_text("utf-8").split()))


def test_every_papers_notebook_is_published_in_under_ten_megabytes():
    assert {run.name for run in RUNS} == script["PLOTS_OF_NUMBERS"].keys()
    assert sum(file.stat().st_size for file in files_in(PUBLISHED)) < 10e6


@each_run
def test_a_run_is_whole_and_of_the_papers_size(run):
    manifest = read_manifest(run)
    sizes = {file.relative_to(run).as_posix(): file.stat().st_size for file in files_in(run)}
    assert sizes == manifest["outputs"] | {NAME: sizes[NAME]}
    assert {"results.nc", "tables/claims.csv", manifest["notebook"]["file"]} <= sizes.keys()
    profile = parameters_for(find_notebook(run.name), "paper", {})
    changed = {name for name, value in manifest["parameters"].items() if value != profile[name]}
    of_the_peers = {"own_methods", "slice_methods"} if run not in COUNTED else set()
    assert changed <= {"data", "images", "labels", "label_groups", "mode_counts", *of_the_peers}
    assert manifest["inputs"]


@each_run
def test_a_run_shows_no_subject_and_no_local_folder(run):
    manifest = read_manifest(run)
    assert all(script["is_published"](name, run.name) for name in manifest["outputs"])
    results = regeval.open_results(run)
    assert not set(results.dims) & set("xyz")
    texts = [file for file in files_in(run) if file.suffix in (".json", ".ipynb", ".csv", ".tex")]
    for text in [repr(results.attrs), *(file.read_text("utf-8") for file in texts)]:
        assert not re.search(r"""["' ,=]/\w+/|\b[A-Z]:\\\\""", text)


@each_run
def test_a_notebook_shows_its_tables_and_plots_and_says_where_a_picture_is_left_out(run):
    (file,) = run.glob("*.ipynb")
    cells = [cell for cell in nbformat.read(file, 4).cells if "shareable" not in cell.metadata.tags]
    outputs = [one for cell in cells for one in cell.get("outputs", ()) if "data" in one]
    plots = {one.metadata["image/png"]["figure"] for one in outputs if "image/png" in one.data}
    assert plots and plots == {figure.stem for figure in run.glob("figures/*.png")}
    assert any("<table" in one.data.get("text/html", "") for one in outputs)
    assert any(one.data.get("text/markdown") == script["LEFT_OUT"] for one in outputs)


def test_the_map_leads_to_every_notebook():
    linked = linked_from(PUBLISHED.parent / "README.md")
    assert all(file.exists() for file in linked)
    assert {file.resolve() for file in PUBLISHED.rglob("*.ipynb")} <= linked


def test_the_manual_shows_every_figure_and_table():
    linked = set().union(*map(linked_from, PAGES))
    published = {file.resolve() for run in COUNTED for file in files_in(run)}
    assert {file for file in published if file.suffix in (".png", ".csv")} <= linked


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page_counts_the_claims_of_its_runs(page):
    tables = [file for file in linked_from(page) if file.name == "claims.csv"]
    assert tallies_in(page) == [tally_of(tables)]


@pytest.mark.parametrize("name", ["README.md", "docs/papers.md"])
def test_the_count_of_all_claims_is_that_of_the_runs(name):
    assert tallies_in(ROOT / name) == [tally_of(run / "tables" / "claims.csv" for run in COUNTED)]


@pytest.fixture
def exported(tmp_path):
    """A run with a picture of a subject, as a figure and in its notebook."""
    folder = tmp_path / "exported"
    picture = nbformat.v4.new_output("display_data", {"image/png": "c3ViamVjdA=="})
    names = ["figures/figure1_perturbation.png", "figures/other_settings.png", "notes.txt"]
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("content")
    cells = [nbformat.v4.new_code_cell("show()", outputs=[picture])]
    nbformat.write(nbformat.v4.new_notebook(cells=cells), folder / "01_validation.ipynb")
    save_results(xr.Dataset({"score": ("instance", [1.0])}), folder / "results.nc")
    outputs = dict.fromkeys([*names, "01_validation.ipynb", "results.nc"], 0)
    stored = read_manifest(PUBLISHED / "slices" / "validation")
    write_manifest(stored | {"outputs": outputs}, folder)
    return folder


def test_publishing_leaves_pictures_out_and_replaces_only_its_own_files(exported, tmp_path):
    target = tmp_path / "target"
    target.mkdir()
    for name in ("outdated.csv", "mine.txt"):
        (target / name).write_text("content")
    write_manifest(read_manifest(exported) | {"outputs": {"outdated.csv": 7}}, target)
    script["copy_numbers"](exported, target)
    names = {file.name for file in files_in(target)}
    assert names == {NAME, "01_validation.ipynb", "results.nc", "other_settings.png", "mine.txt"}
    assert "image/png" not in (target / "01_validation.ipynb").read_text("utf-8")


def test_results_that_hold_voxels_are_not_published(exported, tmp_path):
    save_results(xr.Dataset({"mean": (("x", "y"), [[1.0]])}), exported / "results.nc")
    with pytest.raises(SystemExit, match="hold voxels"):
        script["copy_numbers"](exported, tmp_path / "target")
    assert not (tmp_path / "target").exists()


@pytest.mark.slow
@pytest.mark.timeout(1800)
def test_a_published_run_is_verified_given_the_data(real_data, monkeypatch):
    monkeypatch.setenv("REGEVAL_OASIS_2D", str(real_data / "oasis-2d"))
    assert main(["verify", str(PUBLISHED / "slices" / "validation")]) == 0
