"""Make the registrations that the error estimate is tried on, and keep them in a folder.

    python benchmarks/error_registrations.py FOLDER [SET...]

Each pair's are saved as they are finished, so a second call goes on where the first stopped.
"""

import argparse
import os
import tempfile
import time
import warnings
from pathlib import Path

import dask
import numpy as np
from contenders import contenders
from error_pairs import SETS, smooth_noise
from labelled_pairs import Pair, unit_scale

import regeval
from regeval.core.grid import Grid
from regeval.io.atomic import atomic
from regeval.warps.algebra import composed
from regeval.warps.fields import endpoints
from regeval.warps.resample import linear

DEFORMABLE = (
    "ANTsPy defaults",
    "Greedy NCC 6 1.5",
    "Greedy NCC 1.7 0.7",
    "Greedy NCC 1 0.3",
    "demons 2",
    "demons 0.5",
    "regeval fluid 1",
)
PERTURBATION = 5  # voxels, on average


def _affine(images: np.ndarray) -> np.ndarray:
    """By ANTsPy's mutual information, as a field."""
    import ants

    with tempfile.TemporaryDirectory() as scratch:
        found = ants.registration(
            *map(ants.from_numpy, images), "AffineFast", outprefix=f"{scratch}/", random_seed=1
        )
        transform = ants.read_transform(found["fwdtransforms"][0])
    ndim = images.ndim - 1
    matrix = transform.parameters[:-ndim].reshape(ndim, ndim)
    centre = transform.fixed_parameters
    indices = Grid.unplaced(images.shape[1:]).indices()
    matches = (indices - centre) @ matrix.T + centre + transform.parameters[-ndim:]
    return np.float32(matches - indices)


def _affine_by_landmarks(pair: Pair) -> np.ndarray:
    fixed, moving = pair.landmarks
    homogeneous = np.column_stack([fixed, np.ones(len(fixed))])
    matrix = np.linalg.lstsq(homogeneous, moving - fixed)[0]
    return np.float32(pair.grid.indices() @ matrix[:-1] + matrix[-1])


def _register(pair: Pair, needs_affine: bool) -> dict[str, np.ndarray]:
    images = np.array([unit_scale(pair.fixed), unit_scale(pair.moving)])
    affine = _affine(images)
    fields = {"none": np.zeros_like(affine), "affine": affine}
    start = fields["none"]
    if needs_affine:
        # The tool's affine fails on most retinas, which would leave no good registration to judge.
        start = fields["affine by landmarks"] = _affine_by_landmarks(pair)
    images[1] = linear(images[1], endpoints(start), extend=True)
    for method in DEFORMABLE:
        deformation = contenders(images[0])[method](images, 0)[1]
        fields[method] = composed(deformation, start, to_second=np.eye(len(pair.spacing) + 1))
    good = fields["Greedy NCC 6 1.5"]
    voxel = pair.spacing.min()
    fields["half way"] = good / 2
    fields["perturbed"] = good + smooth_noise(pair.grid, 20 * voxel, PERTURBATION * voxel, seed=7)
    return fields


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("sets", nargs="*", default=list(SETS))
    arguments = parser.parse_args()
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = "1"
    dask.config.set(scheduler="synchronous")
    warnings.simplefilter("ignore", regeval.InputWarning)
    for set_name in arguments.sets:
        began = time.perf_counter()
        folder = arguments.folder / set_name
        folder.mkdir(parents=True, exist_ok=True)
        for name, pair in SETS[set_name].load().items():
            file = folder / f"{name}.npz"
            if not file.exists():
                fields = _register(pair, SETS[set_name].needs_affine)
                with atomic(file) as unfinished, unfinished.open("wb") as stream:
                    np.savez(stream, **fields)
        print(f"{set_name}: {time.perf_counter() - began:.0f} s", flush=True)


if __name__ == "__main__":
    main()
