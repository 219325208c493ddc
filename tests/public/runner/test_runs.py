"""Runs, sweeps, resuming, export and verify, on a tiny notebook."""

import json
import os
import re
import signal
import subprocess
import sys
import time

import nbformat
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from folders import PATIENCE
from helpers import group, save_group

import regeval

PARAMETERS = (
    'size = 2\ngain = 1.0\nflag = True\nnote = ""\nimages = ""\nradii = [1.5]\noutput_dir = "."'
)
BODY = """
import sys, types, warnings
import numpy as np, pandas as pd, xarray as xr
import regeval
from regeval.report.output import Output

if size == 7:
    warnings.warn("an odd size", regeval.InputWarning)
if size == 13:
    raise ArithmeticError("unlucky")
total = float(regeval.open_stack(images).sum()) if images else 0.0
print("reading", images)
curve = gain * np.arange(size) + total
results = xr.Dataset({"curve": ("step", curve)}, {}, {"python": sys.prefix})
output = Output(output_dir)
output.table("echo", pd.DataFrame({"note": [note], "flag": [repr(flag)], "radii": [repr(radii)]}))
verdict = "yes" if size > 2 else "no"
claim = types.SimpleNamespace(claim="It is long", paper="3", ours=str(size), verdict=verdict)
output.finish(results, [claim])
"""


@pytest.fixture
def notebook(tmp_path):
    cells = [
        nbformat.v4.new_markdown_cell("# Tiny\n\n$$x^2$$"),
        *map(nbformat.v4.new_code_cell, (PARAMETERS, BODY)),
    ]
    cells[1].metadata["tags"] = ["parameters"]
    nbformat.write(nbformat.v4.new_notebook(cells=cells), tmp_path / "tiny.ipynb")
    return tmp_path / "tiny.ipynb"


def sweep_file(notebook, grid):
    path = notebook.with_name("grid.yaml")
    path.write_text(f"version: 1\nnotebook: tiny.ipynb\ngrid: {grid}\n")
    return path


def test_parameters_arrive_typed_on_this_python(cli, notebook, tmp_path, monkeypatch):
    spec = tmp_path / "jupyter/kernels/python3/kernel.json"
    spec.parent.mkdir(parents=True)
    spec.write_text(
        json.dumps({"argv": ["false"], "display_name": "Another", "language": "python"})
    )
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path / "jupyter"))
    note, out = 'é "quoted" \\n {x}\'); import os #', tmp_path / "out {1} [é]"
    assert (
        cli(
            "run",
            notebook,
            "-p",
            "flag",
            "false",
            "-p",
            "note",
            note,
            "-p",
            "radii",
            "1,2.5",
            "--out",
            out,
        )[0]
        == 0
    )
    assert pd.read_csv(out / "tiny/tables/echo.csv", dtype=str).iloc[0].tolist() == [
        note,
        "False",
        "[1.0, 2.5]",
    ]
    assert regeval.open_results(out / "tiny").python == sys.prefix


@pytest.mark.parametrize(
    "words, message",
    [
        (["validaton"], "Did you mean 'validation'"),
        (["validation", "-p", "n_sample", "5"], "Did you mean 'n_samples'"),
        (["validation", "-p", "n_samples", "many"], "whole number"),
        (["validation", "-p", "registered", "maybe"], "true or false"),
        (["validation", "--profile", "papr"], "Did you mean 'paper'"),
        (["validation", "--images", "none/*.nii"], "no file matches"),
    ],
)
def test_bad_requests_are_refused_before_anything_runs(cli, tmp_path, words, message):
    status, _, err = cli("run", *words, "--out", tmp_path / "out")
    assert status == 2 and message in err and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "grid, message",
    [
        ("{sise: [1]}", "Did you mean 'size'"),
        ("{size: [1, 2.5]}", "whole number"),
        ("{size: 3}", "list"),
        ("{size: [1], size: [2]}", "twice"),
        ("{gain: [1, 1.0]}", "twice"),
    ],
)
def test_bad_sweeps_are_refused_before_anything_runs(cli, notebook, tmp_path, grid, message):
    status, _, err = cli("run", "--sweep", sweep_file(notebook, grid), "--out", tmp_path / "out")
    assert status == 2 and message in err and "grid.yaml" in err and not (tmp_path / "out").exists()


def test_a_sweep_joins_its_results_and_goes_on_past_a_failure(cli, notebook, tmp_path):
    status, _, err = cli(
        "run", "--sweep", sweep_file(notebook, "{size: [3, 13, 2], gain: [2]}"), "--out", tmp_path
    )
    assert status == 1 and "ArithmeticError: unlucky (cell 3)" in err
    joined = regeval.open_results(tmp_path / "grid").sel(gain=2)
    np.testing.assert_array_equal(joined.curve, [[0, 2, 4], [np.nan] * 3, [0, 2, np.nan]])
    assert joined.claim_holds.values.ravel().tolist() == ["yes", "", "no"]
    assert pd.read_csv(tmp_path / "grid/tables/runs.csv").status.tolist() == [
        "done",
        "failed",
        "done",
    ]
    assert pd.read_csv(tmp_path / "grid/tables/claims.csv")["size"].tolist() == [3, 2]


def test_only_what_changed_is_run_again_and_nothing_is_lost(cli, notebook, tmp_path):
    images, _ = group(3)
    save_group(tmp_path / "images", images)

    def status(*more):
        return (
            cli("run", notebook, "--images", tmp_path / "images", "--out", tmp_path / "out", *more)[
                1
            ]
            .split(": ")[-1]
            .strip()
        )

    assert (
        "warning: an odd size"
        in cli("run", notebook, "-p", "size", 7, "--out", tmp_path / "out")[2]
    )
    assert [status(), status()] == ["done", "up to date"]
    (tmp_path / "out/tiny/tables/mine.txt").write_text("mine")
    save_group(tmp_path / "images", images + 1)
    assert status() == "done"
    notebook.write_text(notebook.read_text().replace("reading", "opening"))
    assert status() == "done"
    assert status("-p", "size", "13") == "" and status() == "up to date"
    assert (tmp_path / "out/tiny/tables/mine.txt").read_text() == "mine"
    (tmp_path / "other/tiny").mkdir(parents=True)
    (tmp_path / "other/tiny/thesis.txt").touch()
    assert cli("run", notebook, "--out", tmp_path / "other")[0] == 2


def sweep_process(sweep, out, **options):
    command = [sys.executable, "-m", "regeval", "run", "--sweep", sweep, "--out", out]
    return subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, **options
    )


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs signals and resource limits")
def test_a_killed_starved_or_doubled_sweep_ends_as_an_undisturbed_one(notebook, tmp_path):
    import resource

    sweep = sweep_file(notebook, "{size: [2], gain: [1, 2]}")
    start = time.monotonic()
    assert sweep_process(sweep, tmp_path / "calm").communicate(timeout=PATIENCE)[1] == ""
    duration, out = time.monotonic() - start, tmp_path / "rough"
    # A limit on file size fails writes as a full disk does.
    starved = sweep_process(
        sweep, out, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (6000, 6000))
    )
    assert "File too large" in starved.communicate(timeout=PATIENCE)[1] and starved.returncode == 1
    for moment in np.random.default_rng(0).uniform(0.3, 0.95, 4) * duration:
        victim = sweep_process(sweep, out)
        time.sleep(moment)
        victim.send_signal(signal.SIGKILL)
        victim.wait(PATIENCE)
        victim.stderr.close()
        for folder in out.glob("grid/runs/gain*[0-9a-f]"):
            assert folder.suffix == ".failed" or regeval.open_results(folder).curve.size
    twins = [sweep_process(sweep, out) for _ in range(2)]
    assert [(twin.communicate(timeout=PATIENCE), twin.returncode)[1] for twin in twins] == [0, 0]
    xr.testing.assert_identical(
        *(regeval.open_results(folder / "grid") for folder in (tmp_path / "calm", out))
    )
    assert not list(out.rglob(".regeval-*")) and not list(out.rglob("*.failed"))


def test_export_leaves_out_local_paths_and_verify_finds_a_changed_number(cli, notebook, tmp_path):
    images, site = tmp_path / "Jo's privé data" / "t1", tmp_path / "site"
    save_group(images, group(3)[0])
    assert cli("run", notebook, "--images", images / "*.nii.gz", "--out", tmp_path / "out")[0] == 0
    assert cli("export", tmp_path / "out", "--out", site, "--title", "A <title>")[0] == 0
    for file in filter(lambda path: path.is_file(), site.rglob("*")):
        assert not re.search(
            f"Jo.{{1,6}}s priv|{re.escape(tmp_path.name)}|{re.escape(sys.prefix)}".encode(),
            file.read_bytes(),
        ), file
    index = (site / "index.html").read_text(encoding="utf-8")
    assert "A &lt;title&gt;" in index and "It is long" in index
    assert all((site / link).exists() for link in re.findall(r'(?:href|src)="(tiny/[^"]+)"', index))
    assert "<msup>" in (site / "tiny/notebook.html").read_text(encoding="utf-8")
    assert cli("export", tmp_path / "out", "--out", images)[0] == 2

    status, _, err = cli("verify", site)
    assert status == 2 and "-p images" in err
    status, out, _ = cli("verify", site, "-p", "images", images)
    assert status == 0 and " 0 of " in out
    save_group(images, group(3)[0] + 1)
    status, out, err = cli("verify", tmp_path / "out/tiny/manifest.json")
    assert (
        status == 1
        and "curve[step=1]: was" in out
        and "input files of images are not the same" in err
    )
