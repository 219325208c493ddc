"""Generalised Tanimoto overlap of the labels of a group."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from regeval.core.group import Group, GroupLike
from regeval.core.labels import as_labels, integer_labels
from regeval.core.lazy import each_subject
from regeval.core.partners import paired_with
from regeval.core.stacks import ImageLike, StackLike, as_mask, as_stack, grid_of, on_grid_of
from regeval.engine.tasks import compute, task
from regeval.errors import InputError, check_choice, listed
from regeval.io.convert import Image, Images, to_group, to_image, to_stack
from regeval.io.convert_fields import Fields, to_fields
from regeval.measures.jackknife import jackknife_error
from regeval.measures.label_sums import (
    GradientSums,
    LabelSums,
    fuzzy_sums,
    gradient_sums,
    hard_sums,
    sparse_fuzzy,
    sparse_hard,
)
from regeval.warps.fields import voxel_map
from regeval.warps.pairing import pair_with_fields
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

    @classmethod
    def of(
        cls,
        sums: LabelSums,
        by_subject: Sequence[GradientSums],
        labels: Group,
        fuzzy: bool,
        is_masked: bool,
    ) -> OverlapParts:
        if not len(sums.ids):
            where = " inside the mask" if is_masked else ""
            raise InputError(f"no label other than 0{where} in {listed(labels.sources, 3)}")
        gradients = np.zeros((2, len(by_subject), len(sums.ids)))
        for subject, part in enumerate(by_subject):
            gradients[:, subject, np.searchsorted(sums.ids, part.ids)] = (
                part.magnitudes,
                part.volumes,
            )
        names = sums.ids if labels.channels is None else labels.channels[sums.ids]
        return cls(sums, gradients if by_subject else None, names, fuzzy)


def _sparse(
    labels: np.ndarray,
    field: np.ndarray | None,
    *,
    source: str,
    matrix: np.ndarray,
    channels: np.ndarray | None,
    mask: np.ndarray | None,
) -> SparseLabels:
    if channels is not None:
        return sparse_fuzzy(labels, source=source, channels=channels).within(mask)
    labels = integer_labels(labels, source)
    if field is None:
        return sparse_hard(labels).within(mask)
    return linear_labels(labels, subject_points(field, matrix, labels.shape, source)).within(mask)


def overlap_parts(
    labels: GroupLike,
    images: StackLike | None = None,
    mask: ImageLike | None = None,
    fields: StackLike | None = None,
) -> OverlapParts:
    """Read the labels and gather their sums; `images` are needed only for complexity."""
    if fields is None:
        leader = as_labels(labels)
        group = Group.of_stack(leader)
    else:
        leader, group = pair_with_fields(labels, fields, "labels")
        if group.channels is not None:
            raise InputError("fields are for hard labels; pass fuzzy labels through warp instead")
    if len(group) < 2:
        raise InputError(f"overlap needs at least two label maps, but got only {group[0].source}")
    grid = grid_of(leader)
    inside = as_mask(mask, leader)
    if images is not None:
        images = on_grid_of(paired_with(as_stack(images), leader, "images"), leader)

    pulls = [None] * len(group) if fields is None else each_subject(leader.data)
    sparse: list[Any] = []
    for subject, field in zip(group, pulls, strict=True):
        matrix = voxel_map(grid, subject.grid, subject.source)
        how = {"source": subject.source, "matrix": matrix, "channels": group.channels}
        sparse.append(task(_sparse, subject.data, field, mask=inside, **how))
    fuzzy = group.channels is not None or fields is not None
    if fuzzy:
        sparse = compute(sparse, "Reading labels")
    sums = fuzzy_sums(sparse, grid.size) if fuzzy else hard_sums(leader, inside)
    gradients = []
    if images is not None:
        pairs = zip(sparse, each_subject(images.data), strict=True)
        gradients = compute([task(gradient_sums, *pair, spacing=grid.spacing) for pair in pairs])
    return OverlapParts.of(sums, gradients, group, fuzzy, is_masked=inside is not None)


def _with_leave_one_out(per_subject: np.ndarray, times: int = 1) -> np.ndarray:
    """Row 0 is the sum over subjects; row s + 1 is that sum less `times` subject s."""
    total = per_subject.sum(axis=0)
    return np.vstack([total, total - times * per_subject])


def _ratio(top: np.ndarray, bottom: np.ndarray, otherwise: float) -> np.ndarray:
    return np.divide(top, bottom, out=np.full(np.shape(top), otherwise), where=bottom > 1e-9)


class OverlapSums(NamedTuple):
    """Arrays (1 + subjects, labels): of the whole group, and then without each subject."""

    volumes: np.ndarray
    intersections: np.ndarray
    unions: np.ndarray
    weights: np.ndarray

    def overall(self) -> np.ndarray:
        shared = (self.weights * self.intersections).sum(axis=1)
        with np.errstate(invalid="ignore", divide="ignore"):
            overall = shared / (self.weights * self.unions).sum(axis=1)
        n_subjects = len(overall) - 1
        if n_subjects == 2:
            overall[1:] = np.nan  # leaving one out leaves no pair
        return overall


def overlap_sums(parts: OverlapParts, weighting: str) -> OverlapSums:
    n_subjects = len(parts.sums.volumes)
    sizes = np.array([n_subjects] + [n_subjects - 1] * n_subjects)[:, None]
    volumes = _with_leave_one_out(parts.sums.volumes)
    intersections = _with_leave_one_out(parts.sums.shared, times=2) / 2
    unions = (sizes - 1) * volumes - intersections
    power, by_complexity = WEIGHTINGS[weighting]
    inverse_volumes = _ratio(np.ones_like(volumes), volumes / sizes, 0.0)
    weights = inverse_volumes**-power
    if by_complexity:
        if parts.gradients is None:
            raise InputError(f"the {weighting} weighting needs the images")
        summed, over = map(_with_leave_one_out, parts.gradients)
        weights = weights * _ratio(summed, over, 0.0)
        if not weights[0].any():
            raise InputError("the images are constant inside the labels, so none has complexity")
    return OverlapSums(volumes, intersections, unions, weights)


def weighted_overlap(parts: OverlapParts, weighting: str) -> xr.Dataset:
    n_subjects = len(parts.sums.volumes)
    sums = overlap_sums(parts, weighting)
    overall = sums.overall()
    per_label = _ratio(sums.intersections, sums.unions, np.nan)
    dice = 2 * overall / (1 + overall)
    return xr.Dataset(
        {
            "value": overall[0],
            "stderr": jackknife_error(overall[1:]),
            "dice": dice[0],
            "dice_stderr": jackknife_error(dice[1:]),
            "label_value": ("label", per_label[0]),
            "label_stderr": ("label", jackknife_error(per_label[1:])),
            "label_dice": ("label", 2 * per_label[0] / (1 + per_label[0])),
            "label_volume": ("label", sums.volumes[0] / n_subjects, {"units": "voxels"}),
            "label_weight": ("label", sums.weights[0]),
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
    labels: Images,
    weighting: str = "inverse_volume",
    images: Images | None = None,
    *,
    mask: Image | None = None,
    fields: Fields | None = None,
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
    stack = to_stack(images) if needs_images else None
    inside = to_image(mask, "mask")
    if fields is None:
        parts = overlap_parts(to_stack(labels, "labels", "hard"), stack, inside)
    else:
        originals = to_group(labels, "labels", "hard")
        parts = overlap_parts(originals, stack, inside, to_fields(fields, originals))
    return weighted_overlap(parts, weighting)
