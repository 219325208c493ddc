"""Comparing registrations by their full appearance models: by number of modes, and Table I."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import xarray as xr

from regeval.core.group import GroupLike
from regeval.core.stacks import spatial_dims
from regeval.engine.tasks import progress
from regeval.measures.appearance import appearance_scores
from regeval.models.appearance import AppearanceModel
from regeval.studies.claims import Claim
from regeval.warps.algebra import into_frame
from regeval.warps.foreground import levels_of, without_padding
from regeval.warps.pull import warp
from regeval.warps.working import box_round

MOST_VOXELS = 150_000  # volumes are strided down to this, or synthesis would take hours
RARELY = 0.1  # of an even share: our reading of "not at all, or only very infrequently"
MDL_VARIANTS = ("mdl", "mdl constrained")


def _cut_to_the_head(images: GroupLike, fields: xr.DataArray) -> xr.DataArray:
    """The fields, cut to the head and strided, so that all models have one small grid."""
    mean = warp(images, fields).mean("subject").to_numpy()
    mean = without_padding(mean)
    first, stop = box_round(levels_of(mean, "the mean image").is_foreground(mean))
    first = np.maximum(first, 0)
    stop = np.minimum(stop, mean.shape)
    excess = np.prod(stop - first) / MOST_VOXELS
    stride = int(np.ceil(excess ** (1 / mean.ndim)))
    bounds = zip(spatial_dims(fields), first, stop, strict=True)
    box = {dim: slice(start, end, stride) for dim, start, end in bounds}
    return fields.isel(box).compute()


def _models(images: GroupLike, fields: Mapping[str, xr.DataArray]) -> Iterator[AppearanceModel]:
    first = next(iter(fields.values()))
    target = _cut_to_the_head(images, first)
    for own in progress(fields.values(), "Appearance models"):
        common = into_frame(own, target, first.attrs["reference"]).compute()
        yield AppearanceModel(images, common)


def by_modes(
    images: GroupLike,
    fields: Mapping[str, xr.DataArray],
    mode_counts: Sequence[int],
    radius: float,
    n_samples: int,
    seed: int,
) -> xr.Dataset:
    """`model_specificity` and `model_generalisation`, with errors, by method and mode count."""
    n_subjects = len(next(iter(fields.values())))
    counts = sorted({min(count, n_subjects - 1) for count in mode_counts})
    rows = []
    for model in _models(images, fields):
        by_count = []
        for count in counts:
            scores = appearance_scores(model, [radius], n_samples, n_modes=count, seed=seed)
            by_count.append(scores.drop_dims("subject"))
        rows.append(xr.concat(by_count, "n_modes"))
    results = xr.concat(rows, "registration").squeeze("radius", drop=True).drop_attrs()
    results = results.rename({name: f"model_{name}" for name in results.data_vars})
    results = results.assign_coords(registration=list(fields), n_modes=counts)
    return results.assign_attrs(radius=radius, n_model_subjects=n_subjects)


def voronoi_populations(
    images: GroupLike, fields: Mapping[str, xr.DataArray], n_samples: int, seed: int
) -> xr.DataArray:
    """How many samples lie nearest to each training image, before and after projecting it."""
    rows = []
    for model in _models(images, fields):
        by_training = []
        for projected in (False, True):
            scores = appearance_scores(model, [1], n_samples, projected=projected, seed=seed)
            by_training.append(scores.voronoi_count[0])
        rows.append(xr.concat(by_training, "training"))
    counts = xr.concat(rows, "registration").drop_vars("radius")
    return counts.assign_coords(registration=list(fields), training=["raw", "projected"])


def _separation(results: xr.Dataset, measure: str, a: str, b: str) -> xr.DataArray:
    """How far `b` lies above `a`, in standard errors, at each number of modes."""
    values = results[f"model_{measure}"]
    errors = results[f"model_{measure}_stderr"].sel(registration=[a, b])
    gap = values.sel(registration=b, drop=True) - values.sel(registration=a, drop=True)
    return gap / np.sqrt((errors**2).sum("registration"))


def _lead_of_mdl(results: xr.Dataset, measure: str) -> xr.DataArray:
    """How far each MDL variant is ahead of pairwise, in standard errors."""
    leads = [_separation(results, measure, name, "pairwise 1") for name in MDL_VARIANTS]
    return xr.concat(leads, "variant")


def _modes_claims(results: xr.Dataset) -> list[Claim]:
    ahead = (
        "Appearance specificity puts both MDL variants ahead of pairwise (by over two "
        "standard errors)",
        "at every number of modes",
    )
    alike = (
        "Appearance generalisation cannot tell them apart (within two standard errors)",
        "too insensitive",
    )
    has_methods = {*MDL_VARIANTS, "pairwise 1"} <= set(results.registration.values)
    if not has_methods or "n_modes" not in results.dims:
        reason = "needs both MDL variants, pairwise 1 and mode counts"
        return [Claim(*words, reason, None) for words in (ahead, alike)]
    is_ahead = _lead_of_mdl(results, "specificity") > 2
    widest_gap = float(abs(_lead_of_mdl(results, "generalisation")).max())
    tally = f"in {int(is_ahead.sum())} of {is_ahead.size} comparisons"
    return [
        Claim(*ahead, tally, bool(is_ahead.all())),
        Claim(*alike, f"at most {widest_gap:.1f} standard errors apart", widest_gap < 2),
    ]


def appearance_claims(results: xr.Dataset) -> list[Claim]:
    counts = results.voronoi_count
    shares = counts / counts.sum("subject")
    is_rare = shares < RARELY / counts.sizes["subject"]
    rare_raw, rare_after = is_rare.mean(["subject", "registration"]).values
    top_raw, top_after = shares.max(["subject", "registration"]).values
    return [
        *_modes_claims(results),
        Claim(
            "Many raw training images are rarely the nearest (over a quarter get under a "
            "tenth of an even share)",
            "about 40%",
            f"{rare_raw:.0%}",
            rare_raw > 0.25,
        ),
        Claim(
            "Projection evens the Voronoi cells out (fewer are rare, and the largest is smaller)",
            "largest share from 50% to 12%",
            f"rare from {rare_raw:.0%} to {rare_after:.0%}; largest share from {top_raw:.0%} "
            f"to {top_after:.0%}",
            rare_after < rare_raw and top_after < top_raw,
        ),
    ]
