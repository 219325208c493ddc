"""Does quality control find three failed cases among 36, and spare the sound ones?

    python benchmarks/quality.py FOLDER [--design]

The images are real, and the failures simulated: one field is shifted by 3 pixels, one is flipped
and one is zero. FOLDER holds what pair_registrations.py made.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from anatomies import OASIS, SKULLS
from labelled_groups import as_supplied
from pair_scores import registered_pairs

import regeval
from regeval.core.grid import Grid

N_CASES = 36
N_TRIALS = 10
SHIFT = 3  # pixels
HEART_METHODS = ("Greedy NCC 1.7 0.7", "ANTsPy defaults")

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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--design", action="store_true", help="not the held-out cases")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", regeval.InputWarning)
    subjects = slice(100, 145) if arguments.design else slice(200, 300)
    rows = [
        *_brains("OASIS", OASIS, subjects, "plain-fluid"),
        *_brains("OASIS with skulls", SKULLS, subjects, "pairwise"),
        *_hearts(arguments.folder / ("acdc to systole" + " A" * arguments.design)),
    ]
    print(pd.DataFrame(dict(rows)).T.to_string())


if __name__ == "__main__":
    main()
