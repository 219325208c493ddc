"""What the appearance papers claim of sensitivity, and the controls that they lack."""

from collections.abc import Sequence

import xarray as xr

from regeval.studies.claims import (
    Claim,
    above_zero,
    is_enough,
    mean_above_zero,
    significant,
    steps_claim,
)
from regeval.studies.perturbed import overlap_claim
from regeval.studies.sensitivities import SIGMAS, checked_sigmas, error_over_instances

BEST_RADII = (1.5, 2.1)
PAPERS_SUBJECTS = 36
PAPERS_INSTANCES = 10
SIGMA_WORDS = {"own": "own errors", "spread": "spread over warps"}

# What a perturbation changes. In the papers it is both.
UNPERTURBED = "neither"
BOTH = "images and correspondence"
IMAGES_ALONE = "images alone"
CORRESPONDENCE_ALONE = "correspondence alone"


def _measures_in(results: xr.Dataset, family: str) -> list[str]:
    return results.measure.values[results.family.values == family].tolist()


def _better_claim(
    claim: str, paper: str, results: xr.Dataset, ours: list[str], rivals: list[str]
) -> Claim:
    """That the most sensitive of `ours` beats the most sensitive of `rivals`, under one sigma."""
    claim += f" ({SIGMA_WORDS[results.sigma.item()]})"
    if not ours or not rivals:
        return Claim(claim, paper, "not among the measures that were run", None)
    best, rival = (
        results.sel(measure=results.sensitivities.sel(measure=names).idxmax().item())
        for names in (ours, rivals)
    )
    gap = float(best.sensitivities - rival.sensitivities)
    error = float(error_over_instances(best.sensitivities_left_out - rival.sensitivities_left_out))
    found = (
        f"{float(best.sensitivities):.1f} ({best.measure.item()}) against "
        f"{float(rival.sensitivities):.1f} ({rival.measure.item()}): "
        f"a gap of {gap:.1f} ± {error:.1f}"
    )
    n_instances = results.sizes["instance"]
    has_enough = is_enough(n_instances, PAPERS_INSTANCES)
    has_enough &= is_enough(results.n_subjects, PAPERS_SUBJECTS)
    return Claim(claim, paper, found, significant(above_zero(gap, error, n_instances), has_enough))


def _response_claims(results: xr.Dataset) -> list[Claim]:
    claims = []
    for name in ("specificity", "generalisation"):
        rises = f"{name.capitalize()} rises with displacement, at every radius"
        claims.append(steps_claim(rises, results[name], "displacement", rising=True))
    return [*claims, overlap_claim(results)]


def _ranking_claims(results: xr.Dataset, sigmas: Sequence[str]) -> list[Claim]:
    specificities = _measures_in(results, "specificity")
    generalisations = _measures_in(results, "generalisation")
    overlaps = _measures_in(results, "overlap")
    at_best_radii = [f"specificity, r = {radius}" for radius in BEST_RADII]
    favoured = [name for name in specificities if name in at_best_radii]
    others = [name for name in specificities if name not in favoured]
    tanimoto = [name for name in overlaps if name.startswith("Tanimoto")]
    dice = [name for name in overlaps if name.startswith("Dice")]
    contests = {
        "Specificity is more sensitive than generalisation": (specificities, generalisations),
        "Specificity is more sensitive than overlap": (specificities, tanimoto),
        "Radii 1.5 and 2.1 are the most sensitive": (favoured, others),
        "Tanimoto overlap is more sensitive than Dice": (["Tanimoto, inverse volume"], dice),
    }
    return [
        _better_claim(
            claim,
            "Dice is inferior" if "Dice" in claim else "significantly",
            results.sel(sigma=sigma),
            *sides,
        )
        for claim, sides in contests.items()
        for sigma in sigmas
    ]


def _control_claim(title: str, values: xr.DataArray) -> Claim:
    """Deformed images with the correspondence corrected are as well registered as before."""
    unperturbed, both, corrected, wrong = (
        values.sel(condition=name).values
        for name in (UNPERTURBED, BOTH, IMAGES_ALONE, CORRESPONDENCE_ALONE)
    )
    ours = (
        f"{unperturbed.mean():.3f} to {both.mean():.3f}; {corrected.mean():.3f} with it corrected, "
        f"and {wrong.mean():.3f} with it alone perturbed"
    )
    claim = f"The rise of {title} comes from the correspondence (correcting that undoes over half)"
    return Claim(
        claim, "assumed", ours, mean_above_zero((both - corrected) - (both - unperturbed) / 2)
    )


def _control_claims(results: xr.Dataset) -> list[Claim]:
    if "condition" not in results.dims:
        return []
    at_radius = results.control_specificity.sel(radius=BEST_RADII[0], method="nearest")
    return [
        _control_claim("appearance specificity", at_radius),
        _control_claim("texture specificity", results.control_texture_specificity),
    ]


def sensitivity_claims(results: xr.Dataset, sigmas: Sequence[str] = tuple(SIGMAS)) -> list[Claim]:
    ranking = _ranking_claims(results, checked_sigmas(sigmas))
    return [*_response_claims(results), *ranking, *_control_claims(results)]
