"""How often is one pair's right transform doubted, and how often is a wrong reading noticed?

Each pair has the affine that fits its true points, as a matrix, and those of its registrations that
are within two voxels of them, as arrays. A misreading counts if it adds three to that.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.error.planted import Truth
from benchmarks.error.register import DEFORMABLE
from benchmarks.error.sets import TRIALS
from benchmarks.shared.experiments import workers
from benchmarks.shared.pairs import Pair
from benchmarks.shared.tables import print_table
from regeval.api.pair_request import pair_request
from regeval.comparison.request import Options
from regeval.engine.tasks import compute
from regeval.scores.convention_check import convention_warnings, plan_sample
from regeval.stack.stacks import make_stack
from regeval.warps.algebra import fit_affine
from regeval.warps.fields import transformed

RIGHT = 2  # voxels
WRONG = 3


def is_doubted(pair: Pair, transform: np.ndarray) -> bool:
    fixed, moving = (make_stack(image[None], pair.grid) for image in (pair.fixed, pair.moving))
    inputs = {"fixed": fixed, "moving": moving, "fields": {"a": transform}, "convention": "voxel"}
    (case,) = pair_request(Options(), **inputs).cases
    given = case.inputs["a"]
    probe = given.probe.at_place()
    target = case.fixed.image._replace(grid=probe.grid)
    samples = compute([plan_sample(probe, given.field, given.image, target)])
    return bool(convention_warnings(samples, "it"))


def _misreadings(transform: np.ndarray) -> list[np.ndarray]:
    """The opposite direction, and the axes in reverse order."""
    if transform.ndim > 2:
        return [-transform, transform[..., ::-1]]
    order = [*range(len(transform) - 2, -1, -1), -1]
    return [np.linalg.inv(transform), transform[np.ix_(order, order)]]


def _trials(pair: Pair, file: Path) -> Iterator[dict[str, bool]]:
    truth = Truth(*pair.landmarks)
    places = pair.grid.indices()

    def error(one: np.ndarray) -> float:
        field = one if one.ndim > 2 else transformed(places, one) - places
        return truth.errors(np.ascontiguousarray(field), pair.spacing / pair.spacing.min()).mean()

    stored = np.load(file) if file.exists() else {}
    fields = [stored[name] for name in DEFORMABLE if name in stored]
    for transform in [fit_affine(*truth), *(one for one in fields if error(one) <= RIGHT)]:
        yield {"right": is_doubted(pair, transform)}
        wrong = (one for one in _misreadings(transform) if error(one) > error(transform) + WRONG)
        yield from ({"misread": is_doubted(pair, one)} for one in wrong)


def _of_a_set(folder: Path) -> pd.Series:
    pairs = TRIALS[folder.name].load().items()
    rows = [row for name, pair in pairs for row in _trials(pair, folder / f"{name}.npz")]
    table = pd.DataFrame(rows, columns=["right", "misread"], dtype=float)
    return pd.concat([table.count(), table.sum().add_suffix(", doubted")])


def run(options: argparse.Namespace) -> None:
    with workers() as pool:
        rows = pool.map(_of_a_set, [options.folder / name for name in TRIALS])
        table = pd.DataFrame(list(rows), list(TRIALS))
    table.loc["all"] = table.sum()
    print_table("Transforms of one pair at a time", table, decimals=0)
