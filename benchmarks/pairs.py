"""How often is the verdict on pairs right, by Dice or by landmarks?

    python benchmarks/pairs.py FOLDER [--design] [--csv FILE]

FOLDER holds what pair_registrations.py made. Regret is how far the method with the best score is
below the best Dice; for histology, how far above the least TRE, in pixels.
"""

import numpy as np
import pandas as pd
from contenders import SHUFFLE
from labelled_pairs import SETS
from long_runs import judging_arguments
from pair_calibration import DESIGN, by_misfit, each_pair_alone
from pair_registrations import METHODS
from pair_scores import PIXELS_A_DICE, Scored, scored
from scipy.stats import rankdata
from verdict_figures import COLUMNS, six_figures, tallies
from verdict_scores import Judged, by_paired_test

from regeval.measures.misfit.calibration import MANY_PAIRS, ONE_PAIR

POOLED = "all sets"


def _trials(own: Scored, region: str) -> dict[str, list[tuple[Judged, np.ndarray]]]:
    truth = own.truth.mean(axis=1)
    alone = [(by_misfit(fits, ONE_PAIR), one) for fits, one in each_pair_alone(own, region)]
    trials = {
        "misfit": [(by_misfit(own.fits[region], MANY_PAIRS), truth)],
        "misfit, one pair": alone,
    }
    for name, values in own.similarities[region].items():
        trials[name.replace("_", " ")] = [(by_paired_test(-values), truth)]
    return trials


def _row(trials: list[tuple[Judged, np.ndarray]], unit: float) -> dict[str, float]:
    figures = six_figures([tallies(judged, truth) for judged, truth in trials])
    losses = [truth.max() - truth[judged.scores.argmin()] for judged, truth in trials]
    places = [rankdata(judged.scores)[METHODS.index(SHUFFLE)] for judged, _ in trials]
    regrets = {"regret": unit * np.mean(losses), "place of the shuffle": np.mean(places)}
    return dict(zip(COLUMNS, figures, strict=True)) | regrets


def main() -> None:
    arguments = judging_arguments(__doc__)
    names = DESIGN if arguments.design else [name for name, own in SETS.items() if own.held_out]
    rows = {}
    pooled = {}
    for name in names:
        own = scored(arguments.folder / name)
        unit = PIXELS_A_DICE if name.startswith("histology") else 1
        for region in own.fits:
            for score, trials in _trials(own, region).items():
                rows[score, region, name] = _row(trials, unit)
                pooled.setdefault((score, region, POOLED), []).extend(trials)
    rows |= {key: _row(trials, 1) for key, trials in pooled.items()}
    table = pd.DataFrame(rows).T.rename_axis(["score", "region", "set"]).sort_index().round(3)
    print(f"{len(METHODS)} methods\n{table.to_string()}")
    if arguments.csv:
        table.to_csv(arguments.csv)


if __name__ == "__main__":
    main()
