"""A comparison to try the tools on, with a cheat among the methods, and what it shows."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.stats import spearmanr

from regeval.api.registration import register
from regeval.engine.tasks import lazy_stack, progress, task
from regeval.stack.stacks import each_subject, with_data
from regeval.studies.claims import Claim, if_enough
from regeval.studies.cohort import Cohort
from regeval.warps.algebra import compose
from regeval.warps.pull import warp

CANDIDATES = {
    "affine": ("affine", 1.0),
    "pairwise": ("pairwise", 1.0),
    "fluid": ("fluid", 1.0),
    "loose fluid": ("fluid", 0.15),
}
CHEAT = "pixel shuffle"
EXTENSION = "none: this project's extension"  # what the papers say of robust specificity
GOOD_AGREEMENT = 0.85
NEAR_BEST = 0.02
LEAST_METHODS = 5  # for a rank correlation to say anything


def rank_shuffle(moving: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """The cheat: a field that fetches each voxel from wherever the same intensity rank lies."""
    fixed_order = np.argsort(fixed, axis=None, kind="stable")
    moving_order = np.argsort(moving, axis=None, kind="stable")
    sources = np.empty(fixed.shape, int)
    sources.flat[fixed_order] = moving_order
    points = np.stack(np.unravel_index(sources, fixed.shape), axis=-1)
    indices = np.moveaxis(np.indices(fixed.shape), 0, -1)
    return (points - indices).astype(np.float32)


def trial_arguments(cohort: Cohort, cache: Path | None) -> dict[str, Any]:
    """The arguments of `compare` for some of this project's registrations, and the cheat."""
    settings: dict[str, Any] = {"voxel_size": cohort.working_size(0), "cache": cache}
    fields = {
        name: register(cohort.images, method, stiffness=stiffness, **settings)
        for name, (method, stiffness) in progress(CANDIDATES.items(), "Methods")
    }
    affine = fields["affine"]
    aligned = warp(cohort.images, affine)
    fixed = aligned.sel(subject=affine.attrs["reference"]).to_numpy()
    shuffles = [task(rank_shuffle, image, fixed=fixed) for image in each_subject(aligned.data)]
    shuffle_fields = with_data(affine, lazy_stack(shuffles, affine.shape[1:], np.float32))
    fields[CHEAT] = compose(shuffle_fields, affine)
    labels = None if cohort.labels is None else dict.fromkeys(fields, cohort.labels)
    return {"stacks": dict.fromkeys(fields, cohort.images), "labels": labels, "fields": fields}


def _agreement_claims(result: xr.Dataset, measure: str, title: str, source: str) -> list[Claim]:
    ranks_alike = f"{title} ranks methods as overlap does (ρ ≥ {GOOD_AGREEMENT})"
    picks_well = f"{title} picks a method within {NEAR_BEST} of the best overlap"
    if measure not in result or "overlap" not in result or result.overlap.count() < 2:
        reason = "needs labels" if measure in result else "needs labels and fields"
        return [Claim(claim, source, reason, None) for claim in (ranks_alike, picks_well)]
    table = result[[measure, "overlap"]].to_dataframe().dropna()
    picked = table[measure].idxmin()
    rho = spearmanr(-table[measure], table.overlap).statistic
    loss = table.overlap.max() - table.overlap[picked]
    agreement = f"ρ = {rho:.2f} over {len(table)} methods"
    agrees = if_enough(rho >= GOOD_AGREEMENT, len(table) >= LEAST_METHODS)
    return [
        Claim(ranks_alike, source, agreement, agrees),
        Claim(picks_well, source, f"{picked}, {loss:.3f} below the best", loss <= NEAR_BEST),
    ]


def _cheat_claim(result: xr.Dataset, measure: str, title: str) -> Claim:
    cheat = result.sel(registration=CHEAT)
    count = result.sizes["registration"]
    rank = int(cheat[f"{measure}_rank"])
    ours = f"rank {rank} of {count}; by plain specificity, {int(cheat.specificity_rank)}"
    return Claim(f"{title} puts the pixel shuffle last", EXTENSION, ours, rank == count)


def your_data_claims(result: xr.Dataset) -> list[Claim]:
    if "pair" in result.dims:
        score = result.ranked_by
        of_methods = result[[name for name in (score, "mean_dice") if name in result]]
        if "mean_dice" in result:
            of_methods = of_methods.rename(mean_dice="overlap")
        return _agreement_claims(of_methods, score, score.capitalize(), EXTENSION)
    claims = _agreement_claims(result, "specificity", "Specificity", "the texture paper: it does")
    for measure, title in {"robust_specificity": "Robust specificity", "misfit": "Misfit"}.items():
        claims += _agreement_claims(result, measure, title, EXTENSION)
        if CHEAT in result.registration and measure in result:
            claims.append(_cheat_claim(result, measure, title))
    return claims
