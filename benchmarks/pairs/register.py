"""Make the registrations that `compare_pairs` is tried on, and keep them in a folder.

Each method's are saved as they are finished, so a second call goes on where the first stopped.
The groups that serve as pairs are registered as in the benchmark `groups`, which can share FOLDER.
"""

import argparse
from functools import cache
from pathlib import Path

import numpy as np

import regeval
from benchmarks.groups.register import register_group
from benchmarks.shared.contenders import contenders
from benchmarks.shared.experiments import add_set_options, save_arrays, sets_to_register, workers
from benchmarks.shared.groups import GROUPS
from benchmarks.shared.pairs import SETS, bright_at_one
from benchmarks.shared.settings import sized
from benchmarks.shared.timing import timed

# A groupwise method moves the fixed image too.
METHODS = [name for name in contenders(np.zeros((2, 2))) if "groupwise" not in name]
# In these groups, each subject and the reference are a pair.
TO_A_TEMPLATE = sized(
    ("oasis A", "hippocampus A", "acdc A", "oasis C", "head and neck C"), tiny=("oasis A",)
)
SETS_AND_GROUPS = SETS | {name: GROUPS[name] for name in TO_A_TEMPLATE}


@cache
def _starts(set_name: str) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each pair's images as every tool gets them, and the fields that brought them there."""
    starts = {}
    for name, pair in SETS[set_name].load().items():
        images = np.array([bright_at_one(pair.fixed), bright_at_one(pair.moving)])
        fields = np.zeros((*images.shape, images.ndim - 1), np.float32)
        if SETS[set_name].needs_affine:
            fields = regeval.register(images, "affine", reference="0").to_numpy()
        starts[name] = regeval.warp(images, fields).to_numpy(), fields
    return starts


def _fields(set_name: str, method: str) -> dict[str, np.ndarray]:
    found = {}
    for name, (images, start) in _starts(set_name).items():
        fields = contenders(images[0])[method](images, 0)
        found[name] = (regeval.compose(fields, start).to_numpy() if start.any() else fields)[1]
    return found


def _register(folder: Path, method: str) -> None:
    file = folder / f"{method}.npz"
    if file.exists():
        return
    fields, elapsed = timed(lambda: _fields(folder.name, method))
    save_arrays(fields, file)
    print(f"{folder.name}, {method}: {elapsed:.0f} s", flush=True)


def add_options(parser: argparse.ArgumentParser) -> None:
    add_set_options(parser, list(SETS_AND_GROUPS))


def run(options: argparse.Namespace) -> None:
    with workers() as pool:
        for name in sets_to_register(options, SETS_AND_GROUPS):
            folder = options.folder / name
            if name in TO_A_TEMPLATE:
                register_group(folder, pool)
            else:
                list(pool.map(_register, [folder] * len(METHODS), METHODS))
