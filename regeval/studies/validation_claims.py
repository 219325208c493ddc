"""What section IV of the texture paper claims, put to the results of the validation study."""

import numpy as np
import xarray as xr

from regeval.measures.jackknife import jackknife_error
from regeval.studies.claims import (
    Claim,
    Outcome,
    above_zero,
    all_of,
    as_a_property,
    mean_above_zero,
    steps_claim,
)
from regeval.studies.perturbed import overlap_claim

LINEAR_FROM = 0.375  # pixels: the paper fits its line from here up
STRONG_CORRELATION = 0.95  # our reading of its "very good linear relationship"
PAPER_WEIGHTING = "complexity"
POINTS = ["displacement", "instance"]


def _strength(overlaps: xr.DataArray, other: xr.DataArray) -> xr.DataArray:
    """Fisher's z of the correlation, which is positive if overlap falls as the other rises."""
    correlation = xr.corr(overlaps, other.broadcast_like(overlaps), POINTS)
    return -xr.apply_ufunc(np.arctanh, correlation.clip(-1 + 1e-12, 1 - 1e-12))


def _lead_over_displacement(fitted: xr.Dataset) -> xr.DataArray:
    by_specificity = _strength(fitted.overlap, fitted.specificity)
    return by_specificity - _strength(fitted.overlap, fitted.displacement)


def _outcomes(whole: xr.DataArray, left_out: list[xr.DataArray]) -> list[Outcome]:
    """Whether each value is above zero, by a jackknife over the warp instances."""
    errors = np.ravel(jackknife_error(np.array(left_out)))
    pairs = zip(np.ravel(whole), errors, strict=True)
    return [above_zero(value, error, len(left_out)) for value, error in pairs]


def _linear_claim(claim: str, results: xr.Dataset, **selection: object) -> Claim:
    """Displacement alone correlates strongly with overlap too, so specificity must beat it."""
    claim = f"{claim} (r ≤ −{STRONG_CORRELATION}, and closer than displacement is)"
    paper = "very good linear relationship"
    if "correlation" not in results:
        return Claim(claim, paper, "needs labels and two such displacements", None)
    chosen = results.sel(selection)
    if chosen.sizes.get("group_size") == 1:
        return Claim(claim, paper, "one group size was run", None)
    fitted = chosen.sel(displacement=slice(LINEAR_FROM, None))
    without_each = [fitted.drop_sel(instance=i) for i in fitted.instance.values]
    leads = list(map(_lead_over_displacement, without_each))
    place = chosen.correlation.to_numpy().argmax()
    weakest = chosen.correlation.to_numpy().flat[place]
    rivals = _strength(fitted.overlap, fitted.displacement).transpose(*chosen.correlation.dims)
    ours = f"r = {weakest:.3f}{' at the weakest' * bool(chosen.correlation.ndim)}, "
    ours += f"against {-np.tanh(rivals.to_numpy().flat[place]):.3f} for displacement"
    outcomes = [weakest <= -STRONG_CORRELATION, *_outcomes(_lead_over_displacement(fitted), leads)]
    return Claim(claim, paper, ours, all_of(outcomes))


def _scatter_claim(main: xr.Dataset) -> Claim:
    claim = "At one displacement, the warps that cost more overlap raise specificity more"
    paper = "implied by its scatter along the line"
    if "correlation" not in main or main.sizes["instance"] < 3:
        return Claim(claim, paper, "needs labels, two displacements and three instances", None)
    fitted = main.sel(displacement=slice(LINEAR_FROM, None), weighting=PAPER_WEIGHTING)
    within = -xr.corr(fitted.overlap, fitted.specificity, "instance").to_numpy()
    return Claim(claim, paper, f"r = {-within.mean():.2f} on average", mean_above_zero(within))


def _dip_claim(main: xr.Dataset) -> Claim:
    claim = "Sub-pixel warps lower specificity"
    paper = f"a dip for d ≤ {LINEAR_FROM}"
    shares = main.specificity / main.specificity.isel(displacement=0, drop=True) - 1
    small = shares.sel(displacement=slice(1e-9, LINEAR_FROM))
    if not small.size:
        return Claim(claim, paper, "no such displacement was run", None)
    lowest = small.sel(displacement=small.mean("instance").idxmin())
    ours = f"least change {float(lowest.mean()):+.1%}, at d = {float(lowest.displacement):g}"
    return Claim(claim, paper, ours, mean_above_zero(-lowest.values, small.sizes["displacement"]))


def validation_claims(results: xr.Dataset) -> list[Claim]:
    size = int(results.group_size[0])
    main = results.sel(group_size=size)
    least = float(results.least_jacobian.min())
    return [
        _linear_claim(
            f"Specificity is linear in complexity-weighted overlap for d ≥ {LINEAR_FROM}",
            results,
            group_size=size,
            weighting=PAPER_WEIGHTING,
        ),
        _linear_claim("It is so under the other weightings", results, group_size=size),
        _linear_claim("It is so for other group sizes", results, weighting=PAPER_WEIGHTING),
        _scatter_claim(main),
        steps_claim(
            f"Specificity rises with displacement for d ≥ {LINEAR_FROM}",
            main.specificity.sel(displacement=slice(LINEAR_FROM, None)),
            "displacement",
            rising=True,
        ),
        _dip_claim(main),
        overlap_claim(main),
        Claim(
            "The warps do not fold",
            "diffeomorphic at d = 3",
            f"least Jacobian {least:.2f}",
            as_a_property(least > 0),
        ),
    ]
