"""How the cost of `regeval compare --out` grows with the number of cases.

The cases are simulated slices of 64 x 64, each with two methods' fields, and are kept in FOLDER.
Each run has a process of its own, and its processor time includes the imports and the page.
Opening and matching the pairs' files, which comes before any scoring, is also timed by itself.
"""

import argparse
import shutil
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from benchmarks.shared.data import unit_noise
from benchmarks.shared.settings import is_tiny, sized
from benchmarks.shared.timing import Cost, cost_of_command, timed
from regeval.api.pair_request import pair_request
from regeval.comparison.request import Options

SIZES = sized((200, 2000), tiny=(4,))
TURNS = sized(3, tiny=1)  # of opening
N_TO_COMPILE = 100
SIDE = 64
SHAPE = (SIDE, SIDE)
FIELD_ERRORS = {"close": 0.3, "rough": 1.0}  # pixels
KINDS = {
    "group": ["--originals", "moving"],
    "pairs": ["--fixed", "fixed", "--moving", "moving"],
}


def smooth_field(rng: np.random.Generator, size: float) -> np.ndarray:
    return size * np.array([unit_noise(rng, SHAPE, 8), unit_noise(rng, SHAPE, 8)])


def save(voxels: np.ndarray, path: Path, intent: str = "none") -> None:
    image = nib.Nifti1Image(voxels.astype(np.float32), np.diag([-1, -1, 1, 1]))
    image.header.set_intent(intent)
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(image, path)


def make_case(folder: Path, name: str, seed: int) -> None:
    rng = np.random.default_rng(seed)
    indices = np.indices(SHAPE)
    inside = np.hypot(*(indices - SIDE / 2)) < 0.4 * SIDE
    texture = unit_noise(np.random.default_rng(0), SHAPE, 2) + 0.3 * unit_noise(rng, SHAPE, 2)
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


def compare(cohort: Path, kind: str) -> Cost:
    shutil.rmtree(cohort / kind, ignore_errors=True)
    words = ["compare", *KINDS[kind], "--out", kind]
    words += [f"--fields={name}={name}" for name in FIELD_ERRORS]
    return cost_of_command(words, cohort)


def seconds_to_open(cohort: Path) -> float:
    files = {side: cohort / side for side in ("fixed", "moving")}
    fields = {name: cohort / name for name in FIELD_ERRORS}
    open_them = partial(pair_request, Options(), **files, fields=fields)
    return float(np.median([timed(open_them)[1] for _ in range(TURNS)]))


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--sizes", type=int, nargs="+", default=SIZES, metavar="N", help="numbers of cases"
    )
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))


def run(options: argparse.Namespace) -> None:
    cohorts = {n_cases: cohort_of(options.folder, n_cases) for n_cases in options.sizes}
    seconds_to_open(cohort_of(options.folder, 2))  # for the imports
    for n_cases, cohort in cohorts.items():
        print(f"opening {n_cases} pairs: {1000 * seconds_to_open(cohort) / n_cases:.1f} ms a pair")
    for kind in options.kinds:
        if not is_tiny():
            compare(cohort_of(options.folder, N_TO_COMPILE), kind)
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
