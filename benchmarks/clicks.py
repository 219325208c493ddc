"""How often clicks settle a duel of two good methods, for a simulated user.

    python benchmarks/clicks.py FOLDER [--design] [--csv FILE] [--figure FILE]

The user clicks each true match with a Gaussian error of 0.7 voxels along each axis, and skips none.
The careless one also puts one click in ten anywhere within 20 voxels. The good methods are the
better half by their true mean error over the foreground. Two are made equal by scaling the errors
of the worse one, and are looked at after 60, 120 and 180 clicks. The registrations are kept in the
folder, which may be that of error_registrations.py.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from click_sets import DESIGN, HELD_OUT, Registered
from long_runs import judging_arguments, kept, workers
from matplotlib.figure import Figure

import regeval
from regeval.comparison.settling import sampling
from regeval.comparison.settling.candidates import find_candidates
from regeval.comparison.settling.inputs import Points, by_case
from regeval.comparison.settling.rounds import Review
from regeval.core.stacks import make_stack
from regeval.measures.error.pyramid import on_unit_scale

CLICK_ERROR = 0.7  # voxels
WILD_SHARE = 0.1
WILD_REACH = 20  # voxels
LEAST_GAP = 0.1  # of the lower error
N_TRIALS = 100
N_CLICKS = (15, 30, 60, 120, 180)
ROUNDS = (60, 120, 180)
N_FOR_TRUTH = 100_000  # points of a set
USERS = {
    "suggested": 0,
    "suggested, careless": WILD_SHARE,
    "random": 0,
    "random, careless": WILD_SHARE,
}
SETS = DESIGN | HELD_OUT


def _compared(images: Registered) -> xr.Dataset:
    def named(arrays: list[np.ndarray]) -> dict[str, xr.DataArray]:
        pairs = enumerate(zip(arrays, images.grids, strict=True))
        return {f"s{i}": make_stack(array[None], grid) for i, (array, grid) in pairs}

    if images.fixed is None:
        fields = {name: np.array(some) for name, some in images.fields.items()}
        return regeval.compare(named(images.moving), fields=fields, diagnose=False)
    return regeval.compare_pairs(
        named(images.fixed), named(images.moving), images.fields, diagnose=False
    )


@dataclass(frozen=True)
class Sample:
    """Points that may be drawn, their true matches, and two or more methods' predictions."""

    review: Review
    points: Points
    matches: np.ndarray
    ends: np.ndarray

    @classmethod
    def of(cls, images: Registered, review: Review, points: Points) -> "Sample":
        matches = np.empty(points.voxels.shape)
        n_cases = len(images.moving)
        for couple, rows in by_case(points.case * n_cases + points.moving_case).items():
            matches[rows] = images.matches(*divmod(couple, n_cases), points.voxels[rows])
        ends = review.inputs.predictions(points, review.methods, fills=True)
        return cls(review, points, matches, ends)

    def lengths(self, vectors: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        return self.review.inputs.lengths(self.points.select(rows), vectors)

    def true_errors(self) -> np.ndarray:
        errors = self.lengths(self.ends - self.matches)
        return np.mean(
            [errors[:, rows].mean(axis=1) for rows in by_case(self.points.case).values()], 0
        )

    def scaled(self, factors: np.ndarray) -> "Sample":
        return replace(
            self, ends=self.matches + factors[:, None, None] * (self.ends - self.matches)
        )


def _foreground_points(images: Registered) -> Points:
    """Evenly over each case's foreground, with or without a feature."""
    rng = np.random.default_rng(0)
    n_cases = len(images.moving)
    count = N_FOR_TRUTH // n_cases
    regions = [
        on_unit_scale(image, grid.spacing)[1]
        for image, grid in zip(images.fixed or images.moving, images.grids, strict=True)
    ]
    voxels = np.concatenate([rng.choice(np.argwhere(region), count) for region in regions])
    case = np.repeat(np.arange(n_cases), count)
    other = case if images.fixed else (case + rng.integers(1, n_cases, len(case))) % n_cases
    return Points(case, other, voxels)


def _in_view(sample: Sample) -> Sample:
    """Without the points whose match lies outside the moving image."""
    is_kept = np.ones(len(sample.matches), bool)
    for case, rows in by_case(sample.points.moving_case).items():
        is_kept[rows] = sample.review.inputs.moving[case].holds(sample.matches[rows])
    return Sample(
        sample.review,
        sample.points.select(is_kept),
        sample.matches[is_kept],
        sample.ends[:, is_kept],
    )


def _clicks(matches: np.ndarray, wild_share: float, rng: np.random.Generator) -> np.ndarray:
    is_wild = rng.random((len(matches), 1)) < wild_share
    wild = rng.uniform(-WILD_REACH, WILD_REACH, matches.shape)
    return matches + np.where(is_wild, wild, rng.normal(0, CLICK_ERROR, matches.shape))


def _trials(
    sample: Sample, chances: np.ndarray, wild_share: float
) -> Iterator[dict[int, sampling.Estimates]]:
    """What `settle` estimates after each number of clicks."""
    inputs = sample.review.inputs
    for trial in range(N_TRIALS):
        rng = np.random.default_rng(trial)
        rows = sampling.draw(sample.points.case, chances, max(N_CLICKS), rng)
        ends = sample.ends[:, rows]
        errors = sample.lengths(ends - _clicks(sample.matches[rows], wild_share, rng), rows)
        distances = sample.lengths(ends[:, None] - ends[None], rows)
        owners = np.column_stack(sample.points.select(rows)[: 2 if inputs.is_group else 1])
        yield {
            n: sampling.estimate(
                errors[:, :n],
                distances[..., :n],
                chances[rows[:n]],
                owners[:n],
                len(inputs.cases),
                0.95,
            )
            for n in N_CLICKS
        }


def _winner(found: sampling.Estimates) -> int | None:
    best, *tied = sampling.unbeaten(found, [0, 1])
    return None if tied else best


def _duel(images: Registered, result: xr.Dataset, even: Sample) -> Iterator[dict]:
    """The first method is the better. `even` is the two methods' sample of the foreground."""
    review = Review.of(result)
    points, preference, _ = find_candidates(review.inputs, review.methods)
    suggested = Sample.of(images, review, points)
    errors = even.true_errors()
    for kind, factors in (("unequal", np.ones(2)), ("equal", errors[0] / errors)):
        if kind == "unequal" and errors[1] < (1 + LEAST_GAP) * errors[0]:
            continue
        for user, wild_share in USERS.items():
            sample = (suggested if user.startswith("suggested") else even).scaled(factors)
            chances = np.ones(len(sample.matches))
            if user.startswith("suggested"):
                disagreement = sample.lengths(sample.ends[0] - sample.ends[1])
                chances = sampling.chances_of(points.case, disagreement, preference)
            for found in _trials(sample, chances, wild_share):
                winners = {n: _winner(one) for n, one in found.items()}
                first = next((winners[n] for n in ROUNDS if winners[n] is not None), None)
                for n, winner in {**winners, "three rounds": first}.items():
                    yield {
                        "kind": kind,
                        "user": user,
                        "clicks": str(n),
                        "right": winner == 0,
                        "wrong": winner == 1,
                    }


def _play(folder: Path, *, load: Callable[[Path], Registered]) -> pd.DataFrame:
    images = load(folder)
    result = _compared(images)
    even = _in_view(Sample.of(images, Review.of(result), _foreground_points(images)))
    errors = even.true_errors()
    good = np.argsort(errors)[: (len(errors) + 1) // 2]
    tables = []
    for two in map(list, combinations(good, 2)):
        duel = result.isel(registration=two)
        rows = pd.DataFrame(_duel(images, duel, replace(even, ends=even.ends[two])))
        table = rows.groupby(["kind", "user", "clicks"]).mean().reset_index()
        by_score = duel.isel(registration=0).sel(against=duel.registration.item(1))
        tables.append(
            table.assign(
                duel=" against ".join(duel.registration.values),
                error=errors[two[0]],
                gap=errors[two[1]] / errors[two[0]] - 1,
                score_right=bool(by_score.difference_high < 0),
                score_wrong=bool(by_score.difference_low > 0),
            )
        )
    return pd.concat(tables).assign(set=folder.name)


def _played(folder: Path) -> pd.DataFrame:
    folder.mkdir(parents=True, exist_ok=True)
    return kept(partial(_play, load=SETS[folder.name]), folder, "clicks")


def main() -> None:
    arguments = judging_arguments(__doc__)
    names = arguments.only or list(DESIGN if arguments.design else HELD_OUT)
    with workers() as pool:
        duels = pd.concat(pool.map(_played, [arguments.folder / name for name in names]))
    if arguments.csv:
        duels.to_csv(arguments.csv, index=False)
    pd.set_option("display.width", 200, "display.max_rows", 500)
    print(
        (100 * duels.groupby(["kind", "user", "clicks"])[["right", "wrong"]].mean())
        .unstack()
        .round(1)
    )


if __name__ == "__main__":
    main()
