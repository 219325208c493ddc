"""`regeval compare --tolerance --out` on pairs of clinical size: its time and its peak memory.

The moving image is a real CT or section, enlarged and given noise. The fixed one is its copy under
a simulated warp, and the field is four fifths of that warp. They are kept in FOLDER, in 1 GB.
"""

import argparse
import shutil
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np

import regeval
from benchmarks.shared.data import files_of
from benchmarks.shared.settings import is_tiny, sized
from benchmarks.shared.timing import Cost, cost_of_command
from benchmarks.speed.compare import enlarged, save

CAP = 4 * 10**9  # bytes
N_CAPPED = sized(8, tiny=2)
WARP = 0.01  # of the image's side: the standard deviation of each component
NOISE = 0.01  # of the image's range


class Size(NamedTuple):
    data: str
    shape: tuple[int, ...]
    spacing: tuple[float, ...]


SIZES = {
    "ct": Size("headneck-ct-3d", sized((512, 512, 200), tiny=(40, 40, 24)), (0.8, 0.8, 1.5)),
    "tenth": Size("headneck-ct-3d", sized((238, 238, 93), tiny=(20, 20, 18)), (1.72, 1.72, 3.23)),
    "histology": Size("histology-2d", sized((4000, 4000), tiny=(64, 64)), (0.01, 0.01, 1)),
}


def make_pair(folder: Path, size: Size) -> None:
    if (folder / "field.nii.gz").exists():
        return
    rng = np.random.default_rng(0)
    ndim = len(size.shape)
    original = regeval.open_stack(files_of(size.data, "images/*")[0]).to_numpy()[0]
    moving = enlarged(original, size.shape, order=1)
    nodes = [WARP * side * rng.standard_normal((5,) * ndim) for side in size.shape]
    warp = np.stack([enlarged(one, size.shape, order=3) for one in nodes], axis=-1)
    fixed = regeval.warp(moving[None], warp[None]).to_numpy()[0]
    affine = np.diag([-size.spacing[0], -size.spacing[1], size.spacing[2], 1])  # LPS, as ANTs'
    for name, image in (("fixed", fixed), ("moving", moving)):
        image += NOISE * np.ptp(original) * rng.standard_normal(size.shape, np.float32)
        save(image.astype(np.int16), folder / f"{name}.nii.gz", affine=affine)
    warp *= 0.8 * np.float32(size.spacing[:ndim])
    save(warp.reshape(*(*size.shape, 1)[:3], 1, ndim), folder / "field.nii.gz", "vector", affine)


def compare(folder: Path, n_pairs: int = 1, cap: int | None = None) -> Cost:
    """The pairs are links to the one that was made, so none may be taken from the cache."""
    work = folder / "work"
    shutil.rmtree(work, ignore_errors=True)
    for part in ("fixed", "moving", "field"):
        (work / part).mkdir(parents=True)
        for index in range(n_pairs):
            (work / part / f"case{index}.nii.gz").symlink_to(folder.absolute() / f"{part}.nii.gz")
    tolerance = 4 * nib.load(folder / "fixed.nii.gz").header.get_zooms()[0]
    words = ["compare", "--fixed=fixed", "--moving=moving", "--fields=mine=field", "--out=out"]
    words += [f"--tolerance={tolerance:g}", *["--no-cache"] * (n_pairs > 1)]
    return cost_of_command(words, work, cap=cap)


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--only", nargs="+", choices=[*SIZES, "capped"], default=[*SIZES, "capped"])


def run(options: argparse.Namespace) -> None:
    for name in options.only:
        is_capped = name == "capped"
        kind = "ct" if is_capped else name
        make_pair(options.folder / kind, SIZES[kind])
    if not is_tiny():
        cost_of_command(["compile"], options.folder)
    for name in options.only:
        if name == "capped":
            title = f"{N_CAPPED} pairs of CT under a cap of {CAP / 1e9:g} GB"
            cost = compare(options.folder / "ct", N_CAPPED, CAP)
        else:
            title = f"{name}, " + "x".join(map(str, SIZES[name].shape))
            cost = compare(options.folder / name)
        print(f"{title}: {cost.seconds:.1f} s and {cost.peak_gigabytes:.2f} GB", flush=True)
