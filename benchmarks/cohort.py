"""How the cost of `regeval compare --out` grows with the number of cases.

    python benchmarks/cohort.py FOLDER [--sizes N...] [--kinds group pairs]

The cases are simulated slices of 64 x 64, each with two methods' fields, and are kept in FOLDER.
Each run has a process of its own, and its processor time includes the imports and the page.
"""

import argparse
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import nibabel as nib
import numpy as np
from common import THREADS
from scipy import ndimage

SIZES = (200, 2000)
SIDE = 64
FIELD_ERRORS = {"close": 0.3, "rough": 1.0}  # pixels
KINDS = {
    "group": ["--originals", "moving"],
    "pairs": ["--fixed", "fixed", "--moving", "moving"],
}


def smooth_noise(rng: np.random.Generator, width: float) -> np.ndarray:
    noise = ndimage.gaussian_filter(rng.normal(size=(SIDE, SIDE)), width)
    return noise / noise.std()


def smooth_field(rng: np.random.Generator, size: float) -> np.ndarray:
    return size * np.array([smooth_noise(rng, 8), smooth_noise(rng, 8)])


def save(voxels: np.ndarray, path: Path, intent: str = "none") -> None:
    image = nib.Nifti1Image(voxels.astype(np.float32), np.diag([-1, -1, 1, 1]))
    image.header.set_intent(intent)
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(image, path)


def make_case(folder: Path, name: str, seed: int) -> None:
    rng = np.random.default_rng(seed)
    indices = np.indices((SIDE, SIDE))
    inside = np.hypot(*(indices - SIDE / 2)) < 0.4 * SIDE
    texture = smooth_noise(np.random.default_rng(0), 2) + 0.3 * smooth_noise(rng, 2)
    fixed = inside * (100 + 20 * texture)
    motion = smooth_field(rng, 1.5)
    save(fixed, folder / "fixed" / name)
    moving = ndimage.map_coordinates(fixed, indices - motion, order=1)
    for method, error in FIELD_ERRORS.items():
        field = np.moveaxis(motion + smooth_field(rng, error), 0, -1)
        save(field[:, :, None, None], folder / method / name, "vector")
    save(moving + inside * rng.normal(size=inside.shape), folder / "moving" / name)


def cohort_of(folder: Path, n_cases: int) -> Path:
    cohort = folder / str(n_cases)
    for index in range(1, n_cases + 1):
        name = f"sub-{index:05}.nii.gz"
        if not (cohort / "moving" / name).exists():
            make_case(cohort, name, index)
    return cohort


def compare(cohort: Path, kind: str) -> tuple[float, float, float]:
    """Seconds on the clock and of the processor, and peak gigabytes."""
    shutil.rmtree(cohort / kind, ignore_errors=True)
    command = [sys.executable, "-m", "regeval", "compare", *KINDS[kind], "--out", kind]
    command += [f"--fields={name}={name}" for name in FIELD_ERRORS]
    settings = os.environ | {"DASK_NUM_WORKERS": str(THREADS)}
    start = time.perf_counter()
    with subprocess.Popen(command, cwd=cohort, env=settings, stdout=subprocess.DEVNULL) as run:
        _, status, usage = os.wait4(run.pid, 0)
    if status:
        raise SystemExit(f"{' '.join(command)} failed in {cohort}")
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sizes", type=int, nargs="+", default=SIZES, metavar="N")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    arguments = parser.parse_args()
    cohorts = {n_cases: cohort_of(arguments.folder, n_cases) for n_cases in arguments.sizes}
    for kind in arguments.kinds:
        compare(cohort_of(arguments.folder, 100), kind)  # compile
        first = None
        for n_cases, cohort in cohorts.items():
            on_the_clock, of_the_processor, peak = compare(cohort, kind)
            first = first or of_the_processor
            page = (cohort / kind / "report.html").stat().st_size / 1e6
            print(
                f"{kind} of {n_cases}: {on_the_clock:.0f} s, {of_the_processor:.0f} s of the "
                f"processor ({of_the_processor / first:.1f}x), {peak:.2f} GB, page {page:.1f} MB",
                flush=True,
            )


if __name__ == "__main__":
    main()
