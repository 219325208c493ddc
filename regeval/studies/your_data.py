"""A comparison to try the tools on, with a cheat among the methods, and what it shows."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.stats import spearmanr

from regeval.core.lazy import each_subject
from regeval.core.stacks import with_data
from regeval.engine.tasks import lazy_stack, progress, task
from regeval.registration.methods import register
from regeval.studies.claims import Claim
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
GOOD_AGREEMENT, NEAR_BEST = 0.85, 0.02


def rank_shuffle(moving: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """The cheat: a field that fetches each voxel from wherever the same intensity rank lies."""
    sources = np.empty(fixed.size, int)
    sources[np.argsort(fixed, axis=None, kind="stable")] = np.argsort(
        moving, axis=None, kind="stable"
    )
    points = np.stack(np.unravel_index(sources.reshape(fixed.shape), fixed.shape), axis=-1)
    return (points - np.moveaxis(np.indices(fixed.shape), 0, -1)).astype(np.float32)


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
    fields[CHEAT] = compose(
        with_data(affine, lazy_stack(shuffles, affine.shape[1:], np.float32)), affine
    )
    labels = dict.fromkeys(fields, cohort.labels) if cohort.labels else None
    return {"stacks": dict.fromkeys(fields, cohort.images), "labels": labels, "fields": fields}


def _agreement_claims(result: xr.Dataset, measure: str, title: str, source: str) -> list[Claim]:
    texts = [
        (f"{title} ranks methods as overlap does (ρ ≥ {GOOD_AGREEMENT})", source),
        (f"{title} picks a method within {NEAR_BEST} of the best overlap", source),
    ]
    if measure not in result or "overlap" not in result or result.overlap.count() < 2:
        return [
            Claim(*text, "needs labels" + " and fields" * (measure not in result), None)
            for text in texts
        ]
    table = result[[measure, "overlap"]].to_dataframe().dropna()
    picked = table[measure].idxmin()
    rho, loss = (
        spearmanr(-table[measure], table.overlap).statistic,
        table.overlap.max() - table.overlap[picked],
    )
    return [
        Claim(*texts[0], f"ρ = {rho:.2f} over {len(table)} methods", rho >= GOOD_AGREEMENT),
        Claim(*texts[1], f"{picked}, {loss:.3f} below the best", loss <= NEAR_BEST),
    ]


def your_data_claims(result: xr.Dataset) -> list[Claim]:
    claims = _agreement_claims(result, "specificity", "Specificity", "the texture paper: it does")
    claims += _agreement_claims(
        result, "robust_specificity", "Robust specificity", "none: this project's extension"
    )
    if CHEAT in result.registration and "robust_specificity" in result:
        cheat, count = result.sel(registration=CHEAT), result.sizes["registration"]
        ranks = (
            f"rank {int(cheat.robust_specificity_rank)} of {count}; by plain "
            f"specificity, {int(cheat.specificity_rank)}"
        )
        claims.append(
            Claim(
                "Robust specificity puts the pixel shuffle last",
                "none: this project's extension",
                ranks,
                int(cheat.robust_specificity_rank) == count,
            )
        )
    return claims
