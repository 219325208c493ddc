"""Does quality control find three failed cases among 36, and spare the sound ones?

The images are real, and the failures simulated: one field is shifted by 3 pixels, one is flipped
and one is zero.
"""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import regeval
from benchmarks.pairs.scores import registered_pairs
from benchmarks.shared.anatomies import OASIS, SKULLS
from benchmarks.shared.experiments import without_input_warnings
from benchmarks.shared.groups import as_supplied
from benchmarks.shared.settings import sized, sized_table, uses_peers
from benchmarks.shared.tables import print_table
from regeval.stack.grid import Grid

N_CASES = sized(36, tiny=10)
N_TRIALS = sized(10, tiny=1)
SHIFT = 3  # pixels
HEART_METHODS = ("Greedy NCC 1.7 0.7", "ANTsPy defaults") if uses_peers() else ("demons 2",)
DESIGN_BRAINS = sized(slice(100, 145), tiny=slice(11))
HELD_OUT_BRAINS = sized(slice(200, 300), tiny=slice(5, 16))
BRAINS = sized_table(
    {"OASIS": (OASIS, "plain-fluid"), "OASIS with skulls": (SKULLS, "pairwise")}, tiny=["OASIS"]
)

Judge = Callable[[np.ndarray, np.ndarray], xr.Dataset]  # of the chosen cases, and their fields


def perturbed(fields: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """With a failure of each kind in the first three."""
    fields = fields.copy()
    indices = Grid.unplaced(fields.shape[1:-1]).indices()
    angle = rng.uniform(0, 2 * np.pi)
    fields[0] += SHIFT * np.float32([np.cos(angle), np.sin(angle)])
    fields[1] = np.flip(indices + fields[1], rng.integers(2)) - indices
    fields[2] = 0
    return fields


def _figures(judge: Judge, fields: np.ndarray) -> dict[str, str]:
    rng = np.random.default_rng(0)
    n_worst = n_by_score = n_found = n_false = 0
    for _ in range(N_TRIALS):
        chosen = rng.permutation(len(fields))[:N_CASES]
        table = regeval.quality_control(judge(chosen, perturbed(fields[chosen], rng)))
        has_failed = table.iloc[:, 0].astype(int) < 3
        n_worst += has_failed[:3].all()
        n_by_score += has_failed[table.score.nlargest(3).index].all()
        n_found += table.flagged[has_failed].sum()
        n_false += table.flagged[~has_failed].sum()
    return {
        "the three worst": f"{n_worst} of {N_TRIALS}",
        "by score alone": f"{n_by_score} of {N_TRIALS}",
        "failures flagged": f"{n_found} of {3 * N_TRIALS}",
        "sound flagged": f"{n_false / N_TRIALS / (len(table) - 3):.1%}",
    }


def _brains(title: str, source: tuple, subjects: slice, method: str) -> Iterator[tuple]:
    images, _ = as_supplied(source, subjects)
    reference = regeval.open_stack(images).subject.item(0)
    fields = regeval.register(images, method, reference=reference).to_numpy()[1:]
    template, images = images[0], images[1:]

    def as_pairs(chosen: np.ndarray, own: np.ndarray) -> xr.Dataset:
        return regeval.compare_pairs(template, images[chosen], {"it": own}, pictures=False)

    def as_a_group(chosen: np.ndarray, own: np.ndarray) -> xr.Dataset:
        return regeval.compare({"it": images[chosen]}, fields={"it": own}, n_samples=100)

    def without_fields(chosen: np.ndarray, own: np.ndarray) -> xr.Dataset:
        return regeval.compare({"it": regeval.warp(images[chosen], own)}, n_samples=100)

    judges = {"pairs": as_pairs, "a group": as_a_group, "registered images": without_fields}
    for how, judge in judges.items():
        yield (title, method, how), _figures(judge, fields)


def _hearts(folder: Path) -> Iterator[tuple]:
    pairs, by_pair = zip(*registered_pairs(folder), strict=True)
    fixed = np.array([pair.fixed for pair in pairs])
    moving = np.array([pair.moving for pair in pairs])

    def judge(chosen: np.ndarray, own: np.ndarray) -> xr.Dataset:
        return regeval.compare_pairs(fixed[chosen], moving[chosen], {"it": own}, pictures=False)

    for method in HEART_METHODS:
        fields = np.array([by_method[method] for by_method in by_pair])
        yield (folder.name, method, "pairs"), _figures(judge, fields)


def run(options: argparse.Namespace) -> None:
    subjects = DESIGN_BRAINS if options.design else HELD_OUT_BRAINS
    hearts = "acdc to systole A" if options.design else "acdc to systole"
    rows = {}
    with without_input_warnings():
        for title, (source, method) in BRAINS.items():
            rows.update(_brains(title, source, subjects, method))
        rows.update(_hearts(options.folder / hearts))
    print_table("Flags for failed cases", pd.DataFrame(rows).T)
