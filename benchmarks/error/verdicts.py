"""How often a pass or a fail is right, and how well the map follows the error point by point.

A set with landmarks is judged within a mask round those, and has its real registrations beside the
planted errors. Lengths are in tolerances, but in voxels of the finest spacing where it says so.
"""

import argparse
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import spearmanr

from benchmarks.error.planted import Truth, planted, round_the_landmarks
from benchmarks.error.sets import TRIALS
from benchmarks.shared.experiments import kept, require_registered, workers
from benchmarks.shared.pairs import Pair
from benchmarks.shared.tables import print_table
from regeval.scores.error import ErrorEstimator
from regeval.scores.error_map import ErrorMap
from regeval.scores.outcome import is_far_off_somewhere, judge
from regeval.warps.resample import linear

RIGHT = 0.6  # tolerances
WRONG = 1.5
CLEARLY_WRONG = 1.9
GOOD = 2  # voxels: the median error of a registration that is good on the whole
FAR_OFF = 3  # voxels


@cache
def _pairs(set_name: str) -> dict[str, Pair]:
    return TRIALS[set_name].load()


def _point_by_point(pair: Pair, errors: np.ndarray, found: ErrorMap) -> dict[str, float]:
    """Nothing, unless the registration is good. A landmark without a bound is not covered."""
    voxel = pair.spacing.min()
    maps = found.error, found.error_high
    estimates, bounds = (linear(one, pair.landmarks[0], extend=True) for one in maps)
    is_judged = np.isfinite(estimates)
    if np.median(errors) > GOOD * voxel or is_judged.sum() < 5:
        return {}
    is_far_off = errors > FAR_OFF * voxel
    return {
        "rank": spearmanr(estimates[is_judged], errors[is_judged])[0],
        "far off": is_far_off.sum(),
        "far off and covered": np.sum(errors[is_far_off] <= bounds[is_far_off]),
        "median bound": np.median(bounds[is_judged]) / voxel,
    }


def _judge_pair(folder: Path, *, name: str) -> list[dict]:
    trial = TRIALS[folder.name]
    pair = _pairs(folder.name)[name]
    truth = Truth(*pair.landmarks)
    best, real, mask = pair.true_field, {}, None
    if not trial.is_rigid:
        require_registered(folder / f"{name}.npz")
        real = dict(np.load(folder / f"{name}.npz"))
        best = min(real.values(), key=lambda field: truth.errors(field, pair.spacing).mean())
        mask = round_the_landmarks(pair)
    seed = list(_pairs(folder.name)).index(name)
    fields = planted(pair, best, trial.tolerance, seed) | real

    rows = []
    searches: dict = {}
    for rigid in {False, trial.is_rigid}:
        estimator = ErrorEstimator(pair.fixed, pair.grid, pair.moving, pair.grid, rigid=rigid)
        estimator.searches = searches
        for method, field in fields.items():
            errors = truth.errors(field, pair.spacing)
            found = estimator.estimate(field, mask)
            summary = found.summary(mask)
            outcome = judge(summary, trial.tolerance)
            lengths = {"truth": errors.mean(), "error": summary.error}
            lengths |= {"low": summary.error_low, "high": summary.error_high}
            row = {"set": folder.name, "pair": name, "method": method, "rigid": rigid}
            row |= {key: length / trial.tolerance for key, length in lengths.items()}
            row |= {"model": summary.model, "outcome": outcome.word, "reason": outcome.reason}
            row["flagged"] = is_far_off_somewhere(summary, trial.tolerance)
            rows.append(row | (_point_by_point(pair, errors, found) if method in real else {}))
    return rows


def _kept_rows(folder: Path, name: str) -> list[dict]:
    return kept(partial(_judge_pair, name=name), folder, f"verdicts-{name}")


def case_by_case(cases: pd.DataFrame) -> pd.Series:
    truth, outcomes = cases["truth"], cases["outcome"]
    is_bounded = (cases["low"] <= truth + 1e-3) & (truth <= cases["high"])
    figures = {
        "right, failed": (outcomes[truth <= RIGHT] == "fail").mean(),
        "wrong, passed": (outcomes[truth >= WRONG] == "pass").mean(),
        "clearly wrong, failed": (outcomes[truth >= CLEARLY_WRONG] == "fail").mean(),
        "right, passed": (outcomes[truth <= RIGHT] == "pass").mean(),
        "bump flagged": cases["flagged"][cases["method"] == "bump"].mean(),
        "best flagged": cases["flagged"][cases["method"] == "best"].mean(),
        "estimated": cases["error"].notna().mean(),
        "mean bounded": is_bounded[cases["error"].notna()].mean(),
    }
    return pd.Series(figures)


def point_by_point(cases: pd.DataFrame) -> pd.Series:
    n_far_off = cases["far off"].sum()
    figures = {
        "cases": len(cases),
        "rank": cases["rank"].median(),
        "far off": n_far_off,
        "covered": cases["far off and covered"].sum() / (n_far_off or np.nan),
        "median bound, voxels": cases["median bound"].median(),
    }
    return pd.Series(figures)


def _print_by_set(title: str, cases: pd.DataFrame, figures: object) -> None:
    if len(cases):
        table = cases.groupby("set", sort=False).apply(figures)
        table.loc["mean of the sets"] = table.mean()
        print_table(title, table, decimals=3)


def run(options: argparse.Namespace) -> None:
    names = [name for name, one in TRIALS.items() if not (options.design and one.held_out)]
    names = [name for name in names if name in (options.trials or names)]
    folders, pairs = zip(
        *[(options.folder / one, n) for one in names for n in _pairs(one)], strict=True
    )
    with workers() as pool:
        cases = pd.DataFrame([row for rows in pool.map(_kept_rows, folders, pairs) for row in rows])
    cases.to_csv(options.folder / "verdicts.csv", index=False, float_format="%.4g")
    is_held_out = cases["set"].map(lambda name: TRIALS[name].held_out)
    for title, part in (("Design", cases[~is_held_out]), ("Held out", cases[is_held_out])):
        _print_by_set(title, part[~part["rigid"]], case_by_case)
        _print_by_set(f"{title}, with rigid=True", part[part["rigid"]], case_by_case)
        if "rank" in part:
            _print_by_set(f"{title}, in good cases", part.dropna(subset="rank"), point_by_point)


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--trials", nargs="+", choices=TRIALS, metavar="NAME", help="these sets alone, for verdicts"
    )
