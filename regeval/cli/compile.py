"""`regeval compile`."""

import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import regeval
from regeval.datasets import simulated
from regeval.engine.scratch import scratch_folder
from regeval.engine.tasks import progress
from regeval.output.files import save_image
from regeval.stack.stacks import grid_of

VOXEL_SIZES = {2: 3, 3: 8}  # mm, by the number of dimensions


def _use_the_kernels(folder: Path, ndim: int) -> None:
    """On files, since those are read in the types and layouts that users' files are."""
    cohort: Any = simulated(3, ndim, VOXEL_SIZES[ndim]).on_one_grid()
    images = folder / "images"
    labels = folder / "labels"
    for stack, target in ((cohort.images, images), (cohort.labels, labels)):
        target.mkdir(parents=True)
        for name, values in zip("abc", stack.to_numpy(), strict=True):
            save_image(np.asarray(values), grid_of(stack), target / f"{name}.nii.gz")
    fields = {method: folder / method for method in ("fluid", "pairwise")}
    for method, target in fields.items():
        regeval.save_fields(regeval.register(images, method, reference="a"), target)
    regeval.compare(images, labels, fields=fields, pictures=True)
    both_labels: Any = {"fixed_labels": labels / "a.nii.gz", "moving_labels": labels}
    regeval.compare_pairs(images / "a.nii.gz", images, fields, tolerance=1, **both_labels)
    regeval.invert(fields["fluid"]).load()
    regeval.field_metrics(fields["fluid"], labels / "a.nii.gz")


def compile(arguments: Namespace) -> None:
    with scratch_folder() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?!compiled code)", regeval.InputWarning)
        for ndim in progress(VOXEL_SIZES, "Compiling"):
            _use_the_kernels(folder / str(ndim), ndim)
    print("The kernels for registering and comparing are compiled.")
