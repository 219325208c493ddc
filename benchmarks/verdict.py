"""How often is the verdict right, by label overlap? For misfit, the other scores and the labels.

    python benchmarks/verdict.py FOLDER [--design] [--csv FILE] [--only NAME...]

FOLDER holds what verdict_registrations.py made. Each group is judged with constants that were
fitted without its anatomy. The pooled figures are of the groups of MRI.
"""

from collections import defaultdict

import numpy as np
import pandas as pd
from contenders import SHUFFLE
from labelled_groups import GROUPS
from long_runs import judging_arguments
from scipy.stats import rankdata
from verdict_calibration import calibration_without
from verdict_figures import COLUMNS, by_misfit, six_figures, tallies
from verdict_scores import REGIONS, Judged, Scored, scored

from regeval.measures.misfit.calibration import OF_A_GROUP, Calibration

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
    print(f"The shuffle is last in {is_last.sum()} of {len(is_last)} groups.")
    print(
        f"The lowest misfit is {losses.mean():.3f} below the best, and at most {losses.max():.3f}."
    )
    print("Places by which misfit ranks a tool higher than overlap does:")
    print(places.groupby("tool").favour.mean().round(1).to_string())


def main() -> None:
    arguments = judging_arguments(__doc__)
    groups = {name: own for name, own in GROUPS.items() if own.held_out != arguments.design}
    groups = {name: groups[name] for name in arguments.only or groups}
    anatomies = {own.anatomy for own in groups.values()} & OF_MRI
    calibrations = {own: calibration_without(own, arguments.folder) for own in anatomies}
    parts = defaultdict(list)
    places = []
    for name, own in groups.items():
        group = scored(arguments.folder / name)
        calibration = calibrations.get(own.anatomy, OF_A_GROUP)
        places.append(_places(group, by_misfit(group.fits[REGIONS[0]], calibration)))
        for key, counts in _tallies_of(group, calibration).items():
            parts[*key, name].append(counts)
            if own.anatomy in OF_MRI:
                parts[*key, POOLED].append(counts)
    index = pd.MultiIndex.from_tuples(parts, names=["region", "score", "group"])
    table = pd.DataFrame(map(six_figures, parts.values()), index, COLUMNS).round(2)
    for group, rows in table.groupby("group"):
        print(f"{group}\n{rows.droplevel('group').to_string()}\n")
    _print_places(pd.concat(places))
    if arguments.csv:
        table.sort_index().to_csv(arguments.csv)


if __name__ == "__main__":
    main()
