"""How often is a sound reading doubted, and how often is a wrong one noticed?

The held-out groups' fields are written as ANTs writes them, rightly or with one mistake, and
checked against the originals alone.
"""

import argparse
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd

import regeval
from benchmarks.groups.scores import open_group
from benchmarks.shared.contenders import SHUFFLE
from benchmarks.shared.experiments import sets_to_judge
from benchmarks.shared.groups import GROUPS
from benchmarks.shared.settings import sized
from benchmarks.shared.tables import print_table
from regeval.engine.tasks import compute
from regeval.output.files import save_field
from regeval.scores.convention_check import convention_warnings, plan_samples
from regeval.stack.grid import Grid
from regeval.stack.group import Group
from regeval.warps.pairing import pair_with_fields

N_SUBJECTS = sized(8, tiny=4)


def _one_reversed(fields: np.ndarray) -> np.ndarray:
    """The subject that moves most, since the reference does not move at all."""
    changed = fields.copy()
    changed[np.abs(fields).reshape(len(fields), -1).mean(axis=1).argmax()] *= -1
    return changed


def _without_lps(fields: np.ndarray) -> np.ndarray:
    return fields * [-1, -1, 1][: fields.shape[-1]]


MISTAKES = {
    "none": lambda fields: fields,
    "RAS for LPS": _without_lps,
    "all reversed": np.negative,
    "voxel-zyx": lambda fields: _without_lps(fields[..., ::-1]),
    "one reversed": _one_reversed,
}


def is_doubted(images: np.ndarray, fields: np.ndarray) -> bool:
    grid = Grid(images.shape[1:], np.eye(4))
    with tempfile.TemporaryDirectory() as folder:
        for index, field in enumerate(fields):
            save_field(np.float32(field), grid, Path(folder, f"s{index}.nii"))
        opened, originals = pair_with_fields(images, regeval.open_fields(folder), "images")
        tasks = plan_samples(Group.of_stack(opened), originals, [None] * len(images))
        return bool(convention_warnings(compute(tasks), "the fields"))


def run(options: argparse.Namespace) -> None:
    doubted = defaultdict(list)
    for name in sets_to_judge(options, GROUPS):
        images, _, fields = open_group(options.folder / name)
        for method in fields.keys() - {"none", SHUFFLE}:
            for mistake, make in MISTAKES.items():
                found = is_doubted(images[:N_SUBJECTS], make(fields[method][:N_SUBJECTS]))
                doubted[mistake, name].append(found)
    counts = pd.Series({key: sum(own) for key, own in doubted.items()}).unstack(0)[list(MISTAKES)]
    counts.loc["all"] = counts.sum()
    n_registrations = sum(map(len, doubted.values())) // len(MISTAKES)
    print_table(f"Warnings, of {n_registrations} registrations in all", counts)
