"""How often is the verdict on pairs right, by Dice or by landmarks?

Each set is judged with constants that were fitted without any set of its kind. Regret is how far
the method with the best score is below the best Dice.
"""

import argparse

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from benchmarks.groups.figures import COLUMNS, six_figures, tallies
from benchmarks.groups.scores import Judged, by_paired_test
from benchmarks.pairs.calibrate import (
    Constants,
    as_warped,
    each_pair_alone,
    fitted,
    judged_by,
    with_fields,
)
from benchmarks.pairs.register import SETS_AND_GROUPS
from benchmarks.pairs.scores import (
    AS_WARPED,
    BLURRED,
    DESIGN,
    KINDS,
    LOST,
    SIMILARITIES,
    WITH_FIELDS,
    Scored,
    scored,
)
from benchmarks.shared.contenders import SHUFFLE
from benchmarks.shared.experiments import add_csv_option, sets_to_judge
from benchmarks.shared.tables import print_table
from regeval.comparison.stats.intervals import OF_PAIRS, Calibration
from regeval.scores.pair_scorer import PAIR_DISTORTION_WEIGHT, WEIGHTS

# The kinds that a mean is taken over. Each counts alike, however many sets it has.
OF_ONE_ANATOMY = ("heart", "two contrasts", "echo", "liver", "middlebury", "retina", "histology")
# The errors that misfit had when it ranked pairs.
OF_MISFIT = Calibration(PAIR_DISTORTION_WEIGHT, 0.19, 0.19)

Trials = list[tuple[Judged, np.ndarray]]


def _trials(one: Scored, region: str, constants: Constants) -> dict[str, Trials]:
    cases = one.cases[region]
    means = one.truth.mean(axis=1)
    scores = {"misregistration": with_fields(one, region, constants.weights)}
    if region == "no mask" and one.warped:
        scores["misalignment"] = as_warped(one)
    trials = {}
    for name, (terms, truth) in scores.items():
        for_one, for_many = constants.calibrations[name]
        trials[name] = [(judged_by(terms, for_many), truth.mean(axis=1))]
        alone = each_pair_alone(terms, truth)
        trials[f"{name}, one pair"] = [(judged_by(a, for_one), b[:, 0]) for a, b in alone]
    shipped, _ = with_fields(one, region, WEIGHTS)
    trials["misregistration, as shipped"] = [
        (judged_by(shipped, OF_PAIRS["misregistration"][1]), means)
    ]
    misfits = [[case.misfit for case in pairs] for pairs in cases]
    trials["misfit"] = [(judged_by(misfits, OF_MISFIT), means)]
    for name in SIMILARITIES:
        values = np.nan_to_num([[case.values[name] for case in pairs] for pairs in cases])
        trials[name.replace("_", " ")] = [(by_paired_test(-values), means)]
    return trials


def _row(trials: Trials) -> dict[str, float]:
    figures = six_figures([tallies(judged, truth) for judged, truth in trials])
    row = dict(zip(COLUMNS, figures, strict=True))
    row["regret"] = np.mean([truth.max() - truth[one.scores.argmin()] for one, truth in trials])
    names = WITH_FIELDS if len(trials[0][1]) == len(WITH_FIELDS) else AS_WARPED
    places = np.mean([rankdata(-judged.scores) for judged, _ in trials], axis=0)
    from_last = dict(zip(names, places, strict=True))
    return row | {f"{name}, from last": from_last.get(name, np.nan) for name in (SHUFFLE, LOST)}


def _pooled(by_set: dict[str, Trials], kinds: dict[str, str]) -> dict[str, float]:
    by_kind = {}
    for name, kind in kinds.items():
        if name in by_set:
            by_kind.setdefault(kind, []).extend(tallies(*trial) for trial in by_set[name])
    parts = [np.mean(one, axis=0) for one in by_kind.values()]
    return dict(zip(COLUMNS, six_figures(parts), strict=True)) if parts else {}


def _blur_gains(one: Scored, calibration: Calibration) -> list[tuple[float, bool]]:
    """For each blurred image: its log score less the sharp one's, and whether it is the winner."""
    terms = [[case.misalignment for case in pairs] for pairs in one.warped]
    judged = judged_by(terms, calibration)
    places = enumerate((AS_WARPED.index(name) for name, _ in BLURRED), len(AS_WARPED))
    return [(judged.scores[a] - judged.scores[b], judged.beats[a, b]) for a, b in places]


def _print_blurs(blurs: list[tuple[float, bool]]) -> None:
    gaps, wins = np.transpose(blurs)
    print(
        f"Of {len(gaps)} blurred sets of warped images, {np.sum(gaps < 0)} score better than the "
        f"sharp, by at most {-100 * np.expm1(gaps.min()):.0f}%, and {wins.sum():.0f} are winners."
    )


def add_options(parser: argparse.ArgumentParser) -> None:
    add_csv_option(parser)


def run(options: argparse.Namespace) -> None:
    names = sets_to_judge(options, SETS_AND_GROUPS)
    sets = scored(options.folder, list(dict.fromkeys(DESIGN + names)))
    without = {
        kind: fitted([sets[name] for name in DESIGN if KINDS[name] != kind])
        for kind in {KINDS[name] for name in names}
    }
    found = {}
    blurs = []
    for name in names:
        constants = without[KINDS[name]]
        print(f"{name}: {constants.weights}")
        for region in sets[name].cases:
            for score, trials in _trials(sets[name], region, constants).items():
                found.setdefault((score, region), {})[name] = trials
        if sets[name].warped:
            blurs += _blur_gains(sets[name], constants.calibrations["misalignment"][1])
    kinds = {name: "two contrasts" if "contrasts" in name else KINDS[name] for name in names}
    pools = {
        "all kinds": kinds,
        "one anatomy": {name: kind for name, kind in kinds.items() if kind in OF_ONE_ANATOMY},
        "heartbeats": {name: name for name, kind in kinds.items() if kind == "heart"},
    }
    rows = {}
    for key, by_set in found.items():
        rows |= {(*key, name): _row(trials) for name, trials in by_set.items()}
        rows |= {(*key, name): _pooled(by_set, members) for name, members in pools.items()}
    table = pd.DataFrame(rows).T.rename_axis(["score", "region", "set"]).sort_index().round(3)
    print_table(f"{len(WITH_FIELDS)} methods", table, decimals=3)
    if blurs:  # Sets of volumes have none.
        _print_blurs(blurs)
    if options.csv:
        table.to_csv(options.csv)
