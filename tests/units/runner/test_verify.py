"""Planning the repeat of a run."""

import shutil
from pathlib import Path

import pytest
from folders import plant, write_notebook

from regeval.runner.manifest import write_manifest
from regeval.runner.notebooks import find_notebook
from regeval.runner.runs import Run
from regeval.runner.verify import changes, repeat_of

PATH = "../../data/a.txt"


@pytest.mark.parametrize("value", [PATH, [PATH], {"fixed": PATH}, {"fixed": [PATH]}, {PATH: 1}])
def test_a_repeat_finds_the_inputs_that_lie_outside_the_runs_folder(tmp_path, monkeypatch, value):
    monkeypatch.chdir(tmp_path)
    plant(tmp_path, {"data/a.txt": "an input"})
    notebook = find_notebook(str(write_notebook("tiny.ipynb", f"x = {value!r}")))
    run = Run(notebook, {"x": value}, Path("out/tiny"))
    stored = run.manifest()
    write_manifest(stored, run.folder)
    shutil.copy(notebook.path, run.folder)
    assert list(stored["inputs"]["x"]) == ["a.txt"]

    repeat = repeat_of(run.folder, {}, tmp_path / "far" / "away")
    assert list(changes(stored, repeat.manifest())) == []
