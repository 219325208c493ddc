"""How well `estimate_error` tells the true error.

Each pair's figures are kept while regeval's code stays the same, so a second call goes on where the
first stopped. A voxel is the finest spacing. A case without an estimate counts as a miss, but
has no rank. Coverage is over the landmarks that were judged. FOLDER gets the plot `error.png`.
"""

import argparse
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import ndimage
from scipy.stats import spearmanr

from benchmarks.error.planted import Truth
from benchmarks.error.sets import SETS
from benchmarks.shared.experiments import add_csv_option, kept, sets_to_register, workers
from benchmarks.shared.pairs import Pair
from benchmarks.shared.tables import print_table
from regeval.output.figures import new_figure, png_of, series_style, styled
from regeval.scores.error import ErrorEstimator
from regeval.scores.error_map import ErrorMap
from regeval.scores.outcome import judge
from regeval.warps.fields import endpoints
from regeval.warps.resample import nearest

TOLERANCE = 3  # voxels
MASK_MARGIN = 5  # voxels round the labels
DRAWN = np.array([0.1, 200])  # voxels; a case beyond is drawn on the edge


@cache
def _pairs(set_name: str) -> dict[str, Pair]:
    return SETS[set_name].load()


def _against_landmarks(pair: Pair, field: np.ndarray, estimate: ErrorMap) -> dict[str, float]:
    errors = Truth(*pair.landmarks).errors(field, pair.spacing)
    places = np.clip(pair.landmarks[0], 0, np.array(pair.fixed.shape) - 1)
    bounds = nearest(estimate.error_high, places)
    is_judged = np.isfinite(bounds)
    voxel = pair.spacing.min()
    tight = 3 * np.median(errors) + 2 * voxel
    return {
        "truth": errors.mean() / voxel,
        "points judged": is_judged.mean(),
        "covered": np.mean(errors[is_judged] <= bounds[is_judged]) if is_judged.any() else np.nan,
        "tight": float(is_judged.any() and np.median(bounds[is_judged]) < tight),
    }


def _against_labels(pair: Pair, field: np.ndarray, estimate: ErrorMap) -> dict[str, float]:
    fixed, moving = pair.labels
    warped = nearest(moving, endpoints(field))
    both = [(fixed == label, warped == label) for label in np.unique(fixed)[1:]]
    dice = np.mean(
        [2 * np.sum(ours & theirs) / (ours.sum() + theirs.sum()) for ours, theirs in both]
    )
    distances = ndimage.distance_transform_edt(fixed == 0, pair.spacing / pair.spacing.min())
    in_mask = estimate.summary(distances <= MASK_MARGIN).error
    return {"dice": dice, "error in mask": in_mask / pair.spacing.min()}


def score_pair(pair: Pair, fields: dict[str, np.ndarray]) -> list[dict]:
    """One row a method, with lengths in voxels."""
    estimator = ErrorEstimator(pair.fixed, pair.grid, pair.moving, pair.grid)
    against = _against_landmarks if pair.landmarks else _against_labels
    voxel = pair.spacing.min()
    rows = []
    for method, field in fields.items():
        estimate = estimator.estimate(field)
        summary = estimate.summary(None)
        lengths = {name: getattr(summary, name) / voxel for name in summary._fields[:3]}
        row = {"method": method, "verdict": judge(summary, TOLERANCE * voxel).word, **lengths}
        rows.append(row | {"judged": summary.judged_share} | against(pair, field, estimate))
    return rows


def _score_file(folder: Path, *, name: str) -> list[dict]:
    rows = score_pair(_pairs(folder.name)[name], dict(np.load(folder / f"{name}.npz")))
    return [{"set": folder.name, "pair": name} | row for row in rows]


def _kept_scores(file: Path) -> list[dict]:
    return kept(partial(_score_file, name=file.stem), file.parent, file.stem)


def accuracy(cases: pd.DataFrame) -> pd.Series:
    """Against the mean target registration error of each case."""
    truth, error = cases["truth"], cases["error"]
    is_estimated = error.notna()
    is_near = (error - truth).abs() <= 0.5
    factor = np.maximum(error / truth, truth / error)
    fails = cases["verdict"] == "fail"
    is_bounded = (cases["error_low"] <= truth) & (truth <= cases["error_high"])
    figures = {
        "cases": len(cases),
        "estimated": is_estimated.mean(),
        "rank": spearmanr(error[is_estimated], truth[is_estimated])[0],
        "within 2": (is_near | (factor <= 2)).mean(),
        "within 1.5": (is_near | (factor <= 1.5)).mean(),
        "over 4 fail": fails[truth > 4].mean(),
        "under 2 fail": fails[truth < 2].mean(),
        "over 4 pass": (cases["verdict"][truth > 4] == "pass").mean(),
        "under 2 pass": (cases["verdict"][truth < 2] == "pass").mean(),
        "mean bounded": is_bounded.mean(),
    }
    return pd.Series(figures | cases[["points judged", "covered", "tight"]].mean().to_dict())


def agreement_with_dice(cases: pd.DataFrame) -> pd.Series:
    """Rank correlations of the methods' means, and the median of those within a pair."""
    means = cases.groupby("method")[["dice", "error", "error in mask"]].mean()
    estimated = cases.dropna(subset="error in mask").groupby("pair")
    within = [-spearmanr(pair["dice"], pair["error in mask"])[0] for _, pair in estimated]
    figures = {
        "cases": len(cases),
        "estimated": cases["error"].notna().mean(),
        "no mask": -spearmanr(means["dice"], means["error"])[0],
        "mask": -spearmanr(means["dice"], means["error in mask"])[0],
        "within a pair": np.median(within) if within else np.nan,
        "judged": cases["judged"].mean(),
    }
    return pd.Series(figures)


def print_tables(cases: pd.DataFrame) -> None:
    kinds = cases["set"].map(lambda name: SETS[name].kind)
    is_held_out = cases["set"].map(lambda name: SETS[name].held_out)
    has_points = kinds.isin(["landmarks", "simulated"])
    for title, chosen in (("Design", ~is_held_out), ("Held out", is_held_out)):
        for figures, part in ((accuracy, has_points), (agreement_with_dice, ~has_points)):
            sets = dict(list(cases[chosen & part].groupby("set", sort=False)))
            if sets and figures is accuracy:
                sets["pooled, real"] = cases[chosen & (kinds == "landmarks")]
                sets["pooled, all"] = cases[chosen & part]
            if sets:
                table = pd.DataFrame({name: figures(rows) for name, rows in sets.items()}).T
                print_table(title, table.astype({"cases": int}))


@styled()
def against_the_truth(cases: pd.DataFrame) -> Figure:
    title = "Estimated against true error; a point is one registration of one pair"
    figure, (row,) = new_figure(1, 2, 4.4, title, sharex=True, sharey=True)
    for index, (name, rows) in enumerate(cases.dropna(subset="truth").groupby("set", sort=False)):
        label = name + ", simulated warps" * (SETS[name].kind == "simulated")
        look = series_style(index) | {"linestyle": "", "markersize": 2.5, "alpha": 0.7}
        lengths = rows[["truth", "error"]].clip(*DRAWN)
        row[int(SETS[name].held_out)].plot(lengths["truth"], lengths["error"], label=label, **look)
    for axes, part in zip(row, ("Design sets", "Held-out sets"), strict=True):
        axes.fill_between(DRAWN, DRAWN / 2, DRAWN * 2, color="0.9", zorder=0)
        axes.plot(DRAWN, DRAWN, color="0.5", linewidth=0.8, zorder=1)
        axes.text(0.04, 0.94, "grey: within a factor of two", transform=axes.transAxes)
        axes.set(xscale="log", yscale="log", xlim=DRAWN, ylim=DRAWN, title=part)
        axes.set(xlabel="Mean target registration error (voxels)")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), markerscale=2)
    row[0].set(ylabel="Estimated error (voxels)")
    return figure


def add_options(parser: argparse.ArgumentParser) -> None:
    add_csv_option(parser)


def run(options: argparse.Namespace) -> None:
    names = sets_to_register(options, SETS)
    files = [file for name in names for file in sorted((options.folder / name).glob("*.npz"))]
    if not files:
        raise SystemExit(f"{options.folder} has no registrations. Run the step `register` first.")
    with workers() as pool:
        cases = pd.DataFrame([row for rows in pool.map(_kept_scores, files) for row in rows])
    print_tables(cases)
    if "truth" in cases:  # only the sets with landmarks have one
        (options.folder / "error.png").write_bytes(png_of(against_the_truth(cases), 150))
    if options.csv:
        cases.to_csv(options.csv, index=False, float_format="%.4g")
