"""Comparing registrations by their full appearance models: by number of modes, and Table I."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import xarray as xr

from regeval.core.group import GroupLike
from regeval.core.stacks import spatial_dims, subjects_of
from regeval.engine.tasks import progress
from regeval.errors import check_positive
from regeval.measures.appearance import appearance_scores, model_samples, shuffle_scores
from regeval.models.appearance import AppearanceModel
from regeval.studies.appearance_claims import WITH_GAIN, WITHOUT_REFERENCES, appearance_claims
from regeval.studies.voronoi import nearest_counts, with_gains
from regeval.warps.algebra import into_frame
from regeval.warps.foreground import levels_of, without_padding
from regeval.warps.pull import warp
from regeval.warps.working import box_round

MOST_VOXELS = 150_000  # volumes are strided down to this, or synthesis would take hours

__all__ = ["appearance_claims", "by_modes", "voronoi_populations"]


def _crop_to_foreground(images: GroupLike, fields: xr.DataArray) -> xr.DataArray:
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
    target = _crop_to_foreground(images, first)
    for method_fields in progress(fields.values(), "Appearance models"):
        common = into_frame(method_fields, target, first.attrs["reference"]).compute()
        yield AppearanceModel(images, common)


def _scores(
    model: AppearanceModel,
    n_modes: int,
    references: list[str],
    radius: float,
    n_samples: int,
    seed: int,
) -> xr.Dataset:
    """A pairwise method bends all images to look like its reference, and so its samples do too.
    That is a training image, so the control leaves it out of those that a sample may be nearest."""
    scores = appearance_scores(model, [radius], n_samples, n_modes=n_modes, seed=seed)
    share = scores.voronoi_count.sel(subject=references).sum("subject") / n_samples
    scores = scores.drop_dims("subject").assign(share_of_references=share)
    others = model.images.drop_sel(subject=references).to_numpy()
    if len(others) < 3:
        return scores
    draw = partial(model_samples, model, scores.n_modes, seed)
    control = shuffle_scores(others, draw, n_samples, [radius])
    scores[WITHOUT_REFERENCES] = control.specificity
    scores[f"{WITHOUT_REFERENCES}_stderr"] = control.specificity_stderr
    return scores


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
    references = sorted({stack.attrs["reference"] for stack in fields.values()})
    rows = []
    for model in _models(images, fields):
        by_count = [_scores(model, count, references, radius, n_samples, seed) for count in counts]
        rows.append(xr.concat(by_count, "n_modes"))
    results = xr.concat(rows, "registration").squeeze("radius", drop=True).drop_attrs()
    results = results.rename({name: f"model_{name}" for name in results.data_vars})
    results = results.assign_coords(registration=list(fields), n_modes=counts)
    return results.assign_attrs(radius=radius, n_model_subjects=n_subjects)


def voronoi_populations(
    images: GroupLike,
    fields: Mapping[str, xr.DataArray],
    n_samples: int,
    seed: int,
    *,
    gain_spread: float = 0,
) -> xr.DataArray:
    """How many samples lie nearest to each training image, before and after projecting it.

    A model takes each image's gain out. With a `gain_spread`, the samples are also held against
    training images in which simulated gains have been left.
    """
    check_positive("gain_spread", gain_spread, or_zero=True)
    rows = []
    for model in _models(images, fields):
        trainings = {"raw": model.images.to_numpy(), "projected": model.project().to_numpy()}
        if gain_spread:
            trainings[WITH_GAIN] = with_gains(trainings["raw"], gain_spread, seed)
        draw = partial(model_samples, model, len(model.variances), seed)
        rows.append(nearest_counts(np.array(list(trainings.values())), draw, n_samples))
    coords = {
        "registration": list(fields),
        "training": list(trainings),
        "subject": subjects_of(model.images),
    }
    return xr.DataArray(np.array(rows), coords, name="voronoi_count")
