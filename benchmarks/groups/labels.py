"""Do the subjects that an open verdict names settle more than as many taken at random?

It takes the held-out groups' pairs of good methods that misfit leaves open, and whose overlaps
differ by over 0.01.
"""

import argparse
from itertools import combinations

import numpy as np
import xarray as xr

import regeval
from benchmarks.groups.figures import WRONG_BY, better_half
from benchmarks.groups.scores import CONFIDENCE, REGIONS, open_group, scored
from benchmarks.shared.experiments import sets_to_judge
from benchmarks.shared.groups import GROUPS
from regeval.api.measures import overlap_parts
from regeval.comparison.registry import MEASURES
from regeval.comparison.stats.label_free import group_misfit_variables
from regeval.comparison.stats.ranking import N_TO_LABEL, winner_by, worth_labelling
from regeval.comparison.stats.truth import overlap_variables

N_DRAWS = 4
OF_GROUPS = {measure.name: measure for measure in MEASURES if "group" in measure.needs}
MISFIT = OF_GROUPS["misfit"]
OVERLAP = OF_GROUPS["overlap"]
PAIR = {"registration": ["better", "worse"], "against": ["better", "worse"]}


def outcome(pair: list[np.ndarray], chosen: np.ndarray) -> list[bool]:
    """With labels for the `chosen` subjects: does the better method lead, win, or lose?"""
    parts = [overlap_parts(labels[chosen]) for labels in pair]
    result = xr.Dataset(overlap_variables(OVERLAP, parts, "inverse_volume", CONFIDENCE), PAIR)
    winner = winner_by(result, OVERLAP)
    return [result.overlap.idxmax() == "better", winner == "better", winner == "worse"]


def run(options: argparse.Namespace) -> None:
    folder = options.folder
    rng = np.random.default_rng(0)
    named = []
    at_random = []
    for name in sets_to_judge(options, GROUPS):
        group = scored(folder / name)
        _, labels, fields = open_group(folder / name)
        good = [i for i in np.argsort(-group.overlaps) if better_half(group.overlaps)[i]]
        warped = {i: regeval.warp(labels, fields[group.names[i]]).to_numpy() for i in good}
        for a, b in combinations(good, 2):
            fits = [group.fits[REGIONS[0]][i] for i in (a, b)]
            coords = PAIR | {"subject": np.arange(len(labels))}
            result = xr.Dataset(group_misfit_variables(fits, CONFIDENCE), coords)
            if group.overlaps[a] - group.overlaps[b] <= WRONG_BY or winner_by(result, MISFIT):
                continue
            pair = [warped[a], warped[b]]
            named.append(outcome(pair, worth_labelling(result, "", MISFIT, [])))
            draws = [rng.choice(len(labels), N_TO_LABEL, replace=False) for _ in range(N_DRAWS)]
            at_random += [outcome(pair, draw) for draw in draws]
    print(f"{len(named)} open pairs, with labels for {N_TO_LABEL} subjects")
    if not named:
        return
    for title, outcomes in (("named", named), ("at random", at_random)):
        leads, wins, loses = np.mean(outcomes, axis=0)
        print(f"{title}: the better one leads in {leads:.0%}, wins {wins:.0%}, loses {loses:.1%}")
