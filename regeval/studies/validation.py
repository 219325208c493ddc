"""Section IV of the texture paper: does specificity follow overlap under perturbation?"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from regeval.api.measures import overlap_parts
from regeval.api.registration import register
from regeval.api.specificity import specificity
from regeval.core.overlap import WEIGHTINGS, jackknife_error, overlaps_by_weighting
from regeval.core.texture import check_group_size
from regeval.errors import InputError, check_count, warn
from regeval.stack.group import Group
from regeval.stack.stacks import grid_of, spatial_dims, with_data
from regeval.studies import PAPERS_ALIGN
from regeval.studies.claims import (
    Claim,
    Outcome,
    above_zero,
    all_of,
    as_a_property,
    mean_above_zero,
    steps_claim,
)
from regeval.studies.cohort import Cohort
from regeval.studies.own import NONE, OwnMeasures
from regeval.studies.perturbed import (
    checked_levels,
    instance_fields,
    instance_warp,
    is_registered,
    over_instances,
    overlap_claim,
)
from regeval.warps.foreground import levels_of
from regeval.warps.jacobian import least_corner_determinant
from regeval.warps.pull import warp

LINEAR_FROM = 0.375  # pixels: the paper fits its line from here up
STRONG_CORRELATION = 0.95  # our reading of its "very good linear relationship"
PAPER_WEIGHTING = "complexity"
POINTS = ["displacement", "instance"]


def registered_cohort(cohort: Cohort, registered: bool, cache: Path | None) -> Cohort:
    """The cohort after groupwise registration, or as it is if it is `registered` already."""
    if is_registered(registered):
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


def central_crop(cohort: Cohort, size: int) -> Cohort:
    """At most `size` voxels along each axis, round the middle of the brain; 0 leaves it whole."""
    if not check_count("crop", size, 0):
        return cohort
    size = check_count("crop", size, 16)
    images, labels, description = cohort.on_one_grid()
    assert isinstance(images, xr.DataArray) and not isinstance(labels, dict | str)
    mean = images.mean("subject").to_numpy()
    centre = np.argwhere(levels_of(mean, "the mean image").is_foreground(mean)).mean(axis=0)
    firsts = np.clip(np.rint(centre - size / 2), 0, np.maximum(np.array(mean.shape) - size, 0))
    spans = (slice(int(first), int(first) + size) for first in firsts)
    box = dict(zip(spatial_dims(images), spans, strict=True))
    return Cohort(images.isel(box), None if labels is None else labels.isel(box), str(description))


def _line_fit(results: xr.Dataset) -> xr.Dataset:
    fitted = results.sel(displacement=slice(LINEAR_FROM, None))
    correlation = xr.corr(fitted.overlap, fitted.specificity, POINTS)
    slope = xr.cov(fitted.overlap, fitted.specificity, POINTS) / fitted.overlap.var(POINTS, ddof=1)
    intercept = fitted.specificity.mean(POINTS) - slope * fitted.overlap.mean(POINTS)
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
    *,
    norm: str = "l1",
    own: OwnMeasures = NONE,
) -> xr.Dataset:
    """Specificity and overlap by displacement, warp instance, group size and weighting.

    The first of `group_sizes` is the main one, which the `own` measures are taken on. Sizes are
    capped at the subjects there are.
    """
    sizes = _capped_sizes(group_sizes, len(images))
    largest = max(sizes)
    specificity(images[:largest], n_samples, norm, seed=seed)  # bad input fails here, and only once
    levels = checked_levels(displacements)
    images = images[:largest].compute()
    labels = None if labels is None else labels[:largest].compute()

    def measure(displacement: float, instance: int) -> xr.Dataset:
        fields = instance_fields(images, displacement, instance, seed)
        perturbed = warp(images, fields).compute(scheduler="synchronous")
        rows = []
        for size in sizes:
            score = specificity(perturbed[:size], n_samples, norm, seed=seed + instance)
            row = xr.Dataset({"specificity": score.value, "specificity_stderr": score.stderr})
            if labels is not None:
                parts = overlap_parts(labels[:size], perturbed[:size], fields=fields[:size])
                overlap = overlaps_by_weighting(parts, list(WEIGHTINGS))
                row = row.assign(overlap=overlap.value, overlap_stderr=overlap.stderr)
            rows.append(row.drop_attrs())
        least = min(least_corner_determinant(field).min() for field in fields.to_numpy())
        main = (stack[: sizes[0]] for stack in (images, fields, perturbed))
        scores = own.scores(*main, seed=seed + instance)
        return xr.concat(rows, "group_size").assign(least_jacobian=float(least)).merge(scores)

    results = over_instances(measure, levels, n_instances)
    results = results.assign_coords(group_size=sizes)
    if labels is not None and (results.displacement >= LINEAR_FROM).sum() > 1:
        results = results.merge(_line_fit(results))
    return results.assign_attrs(n_samples=n_samples, norm=norm, seed=seed)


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


def _strength(overlaps: xr.DataArray, other: xr.DataArray) -> xr.DataArray:
    """Fisher's z of the correlation, which is positive if overlap falls as the other rises."""
    correlation = xr.corr(overlaps, other.broadcast_like(overlaps), POINTS)
    return -xr.apply_ufunc(np.arctanh, correlation.clip(-1 + 1e-12, 1 - 1e-12))


def _beats_displacement(fitted: xr.Dataset) -> list[Outcome]:
    """Whether overlap follows specificity more closely, by a jackknife over the warp instances."""

    def leads(part: xr.Dataset) -> np.ndarray:
        by_specificity = _strength(part.overlap, part.specificity)
        return np.ravel(by_specificity - _strength(part.overlap, part.displacement))

    left_out = np.array([leads(fitted.drop_sel(instance=i)) for i in fitted.instance.values])
    pairs = zip(leads(fitted), jackknife_error(left_out), strict=True)
    return [above_zero(lead, error, len(left_out)) for lead, error in pairs]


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
    place = chosen.correlation.to_numpy().argmax()
    weakest = chosen.correlation.to_numpy().flat[place]
    rivals = _strength(fitted.overlap, fitted.displacement).transpose(*chosen.correlation.dims)
    ours = f"r = {weakest:.3f}{' at the weakest' * bool(chosen.correlation.ndim)}, "
    ours += f"against {-np.tanh(rivals.to_numpy().flat[place]):.3f} for displacement"
    outcomes = [weakest <= -STRONG_CORRELATION, *_beats_displacement(fitted)]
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
