"""Run the papers' notebooks at the papers' sizes, and publish their numbers in `paper/`.

    python papermill_runs/publish.py MICCAI_FOLDER

The folder holds the MICCAI 2012 brains, as `*_SS.nii.gz` with labels `*_glm.nii.gz`. The slices are
the data set `oasis-2d`. The whole runs stay in `executed/paper/`, from where a second call resumes.
Pictures of the subjects may not be shared, so only what is named here is published.
The runs keep to the instructions of the processor that made the published ones, if this one has
them. So the numbers come out the same, and older processors can verify them too.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import nbformat

from regeval.output.files import make_folder
from regeval.output.results import load_results
from regeval.runner.manifest import (
    NAME,
    imitating,
    manifest_if_valid,
    read_manifest,
    write_manifest,
)
from regeval.stack.stacks import SPATIAL_DIMS

HERE = Path(__file__).parent
EXECUTED = HERE / "executed" / "paper"
PUBLISHED = HERE / "paper"

ON_SLICES = ["validation", "sensitivity", "algorithm_comparison", "mdl_missing_data"]
PLOTS_OF_NUMBERS = {
    "validation": ["against_displacement", "figure2_specificity_against_overlap", "other_settings"],
    "sensitivity": ["responses", "sensitivity", "controls"],
    "algorithm_comparison": ["agreement", "voronoi", "by_modes"],
    "mdl_missing_data": ["hidden_fraction"],
    "metric_study": ["figure2_explained_variance", "by_error_size"],
}
LARGE_TABLES = ["regions"]


def regeval(*words: object) -> None:
    status = subprocess.run([sys.executable, "-m", "regeval", *map(str, words)]).returncode
    if status:
        raise SystemExit(status)


def is_published(name: str, notebook: str) -> bool:
    path = Path(name)
    if path.parts[0] == "figures":
        return path.stem in PLOTS_OF_NUMBERS[notebook]
    if path.parts[0] == "tables":
        return path.stem not in LARGE_TABLES
    return name == "results.nc" or path.suffix == ".ipynb"


def clear_outputs(file: Path) -> None:
    """The code stays, for `verify` to run once the bundled notebook has changed."""
    notebook = nbformat.read(file, 4)
    notebook.metadata.pop("widgets", None)
    for cell in notebook.cells:
        cell.metadata = {"tags": cell.metadata.get("tags", [])}
        if cell.cell_type == "code":
            cell.update(outputs=[], execution_count=None)
    nbformat.write(notebook, file)


def copy_numbers(exported: Path, target: Path) -> None:
    """In place of the files that an earlier manifest lists."""
    manifest = read_manifest(exported)
    if set(load_results(exported).dims) & set(SPATIAL_DIMS):
        raise SystemExit(f"the results of {target.name} hold voxels, so they are not published")
    clear_outputs(exported / manifest["notebook"]["file"])
    for name in manifest_if_valid(target).get("outputs", ()):
        (target / name).unlink(missing_ok=True)
    notebook = manifest["notebook"]["name"]
    names = [name for name in manifest["outputs"] if is_published(name, notebook)]
    for name in names:
        make_folder((target / name).parent)
        shutil.copyfile(exported / name, target / name)
    manifest["outputs"] = {name: (target / name).stat().st_size for name in names}
    write_manifest(manifest, target)


def publish(run: Path, target: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        site = Path(scratch, "site")
        regeval("export", run, "--out", site)  # which takes this machine's folders out
        copy_numbers(site / run.name, target)
    print(target / NAME)


def run_and_publish(part: str, notebooks: list[str], *options: object) -> None:
    regeval("run", *notebooks, "--profile", "paper", "--out", EXECUTED / part, *options)
    for notebook in notebooks:
        publish(EXECUTED / part / notebook, PUBLISHED / part / notebook)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("miccai", type=Path, metavar="MICCAI_FOLDER")
    folder = parser.parse_args().miccai
    if not any(folder.glob("*_SS.nii.gz")):
        parser.error(f"{folder} has no file named *_SS.nii.gz")
    earlier = manifest_if_valid(PUBLISHED / "slices" / ON_SLICES[0])
    os.environ.update(imitating(earlier.get("processor")))
    brains = ["--images", folder / "*_SS.nii.gz", "--labels", folder / "*_glm.nii.gz"]
    brains += ["-p", "label_groups", "neuromorphometrics"]
    run_and_publish("slices", ON_SLICES, "--data", "oasis-2d")
    run_and_publish("volumes", ["algorithm_comparison"], *brains, "-p", "mode_counts", "")
    run_and_publish("volumes", ["metric_study"], *brains)


if __name__ == "__main__":
    main()
