"""Each measure's slope against displacement, in units of its error, for two kinds of error."""

from collections.abc import Sequence

import xarray as xr

from regeval.core.overlap import jackknife_error
from regeval.errors import InputError, check_choice

SIGMAS = {
    "own": "each measure's own standard error, as in the papers",
    "spread": "the spread across warp instances",
}


def checked_sigmas(sigmas: Sequence[str]) -> list[str]:
    if not sigmas:
        raise InputError(f"sigmas is empty. Choose from: {', '.join(SIGMAS)}")
    for sigma in sigmas:
        check_choice("sigma", sigma, SIGMAS)
    return list(dict.fromkeys(sigmas))


def _by_measure(results: xr.Dataset, ending: str = "") -> xr.DataArray:
    """Every measure, or with an `ending` its error, along one `measure` dim."""
    named = [
        (f"{name}, r = {radius:g}", name, results[name + ending].sel(radius=radius, drop=True))
        for name in ("specificity", "generalisation")
        for radius in results.radius.values
    ]
    named.append(
        ("texture specificity", "texture specificity", results[f"texture_specificity{ending}"])
    )
    if "overlap" in results:
        for weighting in results.weighting.values:
            curve = results[f"overlap{ending}"].sel(weighting=weighting, drop=True)
            named.append((f"Tanimoto, {weighting.replace('_', ' ')}", "overlap", curve))
        named.append(("Dice, inverse volume", "overlap", results[f"dice{ending}"]))
    for name in results.own_measure.values if "own_score" in results else ():
        curve = results[f"own_score{ending}"].sel(own_measure=name, drop=True)
        named.append((f"your {name}", "own", curve))
    names, families, curves = zip(*named, strict=True)
    joined = xr.concat(curves, "measure")
    return joined.assign_coords(measure=list(names), family=("measure", list(families)))


def mean_sensitivity(curves: xr.DataArray, errors: xr.DataArray | None = None) -> xr.DataArray:
    """(m(d) - m(0)) / (d sigma), averaged over d > 0.

    sigma is the mean of the `errors` over the whole range; or without them, the spread of m across
    warp instances, averaged over d > 0.
    """
    means = curves.mean("instance")
    perturbed = {"displacement": slice(1, None)}
    if errors is None:
        sigma = curves.isel(perturbed).std("instance", ddof=1).mean("displacement")
    else:
        sigma = errors.mean(["instance", "displacement"])
    change = means.isel(perturbed) - means.isel(displacement=0, drop=True)
    return (change / change.displacement / sigma).mean("displacement")


def _both_ways(curves: xr.DataArray, errors: xr.DataArray) -> xr.DataArray:
    found = [mean_sensitivity(curves, errors), mean_sensitivity(curves)]
    return xr.concat(found, "sigma").assign_coords(sigma=list(SIGMAS))


def error_over_instances(left_out: xr.DataArray) -> xr.DataArray:
    return left_out.reduce(jackknife_error, "instance")


def with_sensitivities(results: xr.Dataset) -> xr.Dataset:
    """`sensitivities` are along `sigma`. The variables in the singular are those of the spread."""
    values = _by_measure(results)
    # All should rise. A user's measure is taken in the direction in which it moves on the whole.
    change = values.diff("displacement").mean(["displacement", "instance"])
    falls = (values.family == "overlap") | ((values.family == "own") & (change < 0))
    curves = values.where(~falls, -values)
    errors = _by_measure(results, "_stderr")
    without_each = [
        _both_ways(curves.drop_sel(instance=i), errors.drop_sel(instance=i))
        for i in curves.instance.values
    ]
    left_out = xr.concat(without_each, "instance")
    both = _both_ways(curves, errors)
    by_spread = both.sel(sigma="spread", drop=True)
    return results.assign(
        sensitivities=both,
        sensitivities_stderr=error_over_instances(left_out),
        sensitivities_left_out=left_out,
        sensitivity=by_spread,
        sensitivity_stderr=error_over_instances(left_out.sel(sigma="spread", drop=True)),
        sensitivity_left_out=left_out.sel(sigma="spread", drop=True),
        smallest_displacement=1 / by_spread.where(by_spread > 0),
    )
