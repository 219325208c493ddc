"""Is the fused field of `best_fields` as good as the method that the truth would choose?

Eight ordinary methods compete on each set, without a mask. The error is the mean TRE in voxels, or
one less Dice; "ratio" is that of the fused fields over that of the method with the least.
"""

import argparse
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

import regeval
from benchmarks.error.register import DEFORMABLE
from benchmarks.error.sets import SETS
from benchmarks.pairs.scores import PIXELS_A_DICE, truth_of
from benchmarks.shared.experiments import kept, require_registered, workers
from benchmarks.shared.pairs import Pair
from benchmarks.shared.tables import print_table
from regeval.stack.stacks import make_stack


def fusion_row(pairs: Iterable[tuple[Pair, dict[str, np.ndarray]]]) -> dict[str, float]:
    errors, logs, folds = [], [], []
    for pair, fields in pairs:
        images = (make_stack(image[None], pair.grid) for image in (pair.fixed, pair.moving))
        try:
            result = regeval.compare_pairs(*images, fields, diagnose=False)
        except regeval.InputError as error:  # a tool has diverged, and left the image altogether
            print(f"A pair is left out: {error}", flush=True)
            continue
        (best,) = regeval.best_fields(result).values()
        candidates = [*fields.values(), best.to_numpy()]
        truths = np.array([truth_of(pair, field) for field in candidates])
        errors.append(1 - truths if pair.labels else -PIXELS_A_DICE * truths)
        logs.append(np.log(result.score.to_numpy()[:, 0]))
        folds.append([float((one <= 0).mean()) for one in regeval.jacobian_determinant(candidates)])
    *of_methods, fused = np.mean(errors, axis=0)
    truly_best = np.argmin(of_methods)
    return {
        "pairs": len(errors),
        "the score's winner": of_methods[np.mean(logs, axis=0).argmin()],
        "the best method": of_methods[truly_best],
        "best_fields": fused,
        "ratio": fused / of_methods[truly_best],
        "its folds, %": 100 * np.mean(folds, axis=0)[-1],
        "that method's, %": 100 * np.mean(folds, axis=0)[truly_best],
    }


def _of_a_set(folder: Path) -> dict[str, float]:
    def fields_of(name: str) -> dict[str, np.ndarray]:
        require_registered(folder / f"{name}.npz")
        stored = np.load(folder / f"{name}.npz")
        return {one: stored[one] for one in ("affine", *DEFORMABLE) if one in stored}

    return fusion_row((pair, fields_of(name)) for name, pair in SETS[folder.name].load().items())


def print_rows(title: str, names: list[str], rows: Iterable[dict[str, float]]) -> None:
    if names:
        table = pd.DataFrame(list(rows), pd.Index(names, name="set"))
        print_table(f"{title}: the mean ratio is {table.ratio.mean():.3f}", table, decimals=3)


def _kept_row(folder: Path) -> dict[str, float]:
    return kept(_of_a_set, folder, "best")


def run(options: argparse.Namespace) -> None:
    parts = {"Design": False} | ({} if options.design else {"Held out": True})
    with workers() as pool:
        for title, held_out in parts.items():
            names = [name for name in options.only or SETS if SETS[name].held_out == held_out]
            print_rows(title, names, pool.map(_kept_row, [options.folder / one for one in names]))
