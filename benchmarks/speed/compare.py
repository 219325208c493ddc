"""`regeval compare --out` at 1 mm, against inflating its files once.

The subjects are simulated from the 30 MICCAI brains by shifts and gains, and two methods' fields
are smooth noise. They are kept in FOLDER, and take 160 MB a subject.
"""

import argparse
import gzip
import shutil
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import imagecodecs
import nibabel as nib
import numpy as np
from scipy import ndimage

from benchmarks.shared.data import BRAIN_SHAPE, brain_files, centred, labels_file, stored_voxels
from benchmarks.shared.settings import THREADS, is_tiny, sized
from benchmarks.shared.timing import Cost, cost_of_command, seconds

SIZES = sized((24,), tiny=(3,))
TURNS = sized(7, tiny=1)
N_TO_COMPILE = 3
FIELD_SIZES = {"stiff": 1.0, "loose": 2.5}  # mm


def save(
    voxels: np.ndarray, path: Path, intent: str = "none", affine: np.ndarray | None = None
) -> None:
    image = nib.Nifti1Image(voxels, np.eye(4) if affine is None else affine)
    image.header.set_intent(intent)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(imagecodecs.gzip_encode(image.to_bytes(), level=1))


def enlarged(values: np.ndarray, shape: tuple[int, ...], order: int) -> np.ndarray:
    """By a spline of that order, one axis at a time, which is far quicker than all at once."""
    for length in shape:
        nodes = len(values)
        spline = ndimage.zoom(np.eye(nodes, dtype=np.float32), (1, length / nodes), order=order)
        values = np.tensordot(np.float32(values), spline, (0, 0))
    return values


def smooth_field(rng: np.random.Generator, size: float, shape: tuple[int, ...]) -> np.ndarray:
    nodes = size * rng.standard_normal((3, 11, 13, 15), np.float32)
    return np.stack([enlarged(one, shape, order=3) for one in nodes], axis=-1)[:, :, :, None]


def make_subject(folder: Path, shape: tuple[int, ...], index: int) -> None:
    name = f"s{index:02d}.nii.gz"
    if (folder / "labels" / name).exists():
        return
    rng = np.random.default_rng(index)
    brains = brain_files()
    file = brains[index % len(brains)]
    brain = stored_voxels(file)
    labels = stored_voxels(labels_file(file))
    shift = rng.integers(-3, 4, 3)
    image = np.roll(centred(brain, shape=shape), shift, (0, 1, 2)) * rng.uniform(0.8, 1.2)
    save(image.astype(np.int16), folder / "images" / name)
    noise = np.abs(rng.normal(0, 0.03 * image.max(), shape))
    save((image + noise).astype(np.int16), folder / "noisy" / name)
    for method, size in FIELD_SIZES.items():
        save(smooth_field(rng, size, shape), folder / method / name, "vector")
    labels = np.roll(centred(labels, like=brain, shape=shape), shift, (0, 1, 2))
    save(labels.astype(np.uint8), folder / "labels" / name)


def linked_subset(folder: Path, parts: dict[str, str], n_subjects: int) -> Path:
    subset = folder / "subset"
    shutil.rmtree(subset, ignore_errors=True)
    for part, source in parts.items():
        (subset / part).mkdir(parents=True)
        for file in sorted((folder / source).iterdir())[:n_subjects]:
            (subset / part / file.name).symlink_to(file.absolute())
    return subset


def inflate_all(subset: Path, inflate: Callable[[bytes], bytes]) -> None:
    with ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(lambda file: len(inflate(file.read_bytes())), subset.glob("*/*.nii.gz")))


def compare(subset: Path, *flags: str) -> Cost:
    words = ["compare", "--originals", "images", "--out", "out", *flags]
    words += [f"--fields={name}={name}" for name in FIELD_SIZES]
    if (subset / "labels").exists():
        words += ["--original-labels", "labels"]
    shutil.rmtree(subset / "out", ignore_errors=True)
    return cost_of_command(words, subset)


def add_subject_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--noisy", action="store_true", help="leave no voxel empty")
    parser.add_argument("--labels", action="store_true", help="score labels too")
    parser.add_argument(
        "--sizes", type=int, nargs="+", default=SIZES, metavar="N", help="numbers of subjects"
    )
    parser.add_argument("--shape", type=int, nargs=3, default=BRAIN_SHAPE, metavar="N")
    parser.add_argument("--turns", type=int, default=TURNS, metavar="N", help="runs of each size")


def add_options(parser: argparse.ArgumentParser) -> None:
    add_subject_options(parser)
    parser.add_argument("--viewer", action="store_true", help="write the viewer's volumes too")


def subsets(options: argparse.Namespace) -> Iterator[tuple[int, Path]]:
    """Each number of subjects with its folder, once the kernels are compiled."""
    shape = tuple(options.shape)
    folder = options.folder / "x".join(map(str, shape))
    parts = {name: name for name in FIELD_SIZES}
    if options.labels:
        parts["labels"] = "labels"
    parts["images"] = "noisy" if options.noisy else "images"
    with ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(partial(make_subject, folder, shape), range(max(options.sizes))))
    if not is_tiny():
        compare(linked_subset(folder, parts, N_TO_COMPILE))
    for n_subjects in options.sizes:
        yield n_subjects, linked_subset(folder, parts, n_subjects)


def run(options: argparse.Namespace) -> None:
    flags = [] if options.viewer else ["--viewer-mb=0"]
    for n_subjects, subset in subsets(options):
        # This also brings the files into the page cache.
        by_zlib = seconds(partial(inflate_all, subset, gzip.decompress), 1)
        # In turns, since a machine's speed wanders.
        floors = []
        runs = []
        for _ in range(options.turns):
            floors.append(seconds(partial(inflate_all, subset, imagecodecs.gzip_decode), 1))
            runs.append(compare(subset, *flags))
        times, _, peaks = np.transpose(runs)
        ratios = times / floors
        print(
            f"{n_subjects} subjects: {np.median(times):.1f} s and {peaks.max():.2f} GB; "
            f"{np.median(ratios):.2f}x libdeflate ({ratios.min():.2f} to {ratios.max():.2f}; "
            f"{np.median(floors):.1f} s), {np.median(times) / by_zlib:.2f}x zlib ({by_zlib:.1f} s)"
        )
