"""`results.nc`, which has a format version, and the folder that `--out` fills round it."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

from regeval import __version__
from regeval.errors import InputError
from regeval.io.text import reading
from regeval.output.files import atomic
from regeval.output.folder import FolderKind, WrittenFiles
from regeval.output.text import SIGNATURE
from regeval.stack.inputs import PathLike
from regeval.stack.stacks import FILE_COORDS

FORMAT_VERSION = 1

# Each table of `metrics`, and a variable of results.nc that is there only with that table.
METRICS_TABLES = {"labels": "volume_dice", "fields": "fold_count", "landmarks": "landmark_error"}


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


def results_if_valid(path: PathLike) -> xr.Dataset:
    """An empty Dataset stands for results that are missing or cannot be read."""
    try:
        return load_results(path)
    except InputError:
        return xr.Dataset()


def table_files(names: Iterable[str]) -> list[str]:
    return [f"tables/{name}.{ending}" for name in names for ending in ("csv", "tex")]


def comparison_files(*, is_of_pairs: bool, has_regions: bool) -> list[str]:
    tables = ["comparison", "differences", "quality"]
    tables += [] if is_of_pairs else ["subjects"]
    tables += ["regions"] if has_regions else []
    return ["results.nc", "report.html", *table_files(tables)]


def _unrecorded(folder: Path) -> WrittenFiles:
    """The results.nc serves as the record: its variables say which files were written with it."""
    if (folder / "manifest.json").exists() and (folder / "tables" / "claims.csv").exists():
        return {}  # a notebook's run
    results = results_if_valid(folder)
    if "ranked_by" in results.attrs and "difference" in results:
        tables = ["comparison", "differences", "subjects"]
        tables += ["regions"] if "region" in results.dims else []
    else:
        tables = [name for name, variable in METRICS_TABLES.items() if variable in results]
    # A results.nc that was copied here alone vouches for nothing.
    if not tables or not any((folder / name).exists() for name in table_files(tables[:1])):
        return {}
    names = ["results.nc", *table_files(tables)]
    page = folder / "report.html"
    if "comparison" in tables and page.is_file() and SIGNATURE in page.read_bytes():
        names.append(page.name)
    return dict.fromkeys(names, True)


RESULTS = FolderKind("result", _unrecorded, seal="results.nc")
