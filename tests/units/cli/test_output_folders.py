"""Every command that takes --out loses nothing that it did not write."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from folders import DISTURBANCES, contents, disturbed, plant, write_notebook
from helpers import phantom, pulled, save_group, smooth_field

# Two calls of each command, of which the second writes less; and where its files go.
CALLS = {
    "register": (
        "register t1 --labels seg --method affine",
        "register t1 --method affine --reference sub-02 --overwrite",
        ".",
    ),
    "compare": (
        "compare old=t1 --regions seg/sub-01.nii.gz --n-samples 200",
        "compare new=t1 --n-samples 200",
        ".",
    ),
    "metrics": (
        "metrics seg --reference seg/sub-01.nii.gz --fields still --convention voxel",
        "metrics seg --reference seg/sub-02.nii.gz",
        ".",
    ),
    "run": ("run tiny.ipynb", "run tiny.ipynb -p size 2", "tiny"),
    "sweep": ("run --sweep one/grid.yaml", "run --sweep two/grid.yaml", "grid"),
    "export": ("export runs-1", "export runs-2", "."),
}
GONE = {
    "register": "labels/sub-01.nii.gz",
    "compare": "tables/regions.csv",
    "metrics": "tables/fields.tex",
    "run": "tables/fit1.csv",
    "sweep": "tables/fit1.csv",
    "export": "tiny/tables/fit1.csv",
}
LOOK_ALIKES = [
    "notes.txt",
    ".lock",
    ".steps/mine.npz",
    "images/mine.nii.gz",
    "labels/drawn.nii.gz",
    "tables/mine.csv",
    "tables/landmarks.csv",
    "tiny/tables/mine.csv",
    "tiny.failed/notes.txt",
    ".tiny.partial-0123abcd/notes.txt",
    "kept-1/results.nc",
    "CNAME",
]

pytestmark = pytest.mark.usefixtures("blank_figures")


def without_a_kernel(notebook, parameters, folder, *_):
    shutil.copy(notebook.path, folder)
    plant(folder, {f"tables/fit{parameters['size']}.csv": "slope\n0.5\n"})
    return []


@pytest.fixture
def call(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # What is under test is the writing, so the slow parts are cut short.
    monkeypatch.setattr("regeval.runner.runs.execute", without_a_kernel)
    monkeypatch.setattr("regeval.api.results.comparison_page", lambda result, **_: "a page")
    monkeypatch.setattr("regeval.comparison.reporting.box_plots.paper_figures", lambda _: {})
    image, _ = phantom((20, 22))
    images = np.array([pulled(image, smooth_field(image.shape, 1, 5, seed)) for seed in range(3)])
    save_group(Path("t1"), images, np.eye(4))
    save_group(Path("seg"), np.digitize(images, [50, 100]).astype("u1"), np.eye(4))
    save_group(Path("still"), np.zeros((3, 20, 22, 1, 2), "f4"), np.eye(4))
    write_notebook("tiny.ipynb")
    for size, folder in enumerate(("one", "two"), 1):
        plant(Path(folder), {"grid.yaml": f"notebook: tiny.ipynb\ngrid: {{size: [{size}]}}"})
        assert cli("run", "tiny.ipynb", "-p", "size", size, "--out", f"runs-{size}")[0] == 0
    return lambda line, out="out": cli(*line.split(), "--out", out)


@pytest.mark.parametrize("command", CALLS)
def test_whatever_lies_there_and_wherever_it_stops_the_users_files_stay(call, command):
    first, second, place = CALLS[command]
    rng = np.random.default_rng(list(CALLS).index(command))
    assert call(first, "start")[0] == 0
    assert Path("start", place, GONE[command]).exists()
    written = contents(Path("start"))
    for folder in ("start", f"start/{place}"):
        plant(Path(folder), dict.fromkeys(LOOK_ALIKES, "mine"))
    mine = contents(Path("start")).items() - written.items()

    shutil.copytree("start", "calm")
    with disturbed() as changes:
        assert call(second, "calm")[0] == 0
    assert mine <= contents(Path("calm")).items()
    assert not Path("calm", place, GONE[command]).exists()

    for trial, moment in enumerate(rng.permutation(len(changes))[:6]):
        out = Path(shutil.copytree("start", f"out-{trial}"))
        with disturbed(DISTURBANCES[trial % 3], moment):
            call(second, out)
        assert mine <= contents(out).items()
        assert call(second, out)[0] == 0
        assert mine <= contents(out).items()
        assert contents(out).keys() == contents(Path("calm")).keys()


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("register", "labels/sub-02.nii.gz"),
        ("register", "registration.json"),
        ("compare", "report.html"),
        ("compare", "results.nc"),
        ("metrics", "tables/labels.csv"),
        ("run", "tiny/manifest.json"),
        ("sweep", "grid/tables/runs.csv"),
        ("sweep", "grid/results.nc"),
        ("export", "index.html"),
        ("export", ".regeval-site"),
    ],
)
def test_another_tools_file_of_one_of_our_names_is_refused_at_once(call, command, name):
    plant(Path("out"), {name: '{"format": 1, "dataset": "mine"}'})
    before = sorted(Path("out").rglob("*"))
    status, out, err = call(CALLS[command][0] + " --overwrite" * (command == "register"))
    assert (status, out) == (2, "")
    assert "another --out" in err
    assert sorted(Path("out").rglob("*")) == before


def test_a_users_table_that_a_later_run_would_write_stays(call):
    assert call("run tiny.ipynb")[0] == 0
    plant(Path("out/tiny"), {"tables/fit2.csv": "mine"})
    before = contents(Path("out/tiny"))
    status, _, err = call("run tiny.ipynb -p size 2")
    assert status == 2
    assert "tables/fit2.csv" in err
    assert contents(Path("out/tiny")) == before
    assert Path("out/tiny.failed/tables/fit2.csv").read_text() == "slope\n0.5\n"


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("register t1 --method affine", "register out/images --method affine --overwrite"),
        ("run tiny.ipynb", "run out/tiny/tiny.ipynb -p size 2"),
        ("export runs-1", "export out/tiny runs-2"),
        ("export runs-1", "export out runs-2"),
    ],
)
def test_an_earlier_result_that_is_now_an_input_stays(call, first, second):
    assert call(first)[0] == 0
    before = contents(Path("out"))
    status, _, err = call(second)
    assert status == 2
    assert "is an input" in err
    assert contents(Path("out")) == before


def test_export_keeps_runs_inside_the_site_and_passes_over_its_own_copies(call):
    assert call("export runs-1", "all/site")[0] == 0
    assert call("run tiny.ipynb -p size 3", "all/site")[0] == 2
    assert call("run tiny.ipynb -p size 3", "all/site/runs")[0] == 0
    before = contents(Path("all/site/runs"))
    assert call("export all", "all/site")[0] == 0
    assert contents(Path("all/site/runs")) == before
    assert [path.name for path in Path("all/site").glob("tiny*/tables/*")] == ["fit3.csv"]


def test_a_corrected_label_map_is_left_and_a_damaged_one_is_made_again(call):
    line = CALLS["register"][0]
    assert call(line)[0] == 0
    file = Path("out/labels/sub-01.nii.gz")
    made = file.read_bytes()
    shutil.copy("seg/sub-02.nii.gz", file)
    assert "is up to date" in call(line)[2]
    assert file.read_bytes() == Path("seg/sub-02.nii.gz").read_bytes()
    file.write_bytes(made[:50])
    assert call(line)[0] == 0
    assert file.read_bytes() == made
