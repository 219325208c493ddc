"""The folder that the `--out` of `compare`, `score` or `metrics` fills."""

from collections.abc import Iterable
from pathlib import Path

from regeval.errors import InputError
from regeval.io.output_folder import Kind, Listing
from regeval.io.pages import SIGNATURE
from regeval.io.results import load_results

COMPARISON_TABLES = ("comparison", "differences", "subjects")
# Each table of `metrics`, and a variable of results.nc that is there only with that table.
METRICS_TABLES = {"labels": "volume_dice", "fields": "fold_count", "landmarks": "landmark_error"}


def table_files(names: Iterable[str]) -> list[str]:
    return [f"tables/{name}.{ending}" for name in names for ending in ("csv", "tex")]


def comparison_files(*, is_of_pairs: bool, has_regions: bool) -> list[str]:
    tables = ["comparison", "differences", "quality"]
    tables += [] if is_of_pairs else ["subjects"]
    tables += ["regions"] if has_regions else []
    return ["results.nc", "report.html", *table_files(tables)]


def _unrecorded(folder: Path) -> Listing:
    """The results.nc serves as the record: its variables say which files were written with it."""
    if (folder / "manifest.json").exists() and (folder / "tables" / "claims.csv").exists():
        return {}  # a notebook's run
    try:
        results = load_results(folder)
    except InputError:
        return {}
    if "ranked_by" in results.attrs and "difference" in results:
        tables = [*COMPARISON_TABLES, *(["regions"] if "region" in results.dims else [])]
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


RESULTS = Kind("result", _unrecorded, seal="results.nc")
