"""The appearance papers' sensitivity analysis: how small a misregistration can each measure see?"""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from regeval.core.stacks import grid_of, make_stack, with_data
from regeval.errors import check_count, check_positive
from regeval.measures.appearance import appearance_scores
from regeval.measures.jackknife import jackknife_error
from regeval.measures.overlap import WEIGHTINGS, overlap_parts, overlaps_by_weighting
from regeval.measures.settings import N_SAMPLES
from regeval.measures.shuffle import shuffle_difference
from regeval.measures.specificity import specificity
from regeval.models.appearance import AppearanceModel
from regeval.studies.claims import Claim, steps_claim
from regeval.studies.perturbed import checked_levels, instance_fields, over_instances, overlap_claim
from regeval.warps.algebra import compose
from regeval.warps.pull import warp

BEST_RADII = (1.5, 2.1)


def _measure_instance(
    *,
    images: xr.DataArray,
    labels: xr.DataArray | None,
    fields: xr.DataArray,
    radii: Sequence[float],
    n_modes: int,
    n_samples: int,
    noise: float,
    seed: int,
    displacement: float,
    instance: int,
) -> xr.Dataset:
    """The images are deformed, and the correspondence that was found before is kept."""
    pulls = instance_fields(images, displacement, instance, seed)
    deformed = warp(images, pulls).compute(scheduler="synchronous")
    rng = np.random.default_rng([seed, instance, round(displacement * 1e6)])
    if noise:
        added = noise * rng.standard_normal(deformed.shape, np.float32)
        deformed = with_data(deformed, deformed.values + added)
    own_seed = int(rng.integers(2**31))
    model = AppearanceModel(deformed, fields, n_modes)
    scores = appearance_scores(model, radii, n_samples, seed=own_seed)
    textures = warp(deformed, fields).compute(scheduler="synchronous")
    row = scores.drop_dims("subject").drop_attrs()
    row["texture_specificity"] = float(specificity(textures, N_SAMPLES, seed=own_seed).value)
    if labels is not None:
        parts = overlap_parts(labels, textures, fields=compose(fields, pulls))
        overlap = overlaps_by_weighting(parts, list(WEIGHTINGS))
        dice = overlap.dice.sel(weighting="inverse_volume", drop=True)
        row = row.assign(overlap=overlap.value, dice=dice)
    return row


def _curves(results: xr.Dataset) -> xr.DataArray:
    """Every measure along one `measure` dim, signed so that it should rise with displacement."""
    named = [
        (f"{name}, r = {radius:g}", name, results[name].sel(radius=radius, drop=True))
        for name in ("specificity", "generalisation")
        for radius in results.radius.values
    ]
    named.append(("texture specificity", "texture specificity", results.texture_specificity))
    if "overlap" in results:
        for weighting in results.weighting.values:
            curve = -results.overlap.sel(weighting=weighting, drop=True)
            named.append((f"Tanimoto, {weighting.replace('_', ' ')}", "overlap", curve))
        named.append(("Dice, inverse volume", "overlap", -results.dice))
    names, families, curves = zip(*named, strict=True)
    joined = xr.concat(curves, "measure")
    return joined.assign_coords(measure=list(names), family=("measure", list(families)))


def mean_sensitivity(curves: xr.DataArray) -> xr.DataArray:
    """(m(d) - m(0)) / (d sigma), averaged over d > 0, in standard errors a pixel.

    sigma is the spread of m across warp instances, averaged over d > 0, for every measure alike.
    """
    means = curves.mean("instance")
    spoilt = {"displacement": slice(1, None)}
    sigma = curves.isel(spoilt).std("instance", ddof=1).mean("displacement")
    change = means.isel(spoilt) - means.isel(displacement=0, drop=True)
    return (change / change.displacement / sigma).mean("displacement")


def _error_over_instances(left_out: xr.DataArray) -> xr.DataArray:
    return left_out.reduce(jackknife_error, "instance")


def with_sensitivities(results: xr.Dataset) -> xr.Dataset:
    curves = _curves(results)
    without_each = [mean_sensitivity(curves.drop_sel(instance=i)) for i in curves.instance.values]
    left_out = xr.concat(without_each, "instance")
    sensitivity = mean_sensitivity(curves)
    return results.assign(
        sensitivity=sensitivity,
        sensitivity_stderr=_error_over_instances(left_out),
        sensitivity_left_out=left_out,
        smallest_displacement=1 / sensitivity.where(sensitivity > 0),
    )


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
) -> xr.Dataset:
    """Every measure by displacement and warp instance, and its sensitivity.

    `noise` is the deviation of added Gaussian noise, as a share of the 99th percentile.
    """
    images = images.compute()
    levels = checked_levels(displacements)
    n_instances = check_count("n_instances", n_instances, 3)
    noise_share = check_positive("noise", noise, or_zero=True)
    results = over_instances(
        _measure_instance,
        levels,
        n_instances,
        images=images,
        labels=None if labels is None else labels.compute(),
        fields=fields.compute(),
        radii=radii,
        n_modes=n_modes,
        n_samples=n_samples,
        noise=noise_share * float(np.nanpercentile(images, 99)),
        seed=seed,
    )
    settings = {
        "n_subjects": len(images),
        "n_modes": min(n_modes, len(images) - 1),
        "n_samples": n_samples,
    }
    return with_sensitivities(results).assign_attrs(settings, noise=noise, seed=seed)


def mode_images(model: AppearanceModel, n_modes: int = 3, deviations: float = 2.5) -> xr.DataArray:
    """The first modes at minus, zero and plus `deviations`: dims (mode, deviation, x, y[, z])."""
    steps = [-deviations, 0.0, deviations]
    sigmas = np.diag(np.sqrt(model.variances))[:n_modes]
    rows = []
    for sigma in sigmas:
        images = model.synthesise(np.outer(steps, sigma))
        rows.append(make_stack(images, grid_of(model.images)))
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
    spoilt = [warp(first, instance_fields(first, level, 0, seed))[0] for level in levels]
    return xr.concat(spoilt, "displacement").assign_coords(displacement=levels).compute()


def _measures_in(results: xr.Dataset, family: str) -> list[str]:
    return results.measure.values[results.family.values == family].tolist()


def _most_sensitive(results: xr.Dataset, names: list[str]) -> str:
    return str(results.sensitivity.sel(measure=names).idxmax().item())


def _better_claim(
    claim: str, paper: str, results: xr.Dataset, ours: list[str], rivals: list[str]
) -> Claim:
    """That the most sensitive of `ours` beats the most sensitive of `rivals`, beyond doubt."""
    claim += " (by over two standard errors)"
    if not ours or not rivals:
        return Claim(claim, paper, "not among the measures that were run", None)
    best_name = _most_sensitive(results, ours)
    rival_name = _most_sensitive(results, rivals)
    best = results.sel(measure=best_name)
    rival = results.sel(measure=rival_name)
    gap = float(best.sensitivity - rival.sensitivity)
    error = float(_error_over_instances(best.sensitivity_left_out - rival.sensitivity_left_out))
    found = (
        f"{float(best.sensitivity):.1f} ({best_name}) against "
        f"{float(rival.sensitivity):.1f} ({rival_name}): a gap of {gap:.1f} ± {error:.1f}"
    )
    return Claim(claim, paper, found, gap > 2 * error)


def _response_claims(results: xr.Dataset) -> list[Claim]:
    means = results.mean("instance")
    claims = []
    for name in ("specificity", "generalisation"):
        rises = f"{name.capitalize()} rises with displacement, at every radius"
        claims.append(steps_claim(rises, means[name], "displacement", rising=True))
    return [*claims, overlap_claim(means)]


def _ranking_claims(results: xr.Dataset) -> list[Claim]:
    specificities = _measures_in(results, "specificity")
    generalisations = _measures_in(results, "generalisation")
    overlaps = _measures_in(results, "overlap")
    at_best_radii = [f"specificity, r = {radius}" for radius in BEST_RADII]
    favoured = [name for name in specificities if name in at_best_radii]
    others = [name for name in specificities if name not in favoured]
    tanimoto = [name for name in overlaps if name.startswith("Tanimoto")]
    dice = [name for name in overlaps if name.startswith("Dice")]
    return [
        _better_claim(
            "Specificity is more sensitive than generalisation",
            "significantly",
            results,
            specificities,
            generalisations,
        ),
        _better_claim(
            "Specificity is more sensitive than overlap",
            "significantly",
            results,
            specificities,
            tanimoto,
        ),
        _better_claim(
            "Radii 1.5 and 2.1 are the most sensitive", "significantly", results, favoured, others
        ),
        _better_claim(
            "Tanimoto overlap is more sensitive than Dice",
            "Dice is inferior",
            results,
            ["Tanimoto, inverse volume"],
            dice,
        ),
    ]


def sensitivity_claims(results: xr.Dataset) -> list[Claim]:
    return [*_response_claims(results), *_ranking_claims(results)]
