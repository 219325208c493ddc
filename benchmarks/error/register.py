"""Make the registrations that the error estimate is tried on, and keep them in a folder.

Each pair's are saved as they are finished, so a second call goes on where the first stopped.
"""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.error.sets import SETS
from benchmarks.shared.contenders import STIFF, available, contenders
from benchmarks.shared.data import random_field
from benchmarks.shared.experiments import add_set_options, save_arrays, sets_to_register, workers
from benchmarks.shared.pairs import Pair, unit_scale
from benchmarks.shared.peers import ants_affine_field
from benchmarks.shared.settings import uses_peers
from benchmarks.shared.timing import timed
from regeval.warps.algebra import composed
from regeval.warps.fields import endpoints
from regeval.warps.resample import linear

DEFORMABLE = available(
    "ANTsPy defaults",
    STIFF,
    "Greedy NCC 1.7 0.7",
    "Greedy NCC 1 0.3",
    "demons 2",
    "demons 0.5",
    "regeval fluid 1",
)
PERTURBATION = 5  # voxels, on average


def _affine_by_landmarks(pair: Pair) -> np.ndarray:
    fixed, moving = pair.landmarks
    homogeneous = np.column_stack([fixed, np.ones(len(fixed))])
    matrix = np.linalg.lstsq(homogeneous, moving - fixed)[0]
    return np.float32(pair.grid.indices() @ matrix[:-1] + matrix[-1])


def _register(pair: Pair, needs_affine: bool) -> dict[str, np.ndarray]:
    images = np.array([unit_scale(pair.fixed), unit_scale(pair.moving)])
    fields = {"none": np.zeros((*pair.fixed.shape, pair.fixed.ndim), np.float32)}
    if uses_peers():
        fields["affine"] = ants_affine_field(images)
    start = fields["none"]
    if needs_affine:
        # The tool's affine fails on most retinas, which would leave no good registration to judge.
        start = fields["affine by landmarks"] = _affine_by_landmarks(pair)
    images[1] = linear(images[1], endpoints(start), extend=True)
    for method in DEFORMABLE:
        deformation = contenders(images[0])[method](images, 0)[1]
        fields[method] = composed(deformation, start, to_second=np.eye(len(pair.spacing) + 1))
    good = fields[STIFF]
    voxel = pair.spacing.min()
    fields["half way"] = good / 2
    noise = random_field(
        pair.grid.shape, pair.grid.spacing, 20 * voxel, PERTURBATION * voxel, seed=7
    )
    fields["perturbed"] = good + noise
    return fields


def _register_set(folder: Path) -> None:
    pair_set = SETS[folder.name]
    for name, pair in pair_set.load().items():
        file = folder / f"{name}.npz"
        if not file.exists():
            save_arrays(_register(pair, pair_set.needs_affine), file)


def add_options(parser: argparse.ArgumentParser) -> None:
    add_set_options(parser, list(SETS))


def run(options: argparse.Namespace) -> None:
    with workers(1) as pool:
        for name in sets_to_register(options, SETS):
            _, elapsed = timed(pool.submit(_register_set, options.folder / name).result)
            print(f"{name}: {elapsed:.0f} s", flush=True)
