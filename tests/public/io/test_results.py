import pytest
import xarray as xr

import regeval


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    xr.Dataset(attrs={"regeval_format": 99}).to_netcdf(tmp_path / "results.nc")
    with pytest.raises(regeval.InputError, match="upgrade"):
        regeval.open_results(tmp_path)
