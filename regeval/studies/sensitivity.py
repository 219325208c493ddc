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
from regeval.studies.perturbed import checked_levels, instance_fields, over_instances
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
        deformed = with_data(
            deformed, deformed.values + noise * rng.standard_normal(deformed.shape, np.float32)
        )
    own_seed = int(rng.integers(2**31))
    scores = appearance_scores(
        AppearanceModel(deformed, fields, n_modes), radii, n_samples, seed=own_seed
    )
    textures = warp(deformed, fields).compute(scheduler="synchronous")
    row = scores.drop_dims("subject").drop_attrs()
    row["texture_specificity"] = float(specificity(textures, N_SAMPLES, seed=own_seed).value)
    if labels is not None:
        parts = overlap_parts(labels, textures, fields=compose(fields, pulls))
        overlap = overlaps_by_weighting(parts, list(WEIGHTINGS))
        row = row.assign(
            overlap=overlap.value, dice=overlap.dice.sel(weighting="inverse_volume", drop=True)
        )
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
    return xr.concat(curves, "measure").assign_coords(
        measure=list(names), family=("measure", list(families))
    )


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
    left_out = xr.concat(
        [mean_sensitivity(curves.drop_sel(instance=i)) for i in curves.instance.values], "instance"
    )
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
    results = over_instances(
        _measure_instance,
        checked_levels(displacements),
        check_count("n_instances", n_instances, 3),
        images=images,
        labels=None if labels is None else labels.compute(),
        fields=fields.compute(),
        radii=radii,
        n_modes=n_modes,
        n_samples=n_samples,
        noise=check_positive("noise", noise, or_zero=True) * float(np.nanpercentile(images, 99)),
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
    steps, sigmas = [-deviations, 0.0, deviations], np.diag(np.sqrt(model.variances))[:n_modes]
    rows = [
        make_stack(model.synthesise(np.outer(steps, sigma)), grid_of(model.images))
        for sigma in sigmas
    ]
    return xr.concat(rows, "mode").rename(subject="deviation").assign_coords(deviation=steps)


def difference_images(a: xr.DataArray, b: xr.DataArray, radii: Sequence[float]) -> xr.DataArray:
    """Shuffle difference images, with dims (direction, radius, x, y[, z])."""
    ways = {"A to B": (a, b, False), "B to A": (b, a, False), "symmetric": (a, b, True)}
    rows = [
        xr.concat(
            [shuffle_difference(one, other, radius, symmetric=both) for radius in radii], "radius"
        )
        for one, other, both in ways.values()
    ]
    return xr.concat(rows, "direction").assign_coords(direction=list(ways), radius=list(radii))


def degradations(images: xr.DataArray, displacements: Sequence[float], seed: int) -> xr.DataArray:
    """The first subject at each displacement."""
    first, levels = images[:1], checked_levels(displacements)
    spoilt = [warp(first, instance_fields(first, level, 0, seed))[0] for level in levels]
    return xr.concat(spoilt, "displacement").assign_coords(displacement=levels).compute()


def _better_claim(
    claim: str, paper: str, results: xr.Dataset, ours: list[str], rivals: list[str]
) -> Claim:
    """That the most sensitive of `ours` beats the most sensitive of `rivals`, beyond doubt."""
    claim += " (by over two standard errors)"
    if not ours or not rivals:
        return Claim(claim, paper, "not among the measures that were run", None)
    best, rival = (
        str(results.sensitivity.sel(measure=names).idxmax().item()) for names in (ours, rivals)
    )
    gaps = (results.sel(measure=best) - results.sel(measure=rival))[
        ["sensitivity", "sensitivity_left_out"]
    ]
    gap, error = float(gaps.sensitivity), float(_error_over_instances(gaps.sensitivity_left_out))
    values = [
        f"{float(results.sensitivity.sel(measure=name)):.1f} ({name})" for name in (best, rival)
    ]
    return Claim(
        claim,
        paper,
        f"{' against '.join(values)}: a gap of {gap:.1f} ± {error:.1f}",
        gap > 2 * error,
    )


def sensitivity_claims(results: xr.Dataset) -> list[Claim]:
    means = results.mean("instance")
    members = {
        family: results.measure.values[results.family.values == family].tolist()
        for family in ("specificity", "generalisation", "overlap")
    }
    favoured = [
        name
        for name in members["specificity"]
        if name in [f"specificity, r = {r}" for r in BEST_RADII]
    ]
    others = [name for name in members["specificity"] if name not in favoured]
    tanimoto = [name for name in members["overlap"] if name.startswith("Tanimoto")]
    dice = [name for name in members["overlap"] if name.startswith("Dice")]
    falls, only = (
        "Overlap falls with displacement, under every weighting",
        results[["sensitivity", "sensitivity_left_out"]],
    )
    return [
        steps_claim(
            "Specificity rises with displacement, at every radius",
            means.specificity,
            "displacement",
            rising=True,
        ),
        steps_claim(
            "Generalisation rises with displacement, at every radius",
            means.generalisation,
            "displacement",
            rising=True,
        ),
        steps_claim(falls, means.overlap, "displacement", rising=False)
        if tanimoto
        else Claim(falls, "every step", "needs labels", None),
        _better_claim(
            "Specificity is more sensitive than generalisation",
            "significantly",
            only,
            members["specificity"],
            members["generalisation"],
        ),
        _better_claim(
            "Specificity is more sensitive than overlap",
            "significantly",
            only,
            members["specificity"],
            tanimoto,
        ),
        _better_claim(
            "Radii 1.5 and 2.1 are the most sensitive", "significantly", only, favoured, others
        ),
        _better_claim(
            "Tanimoto overlap is more sensitive than Dice",
            "Dice is inferior",
            only,
            ["Tanimoto, inverse volume"] * len(dice),
            dice,
        ),
    ]
