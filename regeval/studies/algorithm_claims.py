"""What section V of the texture paper claims, put to the results of the algorithm comparison."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import spearmanr

from regeval.comparison.stats.ranking import ranks
from regeval.studies.claims import (
    Claim,
    Outcome,
    above_zero,
    all_of,
    as_a_property,
    if_enough,
    is_enough,
)

# The paper's Table III.
PAPER_SCORES = pd.DataFrame(
    [
        (0.611, 0.608, 0.131),
        (0.564, 0.527, 0.162),
        (0.546, 0.515, 0.173),
        (0.553, 0.515, 0.174),
        (0.335, 0.301, 0.367),
    ],
    index=["fluid", "groupwise", "pairwise 1", "pairwise 2", "affine"],
    columns=["overlap", "complexity_overlap", "specificity"],
)
PAPERS_SUBJECTS = 36
PAIRWISE = ("pairwise 1", "pairwise 2")
# Each method, and one that the paper puts behind it.
PAPERS_ORDER = (
    ("fluid", "groupwise"),
    *(("groupwise", name) for name in PAIRWISE),
    *((name, "affine") for name in PAIRWISE),
)
TITLES = {
    "specificity": "texture specificity",
    "overlap": "inverse-volume overlap",
    "complexity_overlap": "overlap with complexity",
}


def _is_ahead(results: xr.Dataset, measure: str, first: str, second: str) -> Outcome:
    """By a paired t-test over the subjects."""
    ours, theirs = results[measure].sel(registration=[first, second]).values
    pair = results.sel(registration=first, against=second)
    if measure == "specificity":
        gap, error = np.log(theirs / ours), pair.specificity_log_gap_stderr
    else:
        gap, error = ours - theirs, pair[f"{measure}_gap_stderr"]
    return above_zero(gap, float(error), results.n_subjects)


def _ahead_claim(
    claim: str, paper: str, results: xr.Dataset, measure: str, pairs: Sequence[tuple[str, str]]
) -> Claim:
    claim = f"By {TITLES[measure]}: {claim}"
    names = list(dict.fromkeys(name for pair in pairs for name in pair))
    if measure not in results or not names or not set(names) <= set(results.registration.values):
        return Claim(claim, paper, "needs those methods, and labels for overlap", None)
    values = results[measure].sel(registration=names).to_series()
    ordered = values.sort_values(ascending=measure == "specificity")
    ours = ", ".join(f"{name} {value:.3f}" for name, value in ordered.items())
    return Claim(claim, paper, ours, all_of(_is_ahead(results, measure, *pair) for pair in pairs))


def _agreement_claims(results: xr.Dataset) -> list[Claim]:
    """Among the paper's five methods."""

    def agreement(scores: pd.DataFrame) -> tuple[float, float]:
        by_overlap = ranks(scores.overlap.to_numpy(), higher_is_better=True)[1]
        by_specificity = ranks(scores.specificity.to_numpy(), higher_is_better=False)[1]
        rho = spearmanr(by_overlap, by_specificity).statistic
        return rho, np.abs(by_overlap - by_specificity).max()

    paper_rho, paper_gap = agreement(PAPER_SCORES)
    agree = "The two rankings agree (Spearman's ρ at least the paper's)", f"ρ = {paper_rho:.2f}"
    close = "The relative ranks agree (within 10 points)", f"at most {paper_gap:.1f} points apart"
    if "overlap" not in results or not set(PAPER_SCORES.index) <= set(results.registration.values):
        return [
            Claim(*words, "needs labels and the five methods", None) for words in (agree, close)
        ]
    rho, gap = agreement(results[["overlap", "specificity"]].to_dataframe().loc[PAPER_SCORES.index])
    has_enough = is_enough(results.n_subjects, PAPERS_SUBJECTS)
    return [
        Claim(*agree, f"ρ = {rho:.2f}", if_enough(rho >= paper_rho - 1e-9, has_enough)),
        Claim(*close, f"at most {gap:.1f} points apart", if_enough(gap <= 10, has_enough)),
    ]


def comparison_claims(results: xr.Dataset, prefix: str = "") -> list[Claim]:
    order = "fluid, then groupwise, then pairwise, then affine"
    claims = [_ahead_claim(order, "that order", results, name, PAPERS_ORDER) for name in TITLES]
    claims += _agreement_claims(results)
    methods = results.registration.values.tolist()
    non_rigid = [(name, "affine") for name in methods if name != "affine"]
    beats_affine = _ahead_claim(
        "non-rigid beats affine", "by far", results, "specificity", non_rigid
    )
    if beats_affine.holds is not None:
        scores = results.specificity.to_series()
        ours = f"at most {scores.drop('affine').max():.3f}, against {scores['affine']:.3f}"
        claims.append(replace(beats_affine, ours=ours))
    if "mdl pairwise" in methods:
        words = "groupwise MDL beats pairwise MDL", "expected"
        claims.append(_ahead_claim(*words, results, "overlap", [("mdl", "mdl pairwise")]))
    least = float(results.least_jacobian.min())
    folds = Claim(
        "No field folds", "implied", f"least Jacobian {least:.3f}", as_a_property(least > 0)
    )
    return [replace(claim, claim=prefix + claim.claim) for claim in (*claims, folds)]
