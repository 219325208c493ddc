"""Signs that a ranking is not to be trusted."""

from typing import Any

import xarray as xr
from scipy.stats import spearmanr

from regeval.comparison.attendance import Failures
from regeval.errors import listed

# Shares of the median method's.
BLURRIER = 0.9
SMALLER = 0.93
LESS_COVERED = 0.95

FOLDED = 1e-4  # share of the voxels
AGREEMENT = 0.8  # rank correlation


def _lagging(values: xr.DataArray, threshold: float) -> list[tuple[Any, float, Any]]:
    """Methods under `threshold` of the median one: name, shortfall, and that median method."""
    ordered = values.to_series().dropna().sort_values()
    if ordered.empty or not ordered.iloc[len(ordered) // 2] > 0:
        return []
    usual = ordered.index[len(ordered) // 2]
    shares = ordered / ordered[usual]
    return [(name, 1 - share, usual) for name, share in shares.items() if share < threshold]


def _disagreement(result: xr.Dataset) -> list[str]:
    plain = result.specificity.to_series()
    misfit = result.misfit.to_series()
    if min(plain.nunique(), misfit.nunique()) < 2:
        return []
    correlation = round(spearmanr(plain, misfit).statistic, 2)  # as the warning prints it
    could_be_best = result.standing.sel(registration=plain.idxmin()) == 1
    all_are_tied = result.standing.max() == 1
    if could_be_best and (correlation >= AGREEMENT or all_are_tied):
        return []
    return [
        f"plain specificity and misfit disagree (rank correlation {correlation:.2f}): specificity "
        f"prefers {plain.idxmin()} and misfit {misfit.idxmin()}. Specificity rewards over-fitting"
    ]


def failure_warnings(failures: Failures) -> list[str]:
    return [
        f"{name} failed on {subject}, which is left out for all methods: {cause}"
        for name, own in failures.items()
        for subject, cause in own.items()
    ]


def fold_warnings(folded_shares: xr.DataArray) -> list[str]:
    return [
        f"the fields of {name} fold in {share:.2%} of their voxels"
        for name, share in folded_shares.to_series().items()
        if share > FOLDED
    ]


def trust_warnings(result: xr.Dataset, label_ids: dict[str, set]) -> list[str]:
    found = [
        f"the images of {name} are blurrier than those of {usual} (gradients {gap:.0%} "
        "weaker), and blur lowers plain specificity"
        for name, gap, usual in _lagging(result.sharpness, BLURRIER)
    ]
    found += [
        f"the foreground is {gap:.0%} smaller in the frame for {name} than for {usual}, which "
        "changes plain specificity"
        for name, gap, usual in _lagging(result.foreground_share, SMALLER)
    ]
    found += fold_warnings(result.folded_share)
    if result.ranked_by == "misfit":
        found += [
            f"the fields of {name} reach {gap:.0%} less of the originals than those of {usual}"
            for name, gap, usual in _lagging(result.coverage, LESS_COVERED)
        ]
        found += _disagreement(result)
    elif result.folded_share.notnull().any():
        found.append("not every method has fields, so the ranking is by plain specificity")
    everyone = set().union(*label_ids.values())
    found += [
        f"{name} has lost labels that other methods have ({listed(sorted(everyone - own))}), "
        "which can flatter its overlap"
        for name, own in label_ids.items()
        if everyone - own
    ]
    return found
