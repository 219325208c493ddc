"""`best_fields` against the best method, as in the benchmark `error`, on these other sets.

The methods were run anew, and TV-L1 takes the place of the affine.
"""

import argparse
from pathlib import Path

from benchmarks.error.best import fusion_row, print_rows
from benchmarks.error.register import DEFORMABLE
from benchmarks.pairs.register import SETS_AND_GROUPS
from benchmarks.pairs.scores import registered_pairs
from benchmarks.shared.contenders import available
from benchmarks.shared.experiments import sets_to_judge, without_input_warnings, workers

METHODS = DEFORMABLE + available("TV-L1 15")


def _of_a_set(folder: Path) -> dict[str, float]:
    pairs = registered_pairs(folder)
    with without_input_warnings():
        return fusion_row((pair, {one: fields[one] for one in METHODS}) for pair, fields in pairs)


def run(options: argparse.Namespace) -> None:
    names = sets_to_judge(options, SETS_AND_GROUPS)
    with workers() as pool:
        print_rows("Pairs", names, pool.map(_of_a_set, [options.folder / one for one in names]))
