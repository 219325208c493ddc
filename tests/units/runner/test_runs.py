"""Runs under changed code, and runs that overlap."""

import itertools
import os
import threading
from pathlib import Path

import nbformat
import pytest
from folders import PATIENCE
from papermill import iorw
from public.runner.test_runs import BODY, PARAMETERS, sweep_file

from regeval.runner.runs import RunOutcome


@pytest.fixture
def notebook(tmp_path):
    cells = [
        nbformat.v4.new_markdown_cell("# Tiny\n\n$$x^2$$"),
        *map(nbformat.v4.new_code_cell, (PARAMETERS, BODY)),
    ]
    cells[1].metadata["tags"] = ["parameters"]
    nbformat.write(nbformat.v4.new_notebook(cells=cells), tmp_path / "tiny.ipynb")
    return tmp_path / "tiny.ipynb"


def test_a_change_of_regevals_code_runs_it_again(cli, notebook, tmp_path, monkeypatch):
    def status():
        return cli("run", notebook, "--out", tmp_path / "out")[1].split(": ")[-1].strip()

    assert [status(), status()] == ["done", "up to date"]
    monkeypatch.setattr("regeval.runner.manifest.code_digest", lambda: "another")
    assert status() == "done"


def test_overlapping_runs_never_take_the_process_to_an_earlier_folder(
    cli, notebook, tmp_path, monkeypatch
):
    """The run that starts first ends first, and the other then saves its notebook."""
    turns = itertools.count()
    first_began, second_began, first_ended = (threading.Event() for _ in range(3))
    visited = []

    def perform(*_):
        is_first = next(turns) == 0
        assert is_first or first_began.wait(PATIENCE)
        with iorw.local_file_io_cwd():
            (first_began if is_first else second_began).set()
            assert (second_began if is_first else first_ended).wait(PATIENCE)
            iorw.papermill_io.write("{}", str(tmp_path / "saved.ipynb"))
        first_ended.set()
        return RunOutcome("failed", "a mock")

    monkeypatch.setattr("regeval.runner.runs.perform", perform)
    monkeypatch.setattr(os, "chdir", visited.append)
    with iorw.local_file_io_cwd("an earlier folder"):
        cli(
            "run", "--sweep", sweep_file(notebook, "{size: [1, 2]}"), "--jobs", 2, "--out", tmp_path
        )
    assert set(visited) == {str(Path.cwd())}
