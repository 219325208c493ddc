"""274 volumes of 160x192x224 under a 2 GB cap, against reading them once plus a BLAS product.

The volumes are simulated from the 30 MICCAI brains by shifts and gains, and kept in FOLDER.
"""

import argparse
import resource
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np

import regeval
from benchmarks.shared.data import BRAIN_SHAPE, brain_files, centred, stored_voxels
from benchmarks.shared.settings import THREADS, sized
from benchmarks.shared.timing import peak_kilobytes, seconds

N_VOLUMES = sized(274, tiny=8)
CAP = 2 * 10**9  # bytes
# These are timed again at ten times the size.
SMALL_STACK = sized((36, 30, 100, 100), tiny=(6, 3, 10, 10))
FEW_SAMPLES = sized(10**6, tiny=1000)


def make_volumes(folder: Path) -> list[Path]:
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"volume-{index:03d}.nii.gz" for index in range(N_VOLUMES)]
    files = brain_files()

    def write(first: int) -> None:
        rng = np.random.default_rng(first)
        brain = centred(stored_voxels(files[first]))
        for path in paths[first :: len(files)]:
            shift = rng.integers(-5, 6, 3)
            gain = np.float32(rng.uniform(0.8, 1.2))
            moved = np.roll(brain, shift, (0, 1, 2)) * gain
            nib.save(nib.Nifti1Image(moved.astype(np.int16), np.eye(4)), path)

    if not all(path.exists() for path in paths):
        list(ThreadPoolExecutor(THREADS).map(write, range(len(files))))
    return paths


def read_all(paths: list[Path]) -> None:
    with ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(lambda path: nib.load(path).get_fdata(dtype=np.float32).shape, paths))


def gram_product() -> None:
    """The float32 product, with blocks that are ready in memory at no cost."""
    block = np.random.default_rng(0).random(
        (N_VOLUMES, BRAIN_SHAPE[0] * BRAIN_SHAPE[1]), np.float32
    )
    for _ in range(BRAIN_SHAPE[2]):
        block @ block.T


def _print_growth() -> None:
    rng = np.random.default_rng(0)
    n_subjects, depth, *plane = SMALL_STACK
    small = rng.random(SMALL_STACK, np.float32)
    large = rng.random((n_subjects, 10 * depth, *plane), np.float32)

    def time_of(images: np.ndarray, n_samples: int) -> float:
        return seconds(partial(regeval.specificity, images, n_samples))

    by_voxels = [time_of(images, 1000) for images in (small, large)]
    by_samples = [time_of(small[:, :2], n) for n in (FEW_SAMPLES, 10 * FEW_SAMPLES)]
    print(
        f"ten times the voxels: {by_voxels[1] / by_voxels[0]:.1f}x; the samples: "
        f"{by_samples[1] / by_samples[0]:.1f}x"
    )


def run(options: argparse.Namespace) -> None:
    paths = make_volumes(options.folder)
    resource.setrlimit(resource.RLIMIT_DATA, (CAP, CAP))
    regeval.specificity(regeval.open_stack(paths[:3]))  # compile
    reading = seconds(partial(read_all, paths), 1)
    product = seconds(gram_product, 1)
    ours = seconds(lambda: regeval.specificity(regeval.open_stack(paths)), 1)
    peak = peak_kilobytes() / 1e6
    print(
        f"regeval {ours:.1f} s; reading {reading:.1f} s, product {product:.1f} s: "
        f"{ours / (reading + product):.2f}x"
    )
    print(f"peak resident memory {peak:.2f} GB, under a cap of {CAP / 1e9:g} GB")
    _print_growth()
