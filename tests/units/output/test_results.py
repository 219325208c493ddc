"""What netCDF would truncate or refuse is kept."""

import xarray as xr

import regeval
from regeval.output.results import save_results


def test_saving_keeps_longer_names_and_awkward_attributes(tmp_path):
    save_results(xr.Dataset({"score": ("name", [1.0])}, {"name": ["a"]}), tmp_path / "results.nc")
    results = regeval.open_results(tmp_path)
    longer = xr.concat([results, results.assign_coords(name=["a much longer name"])], "name")
    longer = longer.assign_attrs(nothing=None, flag=True, nested={"a": 1})
    save_results(longer, tmp_path / "results.nc")
    stored = regeval.open_results(tmp_path)
    assert stored["name"].item(1) == "a much longer name"
    assert (stored.flag, stored.nested) == (1, '{"a": 1}')
