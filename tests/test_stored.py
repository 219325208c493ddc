"""Files that earlier versions of each format wrote, in tests/stored, keep opening whole."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from helpers import group

import regeval
from regeval.io.results import save_results
from regeval.runner.verify import repeat_of

STORED = Path(__file__).parent / "stored"


def test_results_of_format_1():
    results = regeval.open_results(STORED / "1" / "named_methods")
    assert results.registration.values.tolist() == ["a", "é b"]
    assert results.mean_image.shape == (2, 6, 5) and results.ranked_by == "specificity"
    expected = regeval.generalised_overlap(group(4, (6, 5))[1]).value
    np.testing.assert_allclose(results.overlap, [expected, np.nan])


def test_a_manifest_of_format_1_can_be_run_again(tmp_path):
    run = repeat_of(STORED / "1" / "validation", {}, tmp_path)
    assert run.notebook.name == "validation"
    assert run.manifest["parameters"]["group_sizes"] == [10, 20]


def test_saving_keeps_longer_names_and_awkward_attributes(tmp_path):
    results = regeval.open_results(STORED / "1" / "named_methods")
    longer = xr.concat(
        [results, results.assign_coords(registration=["a much longer name", "c"])],
        "registration",
        "minimal",
    )
    save_results(
        longer.assign_attrs(nothing=None, flag=True, nested={"a": 1}), tmp_path / "results.nc"
    )
    stored = regeval.open_results(tmp_path)
    assert stored.registration.item(2) == "a much longer name"
    assert (stored.flag, stored.nested) == (1, '{"a": 1}')


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    xr.Dataset(attrs={"regeval_format": 99}).to_netcdf(tmp_path / "results.nc")
    with pytest.raises(regeval.InputError, match="upgrade"):
        regeval.open_results(tmp_path)
