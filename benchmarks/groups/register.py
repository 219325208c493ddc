"""Make the registrations that the verdict is tried on, and keep them in a folder.

Each is saved as it is finished, so a second call goes on where the first stopped.
"""

import argparse
from concurrent.futures import Executor
from pathlib import Path

import numpy as np

from benchmarks.shared.contenders import contenders
from benchmarks.shared.experiments import add_set_options, save_array, sets_to_register, workers
from benchmarks.shared.groups import GROUPS
from benchmarks.shared.pairs import bright_at_one
from benchmarks.shared.timing import timed


def _prepare(folder: Path) -> None:
    if (folder / "images.npy").exists():
        return
    images, labels = GROUPS[folder.name].load()
    scaled = np.array([bright_at_one(image) for image in images])
    save_array(labels.astype(np.uint8), folder / "labels.npy")
    save_array(scaled, folder / "images.npy")


def nearest_to_the_mean(images: np.ndarray) -> int:
    mean = images.mean(axis=0)
    return int(np.argmin([np.linalg.norm(image - mean) for image in images]))


def _register(folder: Path, name: str) -> None:
    file = folder / "fields" / f"{name}.npy"
    if file.exists():
        return
    images = np.load(folder / "images.npy")
    method = contenders(images[0])[name]
    fields, elapsed = timed(lambda: method(images, nearest_to_the_mean(images)))
    save_array(fields, file)
    print(f"{folder.name}, {name}: {elapsed:.0f} s", flush=True)


def register_group(folder: Path, pool: Executor) -> None:
    _prepare(folder)
    names = list(contenders(np.load(folder / "images.npy", mmap_mode="r")[0]))
    list(pool.map(_register, [folder] * len(names), names))


def add_options(parser: argparse.ArgumentParser) -> None:
    add_set_options(parser, list(GROUPS))


def run(options: argparse.Namespace) -> None:
    with workers() as pool:
        for name in sets_to_register(options, GROUPS):
            register_group(options.folder / name, pool)
