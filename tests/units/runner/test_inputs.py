"""Which parameters name files, and which texts name folders."""

import os
from pathlib import Path

import pytest
from folders import plant, write_notebook

from regeval.runner.inputs import located
from regeval.runner.notebooks import find_notebook, parameters_for
from regeval.runner.runs import Run
from regeval.runner.scrubbing import Scrubber


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def planned(parameters, **given):
    notebook = find_notebook(str(write_notebook("tiny.ipynb", parameters)))
    chosen = parameters_for(notebook, "quick", located(notebook, given))
    return Run(notebook, chosen, Path("out/tiny"))


@pytest.mark.parametrize(
    ("cell", "given"),
    [
        ('x = ""', "HERE/data/deep/a.txt"),
        ('x = ""', "HERE/data"),
        ('x = ""', "HERE/data/*/*.txt"),
        ('x = ""', "data/deep/a.txt"),
        ("x = None", "data/**/*.txt"),
        ('x = "other.txt"', "./data/deep/a.txt"),
        ("x = []", "HERE/b.txt, data/deep/a.txt"),
        ('x = "HERE/data/deep/a.txt"', None),
        ('x = "../../data/deep/a.txt"', None),
        ('x = "~/data"', None),
        ('x = {"fixed": ["HERE/data/deep/a.txt"]}', None),
        ('images = "HERE/data"', None),
    ],
)
def test_any_parameter_that_names_files_is_fingerprinted(tmp_path, monkeypatch, cell, given):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr("regeval.io.checksums.CLOCK_TICK", 0)
    plant(tmp_path, {"data/deep/a.txt": "old", "b.txt": "same"})
    values = {} if given is None else {"x": given.replace("HERE", str(tmp_path))}
    run = planned(cell.replace("HERE", str(tmp_path)), **values)
    before = run.manifest()["fingerprint"]
    assert run.manifest()["fingerprint"] == before
    stat = Path("data/deep/a.txt").stat()
    Path("data/deep/a.txt").write_text("new")
    os.utime("data/deep/a.txt", ns=(stat.st_atime_ns, stat.st_mtime_ns))
    assert run.manifest()["fingerprint"] != before


@pytest.mark.parametrize(
    ("default", "text"),
    [
        *(("", text) for text in ("fluid", "/", "*", ".", "a/b", "x" * 5000, "~nobody/x", "\0")),
        ("fit.csv", "table.csv"),
    ],
)
def test_text_that_is_not_meant_as_a_path_stays_text(tmp_path, default, text):
    plant(tmp_path, {"fluid/a": "", "table.csv": "mine"})
    run = planned(f"x = {default!r}", x=text)
    assert run.parameters == {"x": text}
    assert run.inputs() == {}


@pytest.mark.parametrize(
    "text",
    [
        "https://example.org/a/b/",
        '<img src="data:image/jpeg;base64,/9j/4AAQ/tmp/x">',
        "<td>1/2/3</td><br/>",
        "share = part / whole / 2",
    ],
)
def test_what_is_not_a_folder_is_not_scrubbed(tmp_path, text):
    assert Scrubber(tmp_path, {"parameters": {}, "inputs": {}}).text(text) == text
