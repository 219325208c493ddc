"""Section IV of the texture paper: does specificity follow overlap under perturbation?"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from regeval.core.group import Group
from regeval.core.stacks import grid_of, spatial_dims, with_data
from regeval.errors import InputError, check_count, warn
from regeval.measures.overlap import WEIGHTINGS, overlap_parts, overlaps_by_weighting
from regeval.measures.specificity import specificity
from regeval.models.texture import check_group_size
from regeval.registration.methods import register
from regeval.studies import PAPERS_ALIGN
from regeval.studies.cohort import Cohort
from regeval.studies.perturbed import checked_levels, instance_fields, instance_warp, over_instances
from regeval.studies.validation_claims import LINEAR_FROM, validation_claims
from regeval.warps.foreground import levels_of
from regeval.warps.jacobian import least_corner_determinant
from regeval.warps.pull import warp

__all__ = [
    "central_crop",
    "example_warp",
    "registered_cohort",
    "validation_claims",
    "validation_study",
]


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


def _measure_instance(
    *,
    images: xr.DataArray,
    labels: xr.DataArray | None,
    sizes: list[int],
    n_samples: int,
    norm: str,
    seed: int,
    displacement: float,
    instance: int,
) -> xr.Dataset:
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
    *,
    norm: str = "l1",
) -> xr.Dataset:
    """Specificity and overlap by displacement, warp instance, group size and weighting.

    The first of `group_sizes` is the main one. Sizes are capped at the subjects there are.
    """
    sizes = _capped_sizes(group_sizes, len(images))
    largest = max(sizes)
    specificity(images[:largest], n_samples, norm, seed=seed)  # bad input fails here, and only once
    results = over_instances(
        _measure_instance,
        checked_levels(displacements),
        n_instances,
        images=images[:largest].compute(),
        labels=None if labels is None else labels[:largest].compute(),
        sizes=sizes,
        n_samples=n_samples,
        norm=norm,
        seed=seed,
    )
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
