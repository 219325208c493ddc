"""Section IV of the texture paper: does specificity follow overlap as a registration is spoilt?"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from regeval.core.group import Group
from regeval.core.stacks import grid_of, with_data
from regeval.errors import InputError, check_count, warn
from regeval.measures.overlap import WEIGHTINGS, overlap_parts, overlaps_by_weighting
from regeval.measures.specificity import specificity
from regeval.models.texture import check_group_size
from regeval.registration.methods import register
from regeval.studies import PAPERS_ALIGN
from regeval.studies.claims import Claim, steps_claim
from regeval.studies.cohort import Cohort
from regeval.studies.perturbed import (
    checked_levels,
    instance_fields,
    instance_warp,
    mean_and_error,
    over_instances,
    overlap_claim,
)
from regeval.warps.jacobian import least_corner_determinant
from regeval.warps.pull import warp

LINEAR_FROM = 0.375  # pixels: the paper fits its line from here up
STRONG_CORRELATION = 0.95  # our reading of its "very good linear relationship"
PAPER_WEIGHTING = "complexity"


def registered_cohort(cohort: Cohort, registered: bool, cache: Path | None) -> Cohort:
    """The cohort after groupwise registration, or as it is if it is `registered` already."""
    if registered:
        return cohort.on_one_grid()
    check_group_size(Group.of(cohort.images).sources)
    fields = register(
        cohort.images,
        "groupwise",
        voxel_size=cohort.working_size(0),
        cache=cache,
        align=PAPERS_ALIGN,
    )
    labels = None if cohort.labels is None else warp(cohort.labels, fields).compute()
    return Cohort(warp(cohort.images, fields).compute(), labels, cohort.description)


def _measure_instance(
    *,
    images: xr.DataArray,
    labels: xr.DataArray | None,
    sizes: list[int],
    n_samples: int,
    seed: int,
    displacement: float,
    instance: int,
) -> xr.Dataset:
    fields = instance_fields(images, displacement, instance, seed)
    spoilt = warp(images, fields).compute(scheduler="synchronous")
    rows = []
    for size in sizes:
        score = specificity(spoilt[:size], n_samples, seed=seed + instance)
        row = xr.Dataset({"specificity": score.value, "specificity_stderr": score.stderr})
        if labels is not None:
            parts = overlap_parts(labels[:size], spoilt[:size], fields=fields[:size])
            overlap = overlaps_by_weighting(parts, list(WEIGHTINGS))
            row = row.assign(overlap=overlap.value, overlap_stderr=overlap.stderr)
        rows.append(row.drop_attrs())
    least = min(least_corner_determinant(field).min() for field in fields.to_numpy())
    return xr.concat(rows, "group_size").assign(least_jacobian=float(least))


def _line_fit(results: xr.Dataset) -> xr.Dataset:
    fitted = results.sel(displacement=slice(LINEAR_FROM, None))
    points = ["displacement", "instance"]
    overlaps = fitted.overlap
    specificities = fitted.specificity
    correlation = xr.corr(overlaps, specificities, points)
    slope = xr.cov(overlaps, specificities, points) / overlaps.var(points, ddof=1)
    intercept = specificities.mean(points) - slope * overlaps.mean(points)
    return xr.Dataset({"correlation": correlation, "slope": slope, "intercept": intercept})


def _capped_sizes(group_sizes: Sequence[int], n_subjects: int) -> list[int]:
    wanted = [check_count("a group size", size, 3) for size in group_sizes]
    if not wanted:
        raise InputError("group_sizes is empty")
    if max(wanted) > n_subjects:
        warn(f"there are only {n_subjects} subjects, so larger groups are cut to that size")
    return list(dict.fromkeys(min(size, n_subjects) for size in wanted))


def validation_study(
    images: xr.DataArray,
    labels: xr.DataArray | None,
    displacements: Sequence[float],
    group_sizes: Sequence[int],
    n_instances: int,
    n_samples: int,
    seed: int,
) -> xr.Dataset:
    """Specificity and overlap by displacement, warp instance, group size and weighting.

    The first of `group_sizes` is the main one. Sizes are capped at the subjects there are.
    """
    sizes = _capped_sizes(group_sizes, len(images))
    largest = max(sizes)
    specificity(images[:largest], n_samples, seed=seed)  # bad input fails here, and only once
    results = over_instances(
        _measure_instance,
        checked_levels(displacements),
        n_instances,
        images=images[:largest].compute(),
        labels=None if labels is None else labels[:largest].compute(),
        sizes=sizes,
        n_samples=n_samples,
        seed=seed,
    )
    results = results.assign_coords(group_size=sizes)
    if labels is not None and (results.displacement >= LINEAR_FROM).sum() > 1:
        results = results.merge(_line_fit(results))
    return results.assign_attrs(n_samples=n_samples, seed=seed)


def example_warp(images: xr.DataArray, displacement: float, seed: int) -> xr.Dataset:
    """The first subject before and after its warp, with the spline's knots and their moves."""
    drawn = instance_warp(grid_of(images).shape, displacement, 0, 0, seed)
    before = images[:1].compute()
    pull = drawn.pull(displacement)
    after = with_data(before, warp(before, pull[None]).to_numpy())
    spline = drawn.spline
    return xr.Dataset(
        {
            "before": before[0],
            "after": after[0],
            "knots": (("knot", "component"), spline.knots),
            "moves": (("knot", "component"), drawn.moves * displacement),
            "centre": ("component", spline.centre),
        },
        attrs={"radius": spline.radius, "displacement": displacement},
    )


def _linear_claim(claim: str, results: xr.Dataset, **selection: object) -> Claim:
    claim = f"{claim} (r ≤ −{STRONG_CORRELATION})"
    paper = "very good linear relationship"
    if "correlation" not in results:
        return Claim(claim, paper, "needs labels and two such displacements", None)
    chosen = results.correlation.sel(selection)
    if "group_size" in chosen.dims and chosen.size == 1:
        return Claim(claim, paper, "one group size was run", None)
    weakest = float(chosen.max(skipna=False))
    ours = f"r = {weakest:.3f}"
    if chosen.ndim:
        ours += " at the weakest"
    return Claim(claim, paper, ours, weakest <= -STRONG_CORRELATION)


def _dip_claim(main: xr.Dataset) -> Claim:
    claim = "Sub-pixel warps lower specificity (by over two standard errors)"
    paper = f"a dip for d ≤ {LINEAR_FROM}"
    change = main.specificity - main.specificity.isel(displacement=0, drop=True)
    mean, error = mean_and_error(change.sel(displacement=slice(1e-9, LINEAR_FROM)))
    if not mean.size:
        return Claim(claim, paper, "no such displacement was run", None)
    lowest = int(np.argmin(mean.values))
    share = float(mean[lowest] / main.specificity[0].mean())
    ours = f"least change {share:+.1%}, at d = {float(mean.displacement[lowest]):g}"
    return Claim(claim, paper, ours, bool(mean[lowest] < -2 * error[lowest]))


def validation_claims(results: xr.Dataset) -> list[Claim]:
    size = int(results.group_size[0])
    main = results.sel(group_size=size)
    means = main.mean("instance")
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
        steps_claim(
            f"Specificity rises with displacement for d ≥ {LINEAR_FROM}",
            means.specificity.sel(displacement=slice(LINEAR_FROM, None)),
            "displacement",
            rising=True,
        ),
        _dip_claim(main),
        overlap_claim(means),
        Claim(
            "The warps do not fold",
            "diffeomorphic at d = 3",
            f"least Jacobian {least:.2f}",
            least > 0,
        ),
    ]
