"""How often clicks settle a duel of two good methods, for a simulated user.

The user clicks each true match with a Gaussian error of 0.7 voxels along each axis, and skips none.
The careless one also puts one click in ten anywhere within 20 voxels, and the precise one errs by
0.2 voxels. The good methods are the better half by their true mean error over the foreground. The
registrations are kept in the folder, and the curve is drawn there as clicks.png.
"""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import regeval
from benchmarks.clicks.sets import DESIGN, HELD_OUT, Registered
from benchmarks.shared.experiments import add_csv_option, add_set_options, kept, workers
from benchmarks.shared.settings import sized
from benchmarks.shared.tables import print_table
from regeval.clicks.candidates import find_candidates
from regeval.clicks.inputs import CasePoints, Inputs, by_case
from regeval.clicks.rounds import ClickingRound
from regeval.clicks.sampling import chances_of, draw, estimate_from_clicks, unbeaten
from regeval.matching.pyramid import on_unit_scale
from regeval.output.figures import png_of
from regeval.stack.stacks import make_stack

CLICK_ERROR = 0.7  # voxels
WILD_SHARE = 0.1
WILD_REACH = 20  # voxels
LEAST_GAP = 0.1  # of the lower error
N_TRIALS = sized(30, tiny=2)
N_CLICKS = (15, 30, 60, 120, 180)
ROUNDS = (60, 120, 180)
N_FOR_TRUTH = sized(60_000, tiny=2000)  # points of a set
SUGGESTED, RANDOM = "suggested", "random"
USERS = {  # the error of a click in voxels, and the share of wild ones
    "careful": (CLICK_ERROR, 0),
    "careless": (CLICK_ERROR, WILD_SHARE),
    "precise": (0.2, 0),
}
UNEQUAL = "errors differ by over 10%"
SWAPPED = "equal: the two methods' errors, swapped at half of the points"
SCALED = "equal means: the worse one's errors scaled down"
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
    """Points that may be drawn, with their `preference`; and how far each method `misses` there."""

    inputs: Inputs
    points: CasePoints
    preference: np.ndarray
    misses: np.ndarray

    @classmethod
    def of(
        cls, images: Registered, review: ClickingRound, points: CasePoints, preference: np.ndarray
    ) -> "Sample":
        """Without those whose match is not known, or lies outside the moving image."""
        inputs = review.inputs
        matches = np.empty(points.voxels.shape)
        is_kept = np.empty(len(matches), bool)
        n_cases = len(images.moving)
        for couple, rows in by_case(points.case * n_cases + points.moving_case).items():
            case, moving_case = divmod(couple, n_cases)
            matches[rows] = images.matches(case, moving_case, points.voxels[rows])
            is_kept[rows] = inputs.moving[moving_case].holds(matches[rows])
        points = points.select(is_kept)
        ends = inputs.predictions(points, review.methods, fills=True)
        return cls(inputs, points, preference[is_kept], ends - matches[is_kept])

    def lengths(self, vectors: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        return self.inputs.lengths(self.points.select(rows), vectors)

    def true_errors(self) -> np.ndarray:
        errors = self.lengths(self.misses)
        by_cases = [errors[:, rows].mean(axis=1) for rows in by_case(self.points.case).values()]
        return np.mean(by_cases, axis=0)

    def duel(self, two: list[int], kind: str, ratio: float) -> "Sample":
        """The first of the two is the better, with this `ratio` of the other's error."""
        better, worse = self.misses[two]
        is_swapped = np.random.default_rng(0).random((len(better), 1)) < 0.5
        misses = {
            UNEQUAL: (better, worse),
            SWAPPED: np.where(is_swapped, (worse, better), (better, worse)),
            SCALED: (better, ratio * worse),
        }
        return replace(self, misses=np.array(misses[kind]))


def _foreground_points(images: Registered) -> CasePoints:
    """Evenly over each case's foreground, with or without a feature."""
    rng = np.random.default_rng(0)
    n_cases = len(images.moving)
    count = N_FOR_TRUTH // n_cases
    voxels = []
    for image, grid, truth in zip(
        images.fixed or images.moving, images.grids, images.truth, strict=True
    ):
        region = on_unit_scale(image, grid.spacing)[1] & np.isfinite(truth).all(axis=-1)
        voxels.append(rng.choice(np.argwhere(region), count))
    case = np.repeat(np.arange(n_cases), count)
    other = case if images.fixed else (case + rng.integers(1, n_cases, len(case))) % n_cases
    return CasePoints(case, other, np.concatenate(voxels))


def _slips(
    shape: tuple[int, ...], error: float, wild_share: float, rng: np.random.Generator
) -> np.ndarray:
    is_wild = rng.random((shape[0], 1)) < wild_share
    wild = rng.uniform(-WILD_REACH, WILD_REACH, shape)
    return np.where(is_wild, wild, rng.normal(0, error, shape))


def _winners(sample: Sample, rows: np.ndarray, chances: np.ndarray, slips: np.ndarray) -> dict:
    """As `settle` has them after each number of clicks, and the first in three rounds."""
    misses = sample.misses[:, rows]
    errors = sample.lengths(misses - slips, rows)
    by_click = errors, sample.lengths(misses[:, None] - misses[None], rows), chances[rows]
    owners = np.column_stack(sample.points.select(rows)[: 2 if sample.inputs.is_group else 1])
    winners = {}
    for n in N_CLICKS:
        so_far = (values[..., :n] for values in by_click)
        found = estimate_from_clicks(*so_far, owners[:n], len(sample.inputs.cases), 0.95)
        best, *tied = unbeaten(found, [0, 1])
        winners[str(n)] = None if tied else best
    named = [winners[str(n)] for n in ROUNDS if winners[str(n)] is not None]
    return winners | {"3 rounds": named[0] if named else None}


def _trials(sample: Sample, drawing: str, rng: np.random.Generator) -> Iterator[dict]:
    cases = sample.points.case
    chances = np.ones(len(cases))
    if drawing == SUGGESTED:
        disagreement = sample.lengths(sample.misses[0] - sample.misses[1])
        chances = chances_of(cases, disagreement, sample.preference)
    for _ in range(N_TRIALS):
        rows = draw(cases, chances, max(N_CLICKS), rng)
        for user, habits in USERS.items():
            slips = _slips(sample.misses[0, rows].shape, *habits, rng)
            for clicks, winner in _winners(sample, rows, chances, slips).items():
                yield {"user": user, "clicks": clicks, "right": winner == 0, "wrong": winner == 1}


def _play(folder: Path, *, load: Callable[[Path], Registered]) -> pd.DataFrame:
    images = load(folder)
    result = _compared(images)
    review = ClickingRound(result)
    everywhere = _foreground_points(images)
    samples = {RANDOM: Sample.of(images, review, everywhere, np.ones(len(everywhere.case)))}
    errors = samples[RANDOM].true_errors()
    good = np.argsort(errors)[: (len(errors) + 1) // 2]
    points, preference, _ = find_candidates(review.inputs, [review.methods[one] for one in good])
    samples[SUGGESTED] = Sample.of(images, review, points, preference)
    rng = np.random.default_rng(0)
    tables = []
    for better, worse in combinations(good, 2):
        ratio = errors[better] / errors[worse]
        by_score = result.isel(registration=better, against=worse)
        about = {
            "set": folder.name,
            "error": errors[better] / images.grids[0].spacing.min(),
            "gap": 1 / ratio - 1,
            "right by score": float(by_score.difference_high < 0),
            "wrong by score": float(by_score.difference_low > 0),
        }
        plays = [(SUGGESTED, kind) for kind in (SWAPPED, SCALED)]
        plays += [(SUGGESTED, UNEQUAL), (RANDOM, UNEQUAL)] if about["gap"] > LEAST_GAP else []
        for drawing, kind in plays:
            duel = samples[drawing].duel([better, worse], kind, ratio)
            rates = pd.DataFrame(_trials(duel, drawing, rng)).groupby(["user", "clicks"]).mean()
            tables.append(rates.reset_index().assign(drawing=drawing, kind=kind, **about))
    return pd.concat(tables)


def _played(folder: Path) -> pd.DataFrame:
    return kept(partial(_play, load=SETS[folder.name]), folder, "clicks")


def _curve(by_set: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(8, 3.8), layout="constrained")
    axes = figure.subplots()
    for (drawing, user), rows in by_set.groupby(["drawing", "user"]):
        rates = (
            100
            * rows.pivot(index="set", columns="clicks", values="right")[list(map(str, N_CLICKS))]
        )
        colour = "#0072b2" if drawing == SUGGESTED else "#d55e00"
        style = {"careful": "o-", "careless": "s--", "precise": "^:"}[user]
        label = f"{drawing} points, {user} user"
        axes.errorbar(
            N_CLICKS,
            rates.mean(),
            rates.sem(),
            color=colour,
            capsize=2,
            markersize=4,
            label=label,
            fmt=style,
        )
    axes.set(xlabel="Clicks of a simulated user", ylabel="Duels with the right winner (%)")
    axes.set(xticks=N_CLICKS, ylim=(0, 100))
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(
        title="Mean ± standard error over the sets", frameon=False, loc="outside right center"
    )
    return figure


def _report(duels: pd.DataFrame, by_set: pd.DataFrame) -> None:
    pooled = 100 * by_set.groupby(["kind", "drawing", "user", "clicks"])[["right", "wrong"]].mean()
    order = [*map(str, N_CLICKS), "3 rounds"]
    print_table("Right winners (%)", pooled.right.loc[UNEQUAL].unstack()[order])
    print_table("Wrong winners (%)", pooled.wrong.loc[UNEQUAL].unstack()[order])
    print_table("Winners among equals (%)", pooled.drop(UNEQUAL).sum(axis=1).unstack()[order])
    at_60 = duels.query("kind == @UNEQUAL and user == 'careful' and clicks == '60'")
    rates = ["right", "wrong", "right by score", "wrong by score"]
    sets = at_60.groupby(["drawing", "set"])
    about = {"duels": sets.size(), "error": sets.error.median(), "gap": sets.gap.median()}
    print_table(
        "At 60 clicks (%; median error in voxels)", (100 * sets[rates].mean()).assign(**about)
    )
    gaps = at_60.groupby(["drawing", pd.cut(at_60.gap, [LEAST_GAP, 0.2, 0.3, 0.5, np.inf])])
    print_table("The same, by gap", (100 * gaps[rates].mean()).assign(duels=gaps.size()))


def add_options(parser: argparse.ArgumentParser) -> None:
    add_set_options(parser, list(SETS))
    add_csv_option(parser)


def run(options: argparse.Namespace) -> None:
    names = options.only or list(DESIGN if options.design else HELD_OUT)
    with workers() as pool:
        duels = pd.concat(pool.map(_played, [options.folder / name for name in names]))
    keys = ["set", "kind", "drawing", "user", "clicks"]
    by_set = duels.groupby(keys)[["right", "wrong"]].mean().reset_index()
    _report(duels, by_set)
    curve = _curve(by_set[by_set.kind == UNEQUAL])
    (options.folder / "clicks.png").write_bytes(png_of(curve, 150))
    if options.csv:
        by_set.to_csv(options.csv, index=False, float_format="%.4f")
