"""The appearance papers' sensitivity analysis: how small a misregistration can each measure see?"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import xarray as xr

from regeval.api.measures import (
    AppearanceModel,
    appearance_scores,
    overlap_parts,
    shuffle_difference,
)
from regeval.api.specificity import specificity
from regeval.core import N_SAMPLES
from regeval.core.neighbours import Settings
from regeval.core.overlap import WEIGHTINGS, overlaps_by_weighting
from regeval.errors import check_count, check_positive
from regeval.stack.stacks import grid_of, make_stack, with_data
from regeval.studies.claims import (
    UNDECIDED,
    Claim,
    above_zero,
    is_enough,
    mean_above_zero,
    steps_claim,
)
from regeval.studies.own import NONE, OwnMeasures
from regeval.studies.perturbed import checked_levels, instance_fields, over_instances, overlap_claim
from regeval.studies.sensitivities import (
    SIGMAS,
    checked_sigmas,
    error_over_instances,
    with_sensitivities,
)
from regeval.warps.algebra import compose
from regeval.warps.pull import warp

BEST_RADII = (1.5, 2.1)
PAPERS_SUBJECTS = 36
PAPERS_INSTANCES = 10
SIGMA_WORDS = {"own": "own errors", "spread": "spread over warps"}

# What a perturbation changes. In the papers it is both.
UNPERTURBED = "neither"
BOTH = "images and correspondence"
IMAGES_ALONE = "images alone"
CORRESPONDENCE_ALONE = "correspondence alone"


def _images_and_correspondence(
    images: xr.DataArray, fields: xr.DataArray, condition: str, warps: tuple[float, int, int]
) -> tuple[xr.DataArray, xr.DataArray, xr.DataArray]:
    """What the model is built from, and the fields that then lead to the original labels.

    `warps` are the displacement, the instance and the seed of the perturbation.
    """
    pulls = instance_fields(images, *warps)
    if condition == CORRESPONDENCE_ALONE:
        wrong = compose(fields, pulls).compute()
        return images, wrong, wrong
    deformed = warp(images, pulls).compute()
    if condition == IMAGES_ALONE:
        corrected = compose(fields, instance_fields(images, *warps, undoing=True))
        return deformed, corrected.compute(), fields
    return deformed, fields, compose(fields, pulls)


def _controls(results: xr.Dataset, measure: Callable[..., xr.Dataset]) -> xr.Dataset:
    """At the largest displacement, with either half of the papers' perturbation alone."""
    largest = float(results.displacement[-1])
    found = {
        UNPERTURBED: results.isel(displacement=0, drop=True),
        BOTH: results.isel(displacement=-1, drop=True),
    }
    for condition in (IMAGES_ALONE, CORRESPONDENCE_ALONE):
        scores = over_instances(partial(measure, condition), [largest], results.sizes["instance"])
        found[condition] = scores.squeeze("displacement", drop=True)
    names = [name for name in ("specificity", "texture_specificity", "overlap") if name in results]
    controls = xr.concat([scores[names] for scores in found.values()], "condition")
    controls = controls.assign_coords(condition=list(found))
    return controls.rename({name: f"control_{name}" for name in names})


def sensitivity_study(
    images: xr.DataArray,
    labels: xr.DataArray | None,
    fields: xr.DataArray,
    displacements: Sequence[float],
    n_instances: int,
    radii: Sequence[float],
    n_modes: int,
    n_samples: int,
    noise: float,
    seed: int,
    *,
    norm: str = "l1",
    controls: bool = False,
    own: OwnMeasures = NONE,
) -> xr.Dataset:
    """Every measure by displacement and warp instance, and its sensitivity.

    The images are deformed, and the correspondence that was found before is kept. `noise` is the
    deviation of added Gaussian noise, as a share of the 99th percentile. `norm` is texture
    specificity's.
    """
    images = images.compute()
    levels = checked_levels(displacements)
    n_instances = check_count("n_instances", n_instances, 3)
    noise_share = check_positive("noise", noise, or_zero=True)
    Settings(norm=norm).checked(len(images))
    labels = None if labels is None else labels.compute()
    fields = fields.compute()
    noise_level = noise_share * float(np.nanpercentile(images, 99))

    def measure(condition: str, displacement: float, instance: int) -> xr.Dataset:
        warps = (displacement, instance, seed)
        scans, pulls, to_labels = _images_and_correspondence(images, fields, condition, warps)
        rng = np.random.default_rng([seed, instance, round(displacement * 1e6)])
        if noise_level:
            added = noise_level * rng.standard_normal(scans.shape, np.float32)
            scans = with_data(scans, scans.values + added)
        model_seed = int(rng.integers(2**31))
        model = AppearanceModel(scans, pulls, n_modes)
        scores = appearance_scores(model, radii, n_samples, seed=model_seed)
        textures = warp(scans, pulls).compute(scheduler="synchronous")
        row = scores.drop_dims("subject").drop_attrs()
        texture = specificity(textures, N_SAMPLES, norm, seed=model_seed)
        row["texture_specificity"] = float(texture.value)
        row["texture_specificity_stderr"] = float(texture.stderr)
        if labels is not None:
            parts = overlap_parts(labels, textures, fields=to_labels)
            found = overlaps_by_weighting(parts, list(WEIGHTINGS))
            row.update(found[["value", "stderr"]].rename(value="overlap", stderr="overlap_stderr"))
            row.update(found[["dice", "dice_stderr"]].sel(weighting="inverse_volume", drop=True))
        return row.merge(own.scores(scans, pulls, textures, seed=model_seed))

    results = over_instances(partial(measure, BOTH), levels, n_instances)
    if controls:
        results.update(_controls(results, measure))
    sizes = {"n_subjects": len(images), "n_modes": min(n_modes, len(images) - 1)}
    return with_sensitivities(results).assign_attrs(
        sizes, n_samples=n_samples, noise=noise, norm=norm, seed=seed
    )


def mode_images(model: AppearanceModel, n_modes: int = 3, deviations: float = 2.5) -> xr.DataArray:
    """The first modes at minus, zero and plus `deviations`: dims (mode, deviation, x, y[, z])."""
    steps = [-deviations, 0.0, deviations]
    sigmas = np.diag(np.sqrt(model.variances))[:n_modes]
    grid = grid_of(model.images)
    rows = [make_stack(model.synthesise(np.outer(steps, sigma)), grid) for sigma in sigmas]
    return xr.concat(rows, "mode").rename(subject="deviation").assign_coords(deviation=steps)


def difference_images(a: xr.DataArray, b: xr.DataArray, radii: Sequence[float]) -> xr.DataArray:
    """Shuffle difference images, with dims (direction, radius, x, y[, z])."""
    ways = {"A to B": (a, b, False), "B to A": (b, a, False), "symmetric": (a, b, True)}
    rows = []
    for one, other, symmetric in ways.values():
        by_radius = [shuffle_difference(one, other, r, symmetric=symmetric) for r in radii]
        rows.append(xr.concat(by_radius, "radius"))
    return xr.concat(rows, "direction").assign_coords(direction=list(ways), radius=list(radii))


def degradations(images: xr.DataArray, displacements: Sequence[float], seed: int) -> xr.DataArray:
    """The first subject at each displacement."""
    first = images[:1]
    levels = checked_levels(displacements)
    perturbed = [warp(first, instance_fields(first, level, 0, seed))[0] for level in levels]
    return xr.concat(perturbed, "displacement").assign_coords(displacement=levels).compute()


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
    holds = above_zero(gap, error, n_instances)
    # A paper that calls a gap significant is wrong if as many data as its own do not show it.
    return Claim(claim, paper, found, False if holds == UNDECIDED and has_enough else holds)


def _ranking_claims(results: xr.Dataset, sigmas: Sequence[str]) -> list[Claim]:
    specificities, generalisations, overlaps = (
        results.measure.values[results.family.values == family].tolist()
        for family in ("specificity", "generalisation", "overlap")
    )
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
    claims = []
    for claim, sides in contests.items():
        paper = "Dice is inferior" if "Dice" in claim else "significantly"
        for sigma in sigmas:
            claims.append(_better_claim(claim, paper, results.sel(sigma=sigma), *sides))
    return claims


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


def sensitivity_claims(results: xr.Dataset, sigmas: Sequence[str] = tuple(SIGMAS)) -> list[Claim]:
    claims = []
    for name in ("specificity", "generalisation"):
        rises = f"{name.capitalize()} rises with displacement, at every radius"
        claims.append(steps_claim(rises, results[name], "displacement", rising=True))
    claims.append(overlap_claim(results))
    claims += _ranking_claims(results, checked_sigmas(sigmas))
    if "condition" in results.dims:
        at_radius = results.control_specificity.sel(radius=BEST_RADII[0], method="nearest")
        claims.append(_control_claim("appearance specificity", at_radius))
        claims.append(_control_claim("texture specificity", results.control_texture_specificity))
    return claims
