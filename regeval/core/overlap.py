"""The generalised Tanimoto overlap of the labels of a group.

`plain_overlap` is the definition. `parts_of_stack` gathers the same sums a block of voxels at a
time, with no loop over pairs of subjects, and `weighted_overlap` weighs them.

Crum, Camara and Hill, IEEE Transactions on Medical Imaging 25:1451, 2006, equation 4.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from regeval.engine.tasks import compute, task
from regeval.errors import InputError, listed
from regeval.kernels.label_sums import GradientSums, LabelSums, fuzzy_sums, gradient_sums, hard_sums
from regeval.stack.group import Group
from regeval.stack.labels import SparseLabels, integer_labels, sparse_fuzzy, sparse_hard
from regeval.stack.stacks import each_subject, grid_of

# The power of the label's mean volume in each weight, and whether complexity multiplies it.
WEIGHTINGS = {
    "volume": (0, False),
    "inverse_volume": (-1, False),
    "inverse_volume_squared": (-2, False),
    "complexity": (0, True),
    "inverse_volume_complexity": (-1, True),
}


def plain_overlap(memberships: np.ndarray, weights: np.ndarray) -> float:
    """Of memberships (subjects, voxels, labels) in [0, 1], with a weight for each label.

    >>> plain_overlap(np.array([[[1], [1], [1], [0]], [[1], [1], [0], [1]]]), np.ones(1))
    0.5
    """
    pairs = list(combinations(memberships, 2))
    intersections = sum(np.minimum(a, b).sum(axis=0) for a, b in pairs)
    unions = sum(np.maximum(a, b).sum(axis=0) for a, b in pairs)
    return float(np.dot(weights, intersections) / np.dot(weights, unions))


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


def parts_of_stack(
    labels: xr.DataArray, images: xr.DataArray | None, mask: np.ndarray | None
) -> OverlapParts:
    """Of hard or fuzzy labels. The `images` are needed only to weigh labels by complexity."""
    group = Group.of_stack(labels)
    is_masked = mask is not None
    sparse = [
        task(_sparse, one.data, source=one.source, channels=group.channels, mask=mask)
        for one in group
    ]
    if group.channels is not None:
        return parts_of_fuzzy(sparse, group, grid_of(labels).size, images, is_masked=is_masked)
    sums = hard_sums(labels, mask)
    return OverlapParts.of(sums, _gradients(sparse, images), group, False, is_masked)


def parts_of_fuzzy(
    tasks: list[Delayed],
    labels: Group,
    n_voxels: int,
    images: xr.DataArray | None,
    *,
    is_masked: bool,
) -> OverlapParts:
    """From `tasks` that each give one subject's `SparseLabels`."""
    sparse = compute(tasks, "Reading labels")
    sums = fuzzy_sums(sparse, n_voxels)
    return OverlapParts.of(sums, _gradients(sparse, images), labels, True, is_masked)


def _sparse(
    labels: np.ndarray, *, source: str, channels: np.ndarray | None, mask: np.ndarray | None
) -> SparseLabels:
    if channels is None:
        return sparse_hard(integer_labels(labels, source)).within(mask)
    return sparse_fuzzy(labels, source=source, channels=channels).within(mask)


def _gradients(sparse: list, images: xr.DataArray | None) -> list[GradientSums]:
    if images is None:
        return []
    spacing = grid_of(images).spacing
    pairs = zip(sparse, each_subject(images.data), strict=True)
    return compute([task(gradient_sums, *pair, spacing=spacing) for pair in pairs])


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


def jackknife_error(left_out: np.ndarray, axis: int = 0) -> np.ndarray:
    """From a statistic's values with each item left out in turn, along `axis`.

    >>> round(float(jackknife_error(np.array([2.5, 2.0, 1.5]))) ** 2, 6)  # the mean of 1, 2 and 3
    0.333333
    """
    return np.sqrt((left_out.shape[axis] - 1) * left_out.var(axis=axis))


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
