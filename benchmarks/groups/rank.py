"""How often is the verdict right, by label overlap? For misfit, the other scores and the labels.

Each group is judged with constants that were fitted without its anatomy. The pooled figures are of
the groups of MRI.
"""

import argparse
from collections import defaultdict

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from benchmarks.groups.calibrate import calibration_without
from benchmarks.groups.figures import COLUMNS, by_misfit, six_figures, tallies
from benchmarks.groups.scores import REGIONS, Judged, Scored, scored
from benchmarks.shared.contenders import SHUFFLE
from benchmarks.shared.experiments import add_csv_option, sets_to_judge
from benchmarks.shared.groups import GROUPS
from benchmarks.shared.tables import print_table
from regeval.comparison.stats.intervals import OF_A_GROUP, Calibration

POOLED = "all groups"
OF_MRI = {group.anatomy for group in GROUPS.values() if not group.held_out}


def _tallies_of(group: Scored, calibration: Calibration) -> dict[tuple[str, str], np.ndarray]:
    found = {}
    for region in REGIONS:
        judged = {
            "misfit": by_misfit(group.fits[region], calibration),
            "misfit, at 99%": by_misfit(group.fits[region], calibration, 0.99),
            "misfit, as shipped": by_misfit(group.fits[region], OF_A_GROUP),
            **group.others[region],
        }
        found |= {(region, name): tallies(own, group.overlaps) for name, own in judged.items()}
    if group.halves:
        halves = [tallies(*split) for split in group.halves]
        found[REGIONS[0], "half of the labels"] = np.mean(halves, axis=0)
    return found


def _places(group: Scored, misfit: Judged) -> pd.DataFrame:
    places = pd.DataFrame({"method": group.names, "by misfit": rankdata(misfit.scores)})
    places["tool"] = places.method.str.split().str[0]
    places["favour"] = rankdata(-group.overlaps) - places["by misfit"]
    places["below the best"] = group.overlaps.max() - group.overlaps
    return places


def _print_places(places: pd.DataFrame) -> None:
    n_methods = places["by misfit"].max()
    is_last = places["by misfit"][places.method == SHUFFLE] == n_methods
    losses = places["below the best"][places["by misfit"] == 1]
    print(f"\nThe shuffle is last in {is_last.sum()} of {len(is_last)} groups.")
    print(
        f"The lowest misfit is {losses.mean():.3f} below the best, and at most {losses.max():.3f}."
    )
    title = "Places by which misfit ranks a tool higher than overlap does"
    print_table(title, places.groupby("tool").favour.mean(), decimals=1)


def add_options(parser: argparse.ArgumentParser) -> None:
    add_csv_option(parser)


def run(options: argparse.Namespace) -> None:
    groups = {name: GROUPS[name] for name in sets_to_judge(options, GROUPS)}
    anatomies = {own.anatomy for own in groups.values()} & OF_MRI
    calibrations = {own: calibration_without(own, options.folder) for own in anatomies}
    parts = defaultdict(list)
    places = []
    for name, own in groups.items():
        group = scored(options.folder / name)
        calibration = calibrations.get(own.anatomy, OF_A_GROUP)
        places.append(_places(group, by_misfit(group.fits[REGIONS[0]], calibration)))
        for key, counts in _tallies_of(group, calibration).items():
            parts[*key, name].append(counts)
            if own.anatomy in OF_MRI:
                parts[*key, POOLED].append(counts)
    index = pd.MultiIndex.from_tuples(parts, names=["region", "score", "group"])
    table = pd.DataFrame(map(six_figures, parts.values()), index, COLUMNS).round(2)
    for group, rows in table.groupby("group"):
        print_table(group, rows.droplevel("group"))
    _print_places(pd.concat(places))
    if options.csv:
        table.sort_index().to_csv(options.csv)
