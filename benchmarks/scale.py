"""274 volumes of 160x192x224 under a 2 GB cap, against reading them once plus a BLAS product.

    python benchmarks/scale.py FOLDER

The volumes are simulated from the 30 MICCAI brains by shifts and gains, and kept in FOLDER.
"""

import resource
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
from common import SHAPE, THREADS, centred, real_data, seconds

import regeval

N_VOLUMES, CAP = 274, 2 * 10**9


def make_volumes(folder: Path) -> list[Path]:
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"volume-{index:03d}.nii.gz" for index in range(N_VOLUMES)]
    files = sorted(real_data("miccai2012-3d").glob("*_SS.nii.gz"))

    def write(first: int) -> None:
        rng, brain = (
            np.random.default_rng(first),
            centred(np.asarray(nib.load(files[first]).dataobj)),
        )
        for path in paths[first :: len(files)]:
            moved = np.roll(brain, rng.integers(-5, 6, 3), (0, 1, 2)) * np.float32(
                rng.uniform(0.8, 1.2)
            )
            nib.save(nib.Nifti1Image(moved.astype(np.int16), np.eye(4)), path)

    if not all(path.exists() for path in paths):
        list(ThreadPoolExecutor(THREADS).map(write, range(len(files))))
    return paths


def read_all(paths: list[Path]) -> None:
    with ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(lambda path: nib.load(path).get_fdata(dtype=np.float32).shape, paths))


def gram_product() -> None:
    """The float32 product, with blocks that are ready in memory at no cost."""
    block = np.random.default_rng(0).random((N_VOLUMES, SHAPE[0] * SHAPE[1]), np.float32)
    for _ in range(SHAPE[2]):
        block @ block.T


def main() -> None:
    paths = make_volumes(Path(sys.argv[1]))
    resource.setrlimit(resource.RLIMIT_DATA, (CAP, CAP))
    regeval.specificity(regeval.open_stack(paths[:3]))  # compile
    reading, product = seconds(partial(read_all, paths), 1), seconds(gram_product, 1)
    ours = seconds(lambda: regeval.specificity(regeval.open_stack(paths)), 1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"regeval {ours:.1f} s; reading {reading:.1f} s, product {product:.1f} s: "
        f"{ours / (reading + product):.2f}x"
    )
    print(f"peak resident memory {peak:.2f} GB, under a cap of {CAP / 1e9:g} GB")
    rng = np.random.default_rng(0)
    small, large = (rng.random((36, size, 100, 100), np.float32) for size in (30, 300))
    by_voxels = [seconds(partial(regeval.specificity, images, 1000)) for images in (small, large)]
    by_samples = [seconds(partial(regeval.specificity, small[:, :2], n)) for n in (10**6, 10**7)]
    print(
        f"ten times the voxels: {by_voxels[1] / by_voxels[0]:.1f}x; the samples: "
        f"{by_samples[1] / by_samples[0]:.1f}x"
    )


if __name__ == "__main__":
    main()
