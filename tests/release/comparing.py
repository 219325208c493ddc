"""Holding what comes out today against what a release stored."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import regeval

RELATIVE, ABSOLUTE = 1e-4, 1e-5
# Sentences may be reworded. The numbers, the names and the decisions may not change.
PROSE = ("verdict", "advice", "warnings", "reason")


def commands_in(stored, cli, tmp_path, monkeypatch):
    """Moves into a copy of the stored study. Returns what runs a line, and gives both outputs."""
    monkeypatch.chdir(shutil.copytree(stored / "study", tmp_path / "study"))

    def run(line, status=0):
        found, out, err = cli(*line.split())
        assert found == status, err
        return out, err

    return run


def leaves(tree, path=()):
    if isinstance(tree, list):  # pairs are listed by their score, so they go by name
        are_pairs = path[-1] == "quality" and "pair" in tree[0]
        tree = {row["pair"]: row for row in tree} if are_pairs else dict(enumerate(tree))
    if not isinstance(tree, dict):
        return {path: tree}
    branches = [leaves(branch, (*path, key)) for key, branch in tree.items() if key not in PROSE]
    return {key: leaf for branch in branches for key, leaf in branch.items()}


def assert_same_json(file, printed, is_corrected=lambda *key: False):
    before = leaves(json.loads(file.read_text(encoding="utf-8")))
    now = leaves(json.loads(printed))
    assert before.keys() <= now.keys()
    for key, value in before.items():
        if not is_corrected(*key):
            is_float = isinstance(value, float)
            assert now[key] == (pytest.approx(value, RELATIVE, ABSOLUTE) if is_float else value), (
                key
            )


def assert_same_variables(before, now):
    """Those that `now` has added do not count."""
    assert before.data_vars
    # The claims' wording only repeats numbers, rounded.
    for name, old in before.drop_vars("claim_ours", errors="ignore").variables.items():
        new = now[name]
        assert (new.dims, new.shape) == (old.dims, old.shape), name
        if old.dtype.kind in "iuf":
            np.testing.assert_allclose(new, old, RELATIVE, ABSOLUTE, err_msg=name)
        else:
            np.testing.assert_array_equal(new, old, err_msg=name)


def assert_opens_whole(folder, tmp_path):
    """The comparison in `folder` gives its stored table of cases, and a page."""
    result = regeval.open_results(folder)
    in_the_file = xr.load_dataset(folder / "results.nc", engine="h5netcdf")
    in_the_file.attrs.pop("regeval_inputs", None)  # a result carries these out of sight
    assert result.identical(in_the_file)

    stored = pd.read_csv(folder / "tables/quality.csv", keep_default_na=False)
    first = stored[stored.registration == stored.registration[0]]
    table = regeval.quality_control(result, first.registration[0])
    pd.testing.assert_frame_equal(table, first.drop(columns="registration"), check_dtype=False)

    page = regeval.save_page(result, tmp_path / "page.html").read_text(encoding="utf-8")
    assert all(case in page for case in table.iloc[:, 0])
    assert 'class="verdict"' in result._repr_html_()
