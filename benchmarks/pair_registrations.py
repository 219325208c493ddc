"""Make the registrations that `compare_pairs` is tried on, and keep them in a folder.

    python benchmarks/pair_registrations.py FOLDER [SET...]

Each method's are saved as they are finished, so a second call goes on where the first stopped.
"""

import argparse
import time
from functools import cache
from pathlib import Path

import numpy as np
from contenders import contenders
from labelled_pairs import SETS
from long_runs import workers

import regeval
from regeval.io.atomic import atomic
from regeval.warps.foreground import levels_of

# A groupwise method moves the fixed image too.
METHODS = [name for name in contenders(np.zeros((2, 2))) if "groupwise" not in name]


def _scaled(image: np.ndarray) -> np.ndarray:
    return np.float32(image / levels_of(image, "an image").bright)


@cache
def _starts(set_name: str) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each pair's images as every tool gets them, and the fields that brought them there."""
    starts = {}
    for name, pair in SETS[set_name].load().items():
        images = np.array([_scaled(pair.fixed), _scaled(pair.moving)])
        fields = np.zeros((*images.shape, images.ndim - 1), np.float32)
        if SETS[set_name].needs_affine:
            fields = regeval.register(images, "affine", reference="0").to_numpy()
        starts[name] = regeval.warp(images, fields).to_numpy(), fields
    return starts


def _register(folder: Path, method: str) -> None:
    file = folder / f"{method}.npz"
    if file.exists():
        return
    began = time.perf_counter()
    found = {}
    for name, (images, start) in _starts(folder.name).items():
        fields = contenders(images[0])[method](images, 0)
        found[name] = (regeval.compose(fields, start).to_numpy() if start.any() else fields)[1]
    with atomic(file) as unfinished, unfinished.open("wb") as stream:
        np.savez(stream, **found)
    print(f"{folder.name}, {method}: {time.perf_counter() - began:.0f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("sets", nargs="*", default=list(SETS))
    arguments = parser.parse_args()
    with workers() as pool:
        for name in arguments.sets:
            folder = arguments.folder / name
            folder.mkdir(parents=True, exist_ok=True)
            list(pool.map(_register, [folder] * len(METHODS), METHODS))


if __name__ == "__main__":
    main()
