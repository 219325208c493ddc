"""Generalised Tanimoto overlap of the labels of a group."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from regeval.core.labels import as_labels, integer_labels, memberships
from regeval.core.names import paired_with
from regeval.core.stacks import StackLike, as_mask, as_stack, grid_of, on_grid_of, sources_of
from regeval.engine.tasks import compute, each_subject, task
from regeval.errors import InputError, check_choice, listed
from regeval.measures.label_sums import LabelSums, fuzzy_sums, hard_sums
from regeval.warps.fields import voxel_map
from regeval.warps.groups import Group, fields_with
from regeval.warps.pull import subject_points
from regeval.warps.resample import SparseLabels, linear_labels

# The power of the label's mean volume in each weight, and whether complexity multiplies it.
WEIGHTINGS = {
    "volume": (0, False),
    "inverse_volume": (-1, False),
    "inverse_volume_squared": (-2, False),
    "complexity": (0, True),
    "inverse_volume_complexity": (-1, True),
}


@dataclass(frozen=True, eq=False)
class OverlapParts:
    """All that any weighting needs. `gradients` (2, subjects, labels) holds the gradient
    magnitude summed over each label, and the volume that it was summed over."""

    sums: LabelSums
    gradients: np.ndarray | None
    label_names: np.ndarray
    fuzzy: bool


def _sparse_hard(labels: np.ndarray, *, source: str) -> SparseLabels:
    flat = integer_labels(labels, source).ravel()
    voxels = np.flatnonzero(flat).astype(np.int32)
    return SparseLabels(voxels, flat[voxels], np.ones(len(voxels), np.float32))


def _sparse_fuzzy(labels: np.ndarray, *, source: str, counted: np.ndarray) -> SparseLabels:
    flat = memberships(labels, source).reshape(-1, labels.shape[-1]) * counted
    voxels, channels = np.nonzero(flat)
    return SparseLabels(voxels.astype(np.int32), channels.astype(np.int32), flat[voxels, channels])


def _sparse_pulled(
    labels: np.ndarray, field: np.ndarray, *, source: str, matrix: np.ndarray
) -> SparseLabels:
    return linear_labels(
        integer_labels(labels, source), subject_points(field, matrix, labels.shape, source)
    )


def _within(labels: SparseLabels, *, mask: np.ndarray | None) -> SparseLabels:
    if mask is None:
        return labels
    inside = mask.ravel()[labels.voxels]
    return SparseLabels(*(column[inside] for column in labels))


def _gradient_sums(
    labels: SparseLabels, image: np.ndarray, *, ids: np.ndarray, spacing: np.ndarray
) -> np.ndarray:
    image = image.astype(np.result_type(image.dtype, np.float32))
    squares = sum(
        np.gradient(image, step, axis=axis).ravel()[labels.voxels].astype(float) ** 2
        for axis, step in enumerate(spacing)
        if image.shape[axis] > 1
    )
    known = np.isfinite(squares)
    codes, weights = np.searchsorted(ids, labels.ids[known]), labels.weights[known]
    magnitudes = np.sqrt(np.asarray(squares)[known])
    return np.array([np.bincount(codes, w, len(ids)) for w in (weights * magnitudes, weights)])


def overlap_parts(
    labels: Group,
    images: StackLike | None = None,
    mask: Any = None,
    fields: StackLike | None = None,
) -> OverlapParts:
    """Read the labels and gather their sums; `images` are needed only for complexity."""
    sparse: list[Any]
    names, is_dense = None, "label" in getattr(labels, "dims", ())
    if fields is None:
        frame = as_labels(labels)
        rows = list(zip(each_subject(frame.data), sources_of(frame), strict=True))
        if is_dense:
            names = frame["label"].to_numpy()
            counted = np.array([name not in (0, "0") for name in names.tolist()])
            sparse = [task(_sparse_fuzzy, data, source=s, counted=counted) for data, s in rows]
        else:
            sparse = [task(_sparse_hard, data, source=source) for data, source in rows]
        sources = sources_of(frame)
    elif is_dense:
        raise InputError("fields are for hard labels; pass fuzzy labels through warp instead")
    else:
        frame, members = fields_with(labels, fields, "labels")
        sparse = [
            task(
                _sparse_pulled,
                m.data,
                field,
                source=m.source,
                matrix=voxel_map(grid_of(frame), m.grid, m.source),
            )
            for m, field in zip(members, each_subject(frame.data), strict=True)
        ]
        sources = [member.source for member in members]
    if len(sources) < 2:
        raise InputError(f"overlap needs at least two label maps, but got only {sources[0]}")
    grid, mask = grid_of(frame), as_mask(mask, frame)
    if images is not None:
        images = on_grid_of(paired_with(as_stack(images), frame, "images"), frame)
    sparse = [task(_within, item, mask=mask) for item in sparse]
    fuzzy = is_dense or fields is not None
    if fuzzy:
        sparse = compute(sparse, "Reading labels")
    sums = fuzzy_sums(sparse, grid.size) if fuzzy else hard_sums(frame, mask)
    if not len(sums.ids):
        where = "" if mask is None else " inside the mask"
        raise InputError(f"no label other than 0{where} in {listed(sources, 3)}")
    gradients = None
    if images is not None:
        tasks = [
            task(_gradient_sums, item, image, ids=sums.ids, spacing=grid.spacing)
            for item, image in zip(sparse, each_subject(images.data), strict=True)
        ]
        gradients = np.stack(compute(tasks), axis=1)
    return OverlapParts(sums, gradients, sums.ids if names is None else names[sums.ids], fuzzy)


def _with_leave_one_out(per_subject: np.ndarray, times: int = 1) -> np.ndarray:
    """Row 0 is the sum over subjects; row s + 1 is that sum less `times` subject s."""
    total = per_subject.sum(axis=0)
    return np.vstack([total, total - times * per_subject])


def _ratio(top: np.ndarray, bottom: np.ndarray, otherwise: float) -> np.ndarray:
    return np.divide(top, bottom, out=np.full(np.shape(top), otherwise), where=bottom > 1e-9)


def _jackknife(replicates: np.ndarray) -> np.ndarray:
    return np.sqrt((len(replicates) - 1) * replicates.var(axis=0))


def weighted_overlap(parts: OverlapParts, weighting: str) -> xr.Dataset:
    n_subjects = len(parts.sums.volumes)
    sizes = np.array([n_subjects] + [n_subjects - 1] * n_subjects)[:, None]
    volumes = _with_leave_one_out(parts.sums.volumes)
    intersections = _with_leave_one_out(parts.sums.shared, times=2) / 2
    unions = (sizes - 1) * volumes - intersections
    power, by_complexity = WEIGHTINGS[weighting]
    weights = _ratio(np.ones_like(volumes), volumes / sizes, 0.0) ** -power
    if by_complexity:
        if parts.gradients is None:
            raise InputError(f"the {weighting} weighting needs the images")
        summed, over = map(_with_leave_one_out, parts.gradients)
        weights = weights * _ratio(summed, over, 0.0)
        if not weights[0].any():
            raise InputError("the images are constant inside the labels, so none has complexity")
    with np.errstate(invalid="ignore", divide="ignore"):
        overall = (weights * intersections).sum(axis=1) / (weights * unions).sum(axis=1)
    if n_subjects == 2:
        overall[1:] = np.nan  # leaving one out leaves no pair
    per_label = _ratio(intersections, unions, np.nan)
    dice = 2 * overall / (1 + overall)
    return xr.Dataset(
        {
            "value": overall[0],
            "stderr": _jackknife(overall[1:]),
            "dice": dice[0],
            "dice_stderr": _jackknife(dice[1:]),
            "label_value": ("label", per_label[0]),
            "label_stderr": ("label", _jackknife(per_label[1:])),
            "label_dice": ("label", 2 * per_label[0] / (1 + per_label[0])),
            "label_volume": ("label", volumes[0] / n_subjects, {"units": "voxels"}),
            "label_weight": ("label", weights[0]),
        },
        coords={"label": parts.label_names},
        attrs={
            "measure": "overlap",
            "weighting": weighting,
            "n_subjects": n_subjects,
            "fuzzy": int(parts.fuzzy),
        },
    )


def overlaps_by_weighting(parts: OverlapParts, weightings: Sequence[str]) -> xr.Dataset:
    """`value`, `stderr`, `dice` and `dice_stderr` along a `weighting` dim."""
    results = [weighted_overlap(parts, name).drop_dims("label") for name in weightings]
    joined = xr.concat(results, "weighting", combine_attrs="drop")
    return joined.assign_coords(weighting=list(weightings))


def generalised_overlap(
    labels: Group,
    weighting: str = "inverse_volume",
    images: StackLike | None = None,
    *,
    mask: Any = None,
    fields: StackLike | None = None,
) -> xr.Dataset:
    """The Tanimoto overlap of all labels over all pairs of subjects. Higher is better.

    O = sum(w_l min(A_l, B_l)) / sum(w_l max(A_l, B_l)), over pairs, labels l and voxels

    Parameters
    ----------
    labels
        Hard labels, or fuzzy ones with a `label` dim. Label 0 is background.
    weighting
        With V a label's mean volume and C the mean gradient magnitude of the images in it, w is
        1 ("volume"), 1/V ("inverse_volume"), 1/V^2 ("inverse_volume_squared"), C ("complexity")
        or C/V ("inverse_volume_complexity").
    images
        The registered images, which the complexity weightings need.
    mask
        An image that is non-zero at the voxels to count.
    fields
        Pull hard labels through these first, by linear interpolation, as the papers do. The
        fuzzy result is kept sparse.

    Returns
    -------
    xarray.Dataset
        `value` and `stderr`, a jackknife over subjects (NaN for two); the Dice form `dice` and
        `dice_stderr`; and along `label`: `label_value`, `label_stderr`, `label_dice`,
        `label_volume` and `label_weight`.

    References
    ----------
    Crum, Camara and Hill, IEEE Transactions on Medical Imaging 25:1451, 2006, equation 4.

    Examples
    --------
    >>> float(generalised_overlap(np.array([[[1, 1], [1, 0]], [[1, 1], [0, 1]]])).value)
    0.5
    """
    check_choice("weighting", weighting, WEIGHTINGS)
    needs_images = WEIGHTINGS[weighting][1]
    if needs_images and images is None:
        raise InputError(f"the {weighting} weighting needs the images")
    parts = overlap_parts(labels, images if needs_images else None, mask, fields)
    return weighted_overlap(parts, weighting)
