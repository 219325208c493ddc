"""`results.nc`: a Dataset of results as netCDF, with a format version."""

import json
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

from regeval import __version__
from regeval.core.stacks import FILE_COORDS
from regeval.errors import InputError
from regeval.io.atomic import atomic
from regeval.io.paths import PathLike
from regeval.io.text import reading

FORMAT_VERSION = 1


def _storable(attrs: dict[Any, Any]) -> dict[Any, Any]:
    """netCDF has no None, bool or dict, and no integer beyond 64 bits."""

    def convert(value: Any) -> Any:
        if isinstance(value, bool | np.bool_):
            return int(value)
        too_large = isinstance(value, int) and abs(value) >= 2**63
        return json.dumps(value) if isinstance(value, dict) or too_large else value

    return {key: convert(value) for key, value in attrs.items() if value is not None}


def save_results(results: xr.Dataset, path: PathLike) -> None:
    # A string encoding left over from an earlier file would cut longer names short.
    stored = results.drop_encoding().drop_vars(FILE_COORDS, errors="ignore")
    stored.attrs = _storable(results.attrs)
    stored.attrs |= {"regeval_format": FORMAT_VERSION, "regeval_version": __version__}
    stored = stored.compute()
    # Built in memory, since HDF5 can crash when the disk fills; and without a cluster's locks.
    with dask.config.set(scheduler="synchronous"), atomic(Path(path)) as partial:
        partial.write_bytes(stored.to_netcdf(engine="h5netcdf"))


def load_results(path: PathLike) -> xr.Dataset:
    file = Path(path, "results.nc") if Path(path).is_dir() else Path(path)
    with reading(file):
        file.stat()
        results = xr.load_dataset(file, engine="h5netcdf")
    version = results.attrs.get("regeval_format")
    if not isinstance(version, int | np.integer):
        raise InputError(f"{file}: not a regeval results file")
    if version > FORMAT_VERSION:
        raise InputError(f"{file}: its format, {version}, is newer than this regeval; upgrade")
    return results
