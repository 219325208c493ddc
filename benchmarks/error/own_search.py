"""How often the declared winner is wrong, when a field from regeval's own search competes.

Each contest has a random half of a set's pairs, that field, and the four best other methods. Every
significant difference between two of them has a winner, which is wrong if its Dice on those pairs
is lower by over 0.01, or its TRE higher by over half a voxel.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import regeval
from benchmarks.error.register import DEFORMABLE
from benchmarks.error.sets import SETS
from benchmarks.groups.scores import rough_mask
from benchmarks.pairs.scores import case_results, truth_of
from benchmarks.shared.experiments import kept, require_registered, workers
from benchmarks.shared.pairs import unit_scale
from benchmarks.shared.settings import sized
from benchmarks.shared.tables import print_table
from regeval.comparison.stats.intervals import OF_PAIRS, lower_limits
from regeval.comparison.stats.label_free import misregistration_gaps
from regeval.stack.stacks import make_stack

NAMES = sized(("echo", "acdc", "sunnybrook", "retina centred", "middlebury"), tiny=("sunnybrook",))
OWN = ("fluid", "block-matching")
N_GOOD = 4
WORSE = 0.01  # in Dice, or in what stands for it
N_CONTESTS = sized(200, tiny=4)


def _scored(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """The truth and the parts of the score, by method and by pair. The `OWN` come last."""
    truth, parts = [], []
    for name, pair in SETS[folder.name].load().items():
        require_registered(folder / f"{name}.npz")
        stored = np.load(folder / f"{name}.npz")
        fields = {method: stored[method] for method in DEFORMABLE}
        images = np.array([unit_scale(pair.fixed), unit_scale(pair.moving)])
        fields |= {one: regeval.register(images, one, reference="0").to_numpy()[1] for one in OWN}
        truth.append([truth_of(pair, field) for field in fields.values()])
        moving = make_stack(pair.moving[None], pair.grid)
        mask = rough_mask(pair.labels[0]) if pair.labels else None
        cases = case_results(pair, diagnose=False, moving=moving, fields=fields, mask=mask)
        parts.append([case.misregistration for case in cases])
    return np.transpose(truth), list(zip(*parts, strict=True))


def _kept_scores(folder: Path) -> tuple[np.ndarray, list]:
    return kept(_scored, folder, "own-search")


def _contests(truth: np.ndarray, parts: list, own: list[int], is_known: bool) -> pd.Series:
    rng = np.random.default_rng(0)
    n_pairs = truth.shape[1]
    methods = [*own, *np.argsort(-truth[: len(DEFORMABLE)].mean(axis=1))[:N_GOOD]]
    is_own = is_known & np.isin(methods, own)
    n_winners = n_wrong = 0
    for _ in range(N_CONTESTS):
        pairs = rng.choice(n_pairs, max(n_pairs // 2, 2), replace=False)
        chosen = [[parts[method][pair] for pair in pairs] for method in methods]
        gaps = misregistration_gaps(chosen, is_own)
        wins = lower_limits(gaps, OF_PAIRS["misregistration"][1], 0.95).T > 0
        means = truth[np.ix_(methods, pairs)].mean(axis=1)
        n_winners += wins.sum()
        n_wrong += np.sum(wins & (np.subtract.outer(means, means) < -WORSE))
    return pd.Series({"winners": n_winners, "wrong": n_wrong})


def run(options: argparse.Namespace) -> None:
    with workers() as pool:
        scored = list(pool.map(_kept_scores, [options.folder / name for name in NAMES]))
    line_ups: dict[str, tuple[list[int], bool]] = {"none of regeval's own": ([], False)}
    for own, method in enumerate(OWN, len(DEFORMABLE)):
        line_ups[f"{method}, taken for any other field"] = [own], False
        line_ups[f"{method}, known as regeval's"] = [own], True
    for title, line_up in line_ups.items():
        table = pd.DataFrame([_contests(*one, *line_up) for one in scored], NAMES)
        table.loc["all"] = table.sum()
        table["share wrong"] = table["wrong"] / table["winners"]
        print_table(f"{title}; {N_CONTESTS} contests a set", table, decimals=3)
