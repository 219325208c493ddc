"""Make the registrations that the verdict is tried on, and keep them in a folder.

    python benchmarks/verdict_registrations.py FOLDER [GROUP...]

Each is saved as it is finished, so a second call goes on where the first stopped.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from contenders import contenders
from labelled_groups import GROUPS
from long_runs import workers

from regeval.io.atomic import atomic
from regeval.warps.foreground import levels_of


def _save(array: np.ndarray, file: Path) -> None:
    with atomic(file) as unfinished, unfinished.open("wb") as stream:
        np.save(stream, array)


def _prepare(folder: Path) -> None:
    if (folder / "images.npy").exists():
        return
    images, labels = GROUPS[folder.name].load()
    scaled = np.float32([image / levels_of(image, folder.name).bright for image in images])
    _save(labels.astype(np.uint8), folder / "labels.npy")
    _save(scaled, folder / "images.npy")


def nearest_to_the_mean(images: np.ndarray) -> int:
    mean = images.mean(axis=0)
    return int(np.argmin([np.linalg.norm(image - mean) for image in images]))


def _register(folder: Path, name: str) -> None:
    file = folder / "fields" / f"{name}.npy"
    if file.exists():
        return
    start = time.perf_counter()
    images = np.load(folder / "images.npy")
    _save(contenders(images[0])[name](images, nearest_to_the_mean(images)), file)
    print(f"{folder.name}, {name}: {time.perf_counter() - start:.0f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("groups", nargs="*", default=list(GROUPS))
    arguments = parser.parse_args()
    with workers() as pool:
        for group in arguments.groups:
            folder = arguments.folder / group
            _prepare(folder)
            names = list(contenders(np.load(folder / "images.npy", mmap_mode="r")[0]))
            list(pool.map(_register, [folder] * len(names), names))


if __name__ == "__main__":
    main()
