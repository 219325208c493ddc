"""Run the papers' notebooks at the papers' sizes, and publish their numbers in `paper/`.

    python papermill_runs/publish.py MICCAI_FOLDER PEERS_PYTHON

The folder holds the MICCAI 2012 brains, as `*_SS.nii.gz` with labels `*_glm.nii.gz`. The slices are
the data set `oasis-2d`. The second argument is a Python with the extra `peers`.
The whole runs stay in `executed/paper/`, from where a second call resumes.
Pictures of the subjects may not be shared, so only what is named here is published.
The runs keep to the instructions of the processor that made the published ones, if this one has
them. So the numbers come out the same, and older processors can verify them too.
"""

import argparse
import base64
import io
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import nbformat
from PIL import Image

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
PEERS = ",".join(f"papermill_runs.peers:{name}" for name in ("ants", "greedy", "elastix"))
PICTURE_WIDTH = 1230  # pixels, in a notebook; the figures' own files are sharper
LEFT_OUT = (
    "*A picture is left out here, since pictures of these subjects may not be shared. "
    "`make run` draws it from bundled data.*"
)


def regeval(*words: object, python: str = sys.executable) -> None:
    status = subprocess.run([python, "-m", "regeval", *map(str, words)]).returncode
    if status:
        raise SystemExit(status)


def is_published(name: str, notebook: str) -> bool:
    path = Path(name)
    if path.parts[0] == "figures":
        return path.stem in PLOTS_OF_NUMBERS[notebook]
    if path.parts[0] == "tables":
        return path.stem not in LARGE_TABLES
    return name == "results.nc" or path.suffix == ".ipynb"


def smaller(png: str) -> str:
    picture = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB")
    picture.thumbnail((PICTURE_WIDTH, 10 * PICTURE_WIDTH), Image.Resampling.LANCZOS)
    stored = io.BytesIO()
    picture.quantize(method=Image.Quantize.FASTOCTREE).save(stored, "png", optimize=True)
    return base64.b64encode(stored.getvalue()).decode()


def without_subjects(file: Path, plots: list[str]) -> None:
    """A picture stays only if it is one of the `plots`, or its cell has the tag `shareable`."""
    notebook = nbformat.read(file, 4)
    notebook.metadata.pop("widgets", None)
    for cell in notebook.cells:
        cell.metadata = {"tags": cell.metadata.get("tags", [])}
        for output in cell.get("outputs", ()):
            if not any(kind.startswith("image/") for kind in output.get("data", ())):
                continue
            name = output.metadata.get("image/png", {}).get("figure")
            if name in plots or "shareable" in cell.metadata["tags"]:
                output.data["image/png"] = smaller(output.data["image/png"])
            else:
                output.update(data={"text/markdown": LEFT_OUT}, metadata={})
    nbformat.write(notebook, file)


def copy_numbers(exported: Path, target: Path) -> None:
    """In place of the files that an earlier manifest lists."""
    manifest = read_manifest(exported)
    if set(load_results(exported).dims) & set(SPATIAL_DIMS):
        raise SystemExit(f"the results of {target.name} hold voxels, so they are not published")
    notebook = manifest["notebook"]["name"]
    without_subjects(exported / manifest["notebook"]["file"], PLOTS_OF_NUMBERS[notebook])
    for name in manifest_if_valid(target).get("outputs", ()):
        (target / name).unlink(missing_ok=True)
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


def run_and_publish(part: str, notebooks: list[str], *options: object, **how: str) -> None:
    regeval("run", *notebooks, "--profile", "paper", "--out", EXECUTED / part, *options, **how)
    for notebook in notebooks:
        publish(EXECUTED / part / notebook, PUBLISHED / part / notebook)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("miccai", type=Path, metavar="MICCAI_FOLDER")
    parser.add_argument("python", metavar="PEERS_PYTHON")
    arguments = parser.parse_args()
    folder = arguments.miccai
    if not any(folder.glob("*_SS.nii.gz")):
        parser.error(f"{folder} has no file named *_SS.nii.gz")
    earlier = manifest_if_valid(PUBLISHED / "slices" / ON_SLICES[0])
    os.environ.update(imitating(earlier.get("processor")))
    brains = ["--images", folder / "*_SS.nii.gz", "--labels", folder / "*_glm.nii.gz"]
    brains += ["-p", "label_groups", "neuromorphometrics"]
    run_and_publish("slices", ON_SLICES, "--data", "oasis-2d")
    contest = ["-p", "own_methods", PEERS, "-p", "slice_methods", "", "-p", "mode_counts", ""]
    contest += ["--data", "oasis-2d"]
    run_and_publish("peers", ["algorithm_comparison"], *contest, python=arguments.python)
    run_and_publish("volumes", ["algorithm_comparison"], *brains, "-p", "mode_counts", "")
    run_and_publish("volumes", ["metric_study"], *brains)


if __name__ == "__main__":
    main()
