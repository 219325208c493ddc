"""Runs are true to their inputs, and so are their repeats, joins and exports."""

import json
import re
from pathlib import Path

import nbformat
import pandas as pd
import pytest
from folders import contents, plant, write_notebook
from helpers import group, save_group

import regeval

SAVE = """
import xarray as xr
results = xr.Dataset({"mine": 1.0}, attrs={"regeval_format": 1})
results.to_netcdf("results.nc", engine="h5netcdf")
"""


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_changed_file_repeats_the_run_and_its_own_outputs_do_not(cli, tmp_path):
    body = "Path('seen.txt').write_text(Path(mask).read_text())"
    write_notebook("tiny.ipynb", 'mask = ""\nproject = ""', body)
    for text, status in (("old", "done"), ("old", "up to date"), ("new", "done")):
        Path("mask.txt").write_text(text)
        given = ("-p", "mask", "mask.txt", "-p", "project", tmp_path)
        assert cli("run", "tiny.ipynb", *given, "--out", "out")[1] == f"out/tiny: {status}\n"
        assert Path("out/tiny/seen.txt").read_text() == text


def test_verify_runs_the_notebook_that_made_the_run(cli):
    write_notebook("01_validation.ipynb", 'data = "mine"', SAVE)
    assert cli("run", "01_validation.ipynb", "--out", "out")[0] == 0
    assert cli("verify", "out") == (
        0,
        "out/validation: 0 of 1 values differ beyond 1e-06 + 0.0001 |stored|\n",
        "",
    )
    copy = Path("out/validation/01_validation.ipynb")
    copy.write_text(copy.read_text().replace("1.0}", "2.0}"))
    status, _, err = cli("verify", "out")
    assert status == 1
    assert "has been edited since" in err
    copy.unlink()
    assert "no bundled notebook is the same" in cli("verify", "out")[2]


def test_numbers_stay_numbers_and_text_stays_text_in_joined_tables(cli):
    rows = r"slope,note\n-1.5e-07,=A1\n-inf,-1+B2\n+3E+2,007\n"
    body = f"Path('tables').mkdir()\nPath('tables/fit.csv').write_text('{rows}')"
    write_notebook("tiny.ipynb", "shift = None", body)
    Path("grid.yaml").write_text("notebook: tiny.ipynb\ngrid: {shift: [-1e-3]}")
    assert cli("run", "--sweep", "grid.yaml", "--out", "out")[0] == 0
    joined = pd.read_csv("out/grid/tables/fit.csv")
    assert joined["shift"].tolist() == [-0.001] * 3
    assert joined.slope.tolist() == [-1.5e-7, float("-inf"), 300]
    assert joined.note.tolist() == ["'=A1", "'-1+B2", "007"]


LEAKY = """
import json, pickle
import pandas as pd, xarray as xr
from regeval.report.output import Output

print({mask: scans}, Path(mask).as_uri())
Path("log.txt").write_text(f"read:{mask}")
Path("log.json").write_text(json.dumps({mask: scans}))
Path("state.pkl").write_bytes(pickle.dumps(mask))
output = Output(".")
display(output.table("files", pd.DataFrame({mask: [scans]})))
values = {"size": ("scan", [1.0], {"source": scans}), "origin": ("scan", [scans])}
output.finish(xr.Dataset(values, {"scan": [mask]}, {"nested": {mask: 1}}), [])
"""


def test_an_exported_site_holds_no_local_folder(cli, tmp_path):
    home = tmp_path / "Jo's sécret_home & co"
    scans = tmp_path / "mnt" / "secret scans"
    save_group(scans, group(3)[0])
    study = f"methods:\n  a: {{images: '{scans}'}}\n"
    sweep = f"notebook: tiny.ipynb\ngrid: {{scans: ['{scans}']}}\n"
    plant(home, {"study.yaml": study, "mask.txt": "", "grid.yaml": sweep})
    write_notebook(home / "tiny.ipynb", 'study = ""\nmask = ""\nscans = ""', LEAKY)
    given = ("-p", "study", home / "study.yaml", "-p", "mask", home / "mask.txt")
    assert cli("run", "--sweep", home / "grid.yaml", *given, "--out", "out")[0] == 0
    status, _, err = cli("export", "out", "--out", "site")
    assert status == 0
    assert "state.pkl is left out" in err
    for name, content in contents(Path("site")).items():
        leak = re.search(f"cret|{tmp_path.name}".encode(), name.encode() + content)
        assert not leak, name
    (run,) = Path("site").glob("scans=*")
    assert json.loads((run / "log.json").read_text()) == {"<local>/mask.txt": "<local>"}
    assert regeval.open_results(run).scan.item() == "<local>/mask.txt"
    nbformat.validate(nbformat.read(run / "tiny.ipynb", 4))
    assert "-p scans PATTERN" in cli("verify", "site", *given)[2]
    status, _, err = cli("verify", "site", *given, "-p", "scans", scans)
    assert (status, err) == (0, "")
