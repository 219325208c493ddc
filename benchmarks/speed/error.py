"""The error estimate's time and memory on a large pair, against one Greedy registration of it.

The pair is a real brain at 1 mm and its copy under a simulated warp. Both tools get two threads.
"""

import argparse
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

import regeval
from benchmarks.shared.data import brain_files, centred, random_field
from benchmarks.shared.peers import greedy
from benchmarks.shared.settings import sized, uses_peers
from benchmarks.shared.tables import print_times
from benchmarks.shared.timing import in_a_new_process, peak_kilobytes, seconds, timed

SHAPE = sized((192, 192, 208), tiny=(32, 32, 32))
STRIDE = 4  # voxels between the nodes of the warp
MEAN_LENGTH = sized(4, tiny=2)  # mm


def _save_pair(folder: Path) -> float:
    """Returns the mean length of the true displacements in the brain."""
    brain = nib.load(brain_files()[0]).get_fdata()
    moving = np.float32(centred(brain, shape=SHAPE))
    nodes = tuple(size // STRIDE + 1 for size in SHAPE)
    coarse = random_field(nodes, np.ones(3), 5, MEAN_LENGTH, seed=0)
    places = np.indices(SHAPE, np.float32) / STRIDE
    components = [ndimage.map_coordinates(coarse[..., axis], places, order=1) for axis in range(3)]
    field = np.stack(components, axis=-1)
    fixed = regeval.warp(moving[None], field[None]).to_numpy()[0]
    for name, image in (("fixed", fixed), ("moving", moving)):
        nib.save(nib.Nifti1Image(image, np.eye(4)), folder / f"{name}.nii")
    return float(np.linalg.norm(field[fixed > 0], axis=-1).mean())


def _estimate(folder: Path) -> tuple[float, float, float]:
    """Seconds, the process's peak in GB, and the estimate. A small run first loads the kernels."""
    fixed, moving = (regeval.open_stack(folder / f"{name}.nii") for name in ("fixed", "moving"))
    step = sized(5, tiny=2)
    regeval.estimate_error(*(image.values[0, ::step, ::step, ::step] for image in (fixed, moving)))
    field = np.zeros((*SHAPE, 3), np.float32)
    found, elapsed = timed(lambda: regeval.estimate_error(fixed, moving, field))
    return elapsed, peak_kilobytes() / 2**20, found.attrs["mean_error"]


def run(options: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        out = folder / "out"
        out.mkdir()
        truth = _save_pair(folder)
        ours, peak, error = in_a_new_process(_estimate, folder)
        print(f"estimated {error:.2f} mm for a true {truth:.2f} mm, in {peak:.2f} GB", flush=True)
        images = folder / "fixed.nii", folder / "moving.nii"
        peer = None
        if uses_peers():
            peer = seconds(lambda: greedy(*images, out, with_affine=False), repeats=1)
    print_times("x".join(map(str, SHAPE)), ours, "Greedy", peer)
