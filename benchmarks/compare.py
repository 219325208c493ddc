"""`regeval compare --out` at 1 mm, against inflating all of its files once.

    python benchmarks/compare.py FOLDER [--noisy] [--labels] [--sizes N...] [--shape X Y Z]

The subjects are simulated from the 30 MICCAI brains by shifts and gains, and two methods' fields
are smooth noise. They are kept in FOLDER, and take 160 MB a subject.
With --noisy, no voxel is empty.
"""

import argparse
import gzip
import multiprocessing
import resource
import shutil
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from io import StringIO
from pathlib import Path

import imagecodecs
import nibabel as nib
import numpy as np
from common import SHAPE, THREADS, centred, real_data, seconds
from scipy import ndimage

from regeval.cli import main as regeval_command

SIZES = (24,)
TURNS = 7
FIELD_SIZES = {"stiff": 1.0, "loose": 2.5}  # mm


def save(voxels: np.ndarray, path: Path, intent: str = "none") -> None:
    image = nib.Nifti1Image(voxels, np.eye(4))
    image.header.set_intent(intent)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(imagecodecs.gzip_encode(image.to_bytes(), level=1))


def smooth_field(rng: np.random.Generator, size: float, shape: tuple[int, ...]) -> np.ndarray:
    vectors = size * rng.standard_normal((3, 11, 13, 15), np.float32)
    for length in shape:
        nodes = vectors.shape[1]
        spline = ndimage.zoom(np.eye(nodes, dtype=np.float32), (1, length / nodes), order=3)
        vectors = np.tensordot(vectors, spline, (1, 0))
    return np.moveaxis(vectors, 0, -1)[:, :, :, None]


def make_subject(folder: Path, shape: tuple[int, ...], index: int) -> None:
    name = f"s{index:02d}.nii.gz"
    if (folder / "labels" / name).exists():
        return
    rng = np.random.default_rng(index)
    brains = sorted(real_data("miccai2012-3d").glob("*_SS.nii.gz"))
    file = brains[index % len(brains)]
    brain = np.asarray(nib.load(file).dataobj)
    labels = np.asarray(nib.load(str(file).replace("_SS", "_glm")).dataobj)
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


def compare(subset: Path) -> tuple[float, float]:
    """Seconds, imports included, and peak gigabytes. Call it in a process of its own."""
    words = ["compare", "--originals", subset / "images"]
    words += ["--original-labels", subset / "labels"] if (subset / "labels").exists() else []
    words += [f"--fields={name}={subset / name}" for name in FIELD_SIZES]
    words += ["--out", subset / "out"]

    def run() -> None:
        with redirect_stdout(StringIO()), redirect_stderr(StringIO()) as said:
            status = regeval_command([str(word) for word in words])
        if status:
            raise RuntimeError(said.getvalue())

    shutil.rmtree(subset / "out", ignore_errors=True)
    return seconds(run, 1), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def in_a_new_process(subset: Path) -> tuple[float, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(compare, subset).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--noisy", action="store_true")
    parser.add_argument("--sizes", type=int, nargs="+", default=SIZES, metavar="N")
    parser.add_argument("--labels", action="store_true")
    parser.add_argument("--shape", type=int, nargs=3, default=SHAPE, metavar="N")
    arguments = parser.parse_args()
    shape = tuple(arguments.shape)
    folder = arguments.folder / "x".join(map(str, shape))
    parts = {name: name for name in [*FIELD_SIZES, *["labels"] * arguments.labels]}
    parts["images"] = "noisy" if arguments.noisy else "images"
    with ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(partial(make_subject, folder, shape), range(max(arguments.sizes))))
    in_a_new_process(linked_subset(folder, parts, 3))  # compile
    for n_subjects in arguments.sizes:
        subset = linked_subset(folder, parts, n_subjects)
        by_zlib = seconds(
            partial(inflate_all, subset, gzip.decompress), 1
        )  # and into the page cache
        # In turns, since a machine's speed wanders.
        floors, runs = [], []
        for _ in range(TURNS):
            floors.append(seconds(partial(inflate_all, subset, imagecodecs.gzip_decode), 1))
            runs.append(in_a_new_process(subset))
        times, peaks = np.transpose(runs)
        ratios = times / floors
        print(
            f"{n_subjects} subjects: {np.median(times):.1f} s and {peaks.max():.2f} GB; "
            f"{np.median(ratios):.2f}x libdeflate ({ratios.min():.2f} to {ratios.max():.2f}; "
            f"{np.median(floors):.1f} s), {np.median(times) / by_zlib:.2f}x zlib ({by_zlib:.1f} s)"
        )


if __name__ == "__main__":
    main()
