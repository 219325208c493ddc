"""The error estimate's time and memory on a large pair, against one Greedy registration of it.

    python benchmarks/error_speed.py

The pair is a real brain at 1 mm and its copy under a simulated warp. Both tools get two threads.
"""

import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nibabel as nib
import numpy as np
from common import centred, real_data, report, seconds
from error_pairs import smooth_noise
from peers import greedy

import regeval
from regeval.core.grid import Grid
from regeval.warps.fields import endpoints
from regeval.warps.resample import linear

SHAPE = (192, 192, 208)


def _save_pair(folder: Path) -> float:
    """Returns the mean length of the true displacements in the brain."""
    brain = centred(nib.load(real_data("miccai2012-3d") / "1000_SS.nii.gz").get_fdata())
    moving = np.float32(np.pad(brain, [(16, 16), (0, 0), (0, 0)])[..., 8:-8])
    coarse = smooth_noise(Grid.unplaced((49, 49, 53)), 5, 4, seed=0)
    field = linear(coarse, Grid.unplaced(SHAPE).indices() / 4)
    fixed = linear(moving, endpoints(field))
    for name, image in (("fixed", fixed), ("moving", moving)):
        nib.save(nib.Nifti1Image(image, np.eye(4)), folder / f"{name}.nii")
    return float(np.linalg.norm(field[fixed > 0], axis=-1).mean())


def _estimate(folder: Path) -> tuple[float, float, float]:
    """Seconds, the process's peak in GB, and the estimate. A small run first loads the kernels."""
    fixed, moving = (regeval.open_stack(folder / f"{name}.nii") for name in ("fixed", "moving"))
    regeval.estimate_error(*(image.values[0, ::5, ::5, ::5] for image in (fixed, moving)))
    began = time.perf_counter()
    found = regeval.estimate_error(fixed, moving, np.zeros((*SHAPE, 3), np.float32))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return time.perf_counter() - began, peak, found.attrs["mean_error"]


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        out = folder / "out"
        out.mkdir()
        truth = _save_pair(folder)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            ours, peak, error = fresh.submit(_estimate, folder).result()
        print(f"estimated {error:.2f} mm for a true {truth:.2f} mm, in {peak:.2f} GB", flush=True)
        images = folder / "fixed.nii", folder / "moving.nii"
        peer = seconds(lambda: greedy(*images, out, with_affine=False), repeats=1)
    report("x".join(map(str, SHAPE)), ours, "Greedy", peer)


if __name__ == "__main__":
    main()
