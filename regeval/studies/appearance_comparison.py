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
from regeval.warps.pull import warp
from regeval.warps.working import foreground_box, intensity_range

MOST_VOXELS = 150_000  # volumes are strided down to this, or synthesis would take hours
RARELY = 0.1  # of an even share: our reading of "not at all, or only very infrequently"


def _model_frame(images: GroupLike, frame: xr.DataArray) -> xr.DataArray:
    """The frame, cut to the head and strided, so that all models have one small grid."""
    mean = warp(images, frame).mean("subject").to_numpy()
    low, bright = intensity_range(mean, "the mean image")
    first, stop = foreground_box((mean - low) / (bright - low))
    first, stop = np.maximum(first, 0), np.minimum(stop, mean.shape)
    stride = int(np.ceil((np.prod(stop - first) / MOST_VOXELS) ** (1 / mean.ndim)))
    return frame.isel(
        {
            dim: slice(a, b, stride)
            for dim, a, b in zip(spatial_dims(frame), first, stop, strict=True)
        }
    ).compute()


def _models(images: GroupLike, fields: Mapping[str, xr.DataArray]) -> Iterator[AppearanceModel]:
    first = next(iter(fields.values()))
    frame = _model_frame(images, first)
    for own in progress(fields.values(), "Appearance models"):
        yield AppearanceModel(images, into_frame(own, frame, first.attrs["reference"]).compute())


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
    rows = [
        xr.concat(
            [
                appearance_scores(model, [radius], n_samples, n_modes=n, seed=seed).drop_dims(
                    "subject"
                )
                for n in counts
            ],
            "n_modes",
        )
        for model in _models(images, fields)
    ]
    results = xr.concat(rows, "registration").squeeze("radius", drop=True).drop_attrs()
    results = results.rename({name: f"model_{name}" for name in results.data_vars})
    return results.assign_coords(registration=list(fields), n_modes=counts).assign_attrs(
        radius=radius, n_model_subjects=n_subjects
    )


def voronoi_populations(
    images: GroupLike, fields: Mapping[str, xr.DataArray], n_samples: int, seed: int
) -> xr.DataArray:
    """How many samples lie nearest to each training image, before and after projecting it."""
    rows = [
        xr.concat(
            [
                appearance_scores(model, [1], n_samples, projected=p, seed=seed).voronoi_count[0]
                for p in (False, True)
            ],
            "training",
        )
        for model in _models(images, fields)
    ]
    counts = xr.concat(rows, "registration").drop_vars("radius")
    return counts.assign_coords(registration=list(fields), training=["raw", "projected"])


def _separation(results: xr.Dataset, measure: str, a: str, b: str) -> xr.DataArray:
    """How far `b` lies above `a`, in standard errors, at each number of modes."""
    values, errors = (results[f"model_{measure}{end}"] for end in ("", "_stderr"))
    gap = values.sel(registration=b, drop=True) - values.sel(registration=a, drop=True)
    return gap / np.sqrt((errors.sel(registration=[a, b]) ** 2).sum("registration"))


def _modes_claims(results: xr.Dataset) -> list[Claim]:
    texts = [
        (
            "Appearance specificity puts both MDL variants ahead of pairwise (by over two "
            "standard errors)",
            "at every number of modes",
        ),
        (
            "Appearance generalisation cannot tell them apart (within two standard errors)",
            "too insensitive",
        ),
    ]
    if (
        not {"mdl", "mdl constrained", "pairwise 1"} <= set(results.registration.values)
        or "n_modes" not in results.dims
    ):
        return [
            Claim(*text, "needs both MDL variants, pairwise 1 and mode counts", None)
            for text in texts
        ]
    ahead, apart = (
        xr.concat(
            [
                _separation(results, measure, name, "pairwise 1")
                for name in ("mdl", "mdl constrained")
            ],
            "variant",
        )
        for measure in ("specificity", "generalisation")
    )
    return [
        Claim(
            *texts[0],
            f"in {int((ahead > 2).sum())} of {ahead.size} comparisons",
            bool((ahead > 2).all()),
        ),
        Claim(
            *texts[1],
            f"at most {float(abs(apart).max()):.1f} standard errors apart",
            bool(abs(apart).max() < 2),
        ),
    ]


def appearance_claims(results: xr.Dataset) -> list[Claim]:
    counts = results.voronoi_count
    shares = counts / counts.sum("subject")
    rare = (shares < RARELY / counts.sizes["subject"]).mean(["subject", "registration"])
    largest = shares.max(["subject", "registration"])
    (rare_raw, rare_after), (top_raw, top_after) = rare.values, largest.values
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
