"""The folders that the runner writes, and how to tell its files in those of regeval 0.1."""

import json
from pathlib import Path

from regeval.errors import InputError
from regeval.io.output_folder import PRIVATE, Kind, Listing
from regeval.io.results import load_results
from regeval.runner.manifest import NAME, manifest_if_valid

SITE_MARKER = ".regeval-site"


def _files_of_run(folder: Path) -> Listing:
    """The manifest gives each output's size."""
    manifest = manifest_if_valid(folder)
    site_records = (folder.parent / SITE_MARKER, folder.parent / PRIVATE / f"{SITE.name}.json")
    is_exported = (folder / "notebook.html").exists() and any(map(Path.exists, site_records))
    if not manifest or is_exported:
        return {}
    sizes = manifest["outputs"]
    present = [name for name in sizes if (folder / name).is_file()]
    return {NAME: True} | {name: (folder / name).stat().st_size == sizes[name] for name in present}


def _files_of_failed_run(folder: Path) -> Listing:
    """Only the notebook can be told, by the hidden folder that papermill wrote it in."""
    listing = {}
    for file in folder.glob("*.ipynb"):
        try:
            written_to = json.loads(file.read_bytes())["metadata"]["papermill"]["output_path"]
        except (OSError, ValueError, KeyError, TypeError):
            continue
        if ".partial-" in str(written_to) and Path(written_to).name == file.name:
            listing[file.name] = True
    return listing


def _files_of_sweep(folder: Path) -> Listing:
    """The table of runs names their folders, whose tables are those that were joined."""
    table = folder / "tables" / "runs.csv"
    header, *rows = table.read_text("utf-8", "replace").split("\n") if table.is_file() else [""]
    if not header.endswith(",status,error,folder") or not (folder / "runs").is_dir():
        return {}
    listing = {"tables/runs.csv": True}
    for run in (folder / "runs").iterdir():
        for name in manifest_if_valid(run).get("outputs", ()):
            if name.startswith("tables/") and name.endswith(".csv"):
                listing[name] = True
            elif name == "results.nc" and any(run.name in row for row in rows):
                listing[name] = _holds_results(folder)
    return listing


def _holds_results(folder: Path) -> bool:
    try:
        load_results(folder)
    except InputError:
        return False
    return True


def _files_of_site(folder: Path) -> Listing:
    """The marker names the exported runs, and their manifests the files."""
    marker = folder / SITE_MARKER
    entries = marker.read_text("utf-8", "replace").splitlines() if marker.is_file() else []
    if "index.html" not in entries:
        return {}
    listing = {SITE_MARKER: True, "index.html": True}
    for run in folder.iterdir():
        manifest = manifest_if_valid(run) if run.name in entries else {}
        # A run that was made here in its place has no page, or has a record of its own.
        is_exported = (run / "notebook.html").is_file() and not (run / PRIVATE).exists()
        if manifest and is_exported:
            names = (NAME, "notebook.html", *manifest["outputs"])
            listing |= {f"{run.name}/{name}": True for name in names}
    return listing


RUN = Kind("run", _files_of_run, seal=NAME, is_whole=True)
FAILED_RUN = Kind("failure", _files_of_failed_run, is_whole=True)
SWEEP = Kind("sweep", _files_of_sweep, seal="tables/runs.csv")
SITE = Kind("export", _files_of_site, seal="index.html")
