"""Overlaps and distances between a registered label map and the reference's, label by label."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from regeval.core.group import Group, for_each_subject
from regeval.core.labels import integer_labels, label_codes
from regeval.core.lazy import Voxels, each_subject
from regeval.core.partners import paired_with
from regeval.core.stacks import (
    StackLike,
    as_stack,
    grid_of,
    on_grid_of,
    sources_of,
    subjects_of,
    with_subject_axis,
)
from regeval.engine.pending import Pending, finish_all
from regeval.engine.tasks import task
from regeval.errors import InputError, check_positive, warn
from regeval.io.convert import Images, to_stack
from regeval.io.structures import names_in, renumbered
from regeval.measures.distance_kernels import boundary, label_boxes, squared_distances

OVERLAPS = ("dice", "jaccard", "target_overlap")
DISTANCES = ("hausdorff", "average_hausdorff")
METRICS = (
    *(f"{part}_{name}" for part in ("volume", "boundary") for name in OVERLAPS + DISTANCES),
    "hd95_pooled",
    "hd95_directed",
    "surface_dice",
)
LABEL_BATCHES = 4  # of each subject, so that a single pair also uses several cores


class _Boxed(NamedTuple):
    """A label map as a volume, and each of its labels' first index and stop along each axis."""

    labels: np.ndarray
    boxes: dict[int, np.ndarray]


def _is_distance(metric: str) -> bool:
    return "hausdorff" in metric or "hd95" in metric


def _set_metrics(
    ours: np.ndarray, target: np.ndarray, there: np.ndarray, back: np.ndarray
) -> list[float]:
    """`there` and `back` are the distances between the sets, and may leave out the zeros."""
    size = int(np.count_nonzero(ours))
    target_size = int(np.count_nonzero(target))
    shared = int(np.count_nonzero(ours & target))
    mean_there = float(there.sum(dtype=float)) / size
    mean_back = float(back.sum(dtype=float)) / target_size
    return [
        2 * shared / (size + target_size),
        shared / (size + target_size - shared),
        shared / target_size,
        max(there.max(initial=0), back.max(initial=0)),
        (mean_there + mean_back) / 2,
    ]


def _one_label(
    ours: np.ndarray, target: np.ndarray, spacing: np.ndarray, is_slice: bool, tolerance: float
) -> list[float]:
    edges = boundary(ours, is_slice), boundary(target, is_slice)
    outside = ours & ~target, target & ~ours
    by_volume = []
    by_edge = []
    # The nearest voxel of a set, seen from outside it, is on its boundary.
    for edge, beyond, other_edge in zip(edges, outside, edges[::-1], strict=True):
        squares = squared_distances(other_edge, edge | beyond, spacing)
        by_volume.append(np.sqrt(squares[beyond]))
        by_edge.append(np.sqrt(squares[edge]))
    pooled = np.concatenate(by_edge)
    return [
        *_set_metrics(ours, target, *by_volume),
        *_set_metrics(*edges, *by_edge),
        np.percentile(pooled, 95),
        max(np.percentile(distances, 95) for distances in by_edge),
        float(np.mean(pooled <= tolerance * (1 + 1e-5))),
    ]


def _boxed(labels: np.ndarray, *, source: str) -> _Boxed:
    labels = integer_labels(labels, source)
    volume = np.ascontiguousarray(labels.reshape(-1, *labels.shape[-2:]))
    ids, codes = label_codes(volume, 2**16 - 1)
    boxes = zip(ids.tolist(), label_boxes(codes, len(ids)), strict=True)
    return _Boxed(volume, {label: box for label, box in boxes if box[1].any()})


def _batch(
    ours: _Boxed, target: _Boxed, *, batch: int, spacing: np.ndarray, tolerance: float
) -> dict[int, list[float]]:
    lost = [np.inf if _is_distance(metric) else 0.0 for metric in METRICS]
    is_slice = len(spacing) == 2
    sizes = np.asarray([1, *spacing][-3:], np.float32)
    rows = {}
    for label in sorted(target.boxes)[batch::LABEL_BATCHES]:
        if label not in ours.boxes:
            rows[label] = lost
            continue
        starts, stops = np.stack([ours.boxes[label], target.boxes[label]], axis=1)
        box = tuple(map(slice, starts.min(axis=0), stops.max(axis=0)))
        sets = ours.labels[box] == label, target.labels[box] == label
        rows[label] = _one_label(*sets, sizes, is_slice, tolerance)
    return rows


def surface_distances(
    labels: np.ndarray, target: np.ndarray, spacing: np.ndarray
) -> dict[int, tuple[float, float]]:
    """The mean surface distance and the pooled HD95 of each of the `target`'s labels."""
    maps = _boxed(labels, source="the labels"), _boxed(target, source="the labels")
    rows = ChainMap(
        *(_batch(*maps, batch=b, spacing=spacing, tolerance=0) for b in range(LABEL_BATCHES))
    )
    mean, hd95 = map(METRICS.index, ("boundary_average_hausdorff", "hd95_pooled"))
    return {label: (row[mean], row[hd95]) for label, row in rows.items()}


def _correlations(image: np.ndarray, reference: np.ndarray, target: _Boxed) -> dict[int, float]:
    volumes = [one.reshape(target.labels.shape) for one in (image, reference)]
    found = {}
    for label, corners in target.boxes.items():
        box = tuple(map(slice, *corners))
        inside = target.labels[box] == label
        pair = np.array([volume[box][inside] for volume in volumes], float)
        pair = pair[:, np.isfinite(pair).all(axis=0)]
        varies = pair.size and np.ptp(pair, axis=1).all()
        found[label] = np.corrcoef(pair)[0, 1] if varies else np.nan
    return found


def _warn_if_sheared(maps: xr.DataArray) -> None:
    grid = grid_of(maps)
    directions = grid.affine[:3, : grid.ndim] / grid.spacing
    if np.abs(directions.T @ directions - np.eye(grid.ndim)).max() > 0.01:
        source = sources_of(maps)[0]
        warn(f"{source}: its axes are not at right angles, so distances are approximate")


def _as_dataset(
    found: list[Any],
    subjects: list[str],
    names: Mapping[int, str] | None,
    tolerance: float,
    unit: str,
) -> xr.Dataset:
    """From each subject's batches of rows by label, and its correlations if there are any."""
    rows = [ChainMap(*batches) for batches, _ in found]
    ids = sorted(set().union(*rows))
    if not ids:
        raise InputError("the reference has no label other than 0")
    absent = [np.nan] * len(METRICS)
    table = np.array([[row.get(label, absent) for label in ids] for row in rows], float)
    result = xr.Dataset(coords={"subject": subjects, "label": ids}, attrs={"tolerance": tolerance})
    dims = ("subject", "label")
    for column, metric in enumerate(METRICS):
        result[metric] = dims, table[..., column], {"units": unit if _is_distance(metric) else "1"}
    if found[0][1] is not None:
        result["pearson"] = (
            dims,
            [[pearson.get(label, np.nan) for label in ids] for _, pearson in found],
        )
    if names is not None:
        result.coords["name"] = "label", np.array([names.get(i, "") for i in ids], dtype=object)
    return result


def plan_label_metrics(
    labels: StackLike,
    reference: StackLike,
    images: StackLike | None,
    reference_image: StackLike | None,
    names: Mapping[int, str] | None,
    tolerance: float,
) -> Pending:
    maps = as_stack(labels, "labels")
    tolerance = check_positive("tolerance", tolerance, or_zero=True)
    if (images is None) != (reference_image is None):
        raise InputError("Pearson correlation needs both the images and the reference image")
    _warn_if_sheared(maps)

    def boxed(data: Voxels, source: str) -> Delayed:
        return task(_boxed, data, source=source)

    targets = for_each_subject(reference, maps, "reference labels", boxed)
    subjects = list(Group.of_stack(maps))
    if structures := isinstance(reference, xr.DataArray) and names_in(
        Group.of(with_subject_axis(reference))
    ):
        subjects = [renumbered(subject, structures) for subject in subjects]
        names = names or structures
    pairs = zip([boxed(one.data, one.source) for one in subjects], targets, strict=True)
    how = {"spacing": grid_of(maps).spacing, "tolerance": tolerance}
    batches = [
        [task(_batch, *pair, batch=b, **how) for b in range(LABEL_BATCHES)] for pair in pairs
    ]
    correlations: list[Delayed | None] = [None] * len(maps)
    if images is not None and reference_image is not None:
        moving = on_grid_of(paired_with(as_stack(images), maps, "images"), maps)
        fixed = for_each_subject(reference_image, maps, "reference images")
        inputs = zip(each_subject(moving.data), fixed, targets, strict=True)
        correlations = [task(_correlations, *stacks) for stacks in inputs]
    finish = partial(
        _as_dataset,
        subjects=subjects_of(maps),
        names=names,
        tolerance=tolerance,
        unit=grid_of(maps).unit,
    )
    return Pending(list(zip(batches, correlations, strict=True)), finish)


def label_metrics(
    labels: Images,
    reference: Images,
    *,
    images: Images | None = None,
    reference_image: Images | None = None,
    names: Mapping[int, str] | None = None,
    tolerance: float = 1.0,
) -> xr.Dataset:
    """Every common overlap and distance, for each subject and each label of the reference.

    A label that a subject has lost gets overlaps of 0 and infinite distances, so that it cannot
    drop out of a mean. Boundary voxels have a face outside the label, or on the image's edge.

    Parameters
    ----------
    labels
        Registered label maps.
    reference
        The label map to compare them with: one for all, or one a subject.
    images, reference_image
        The matching images, for `pearson`: their correlation inside the reference's label.
    names
        Names by label id, as `read_label_names` gives them.
    tolerance
        For `surface_dice`, in millimetres.

    Returns
    -------
    xarray.Dataset
        Along `subject` and `label`, with distances in millimetres. With the prefixes `volume_`
        and `boundary_`: `dice`, `jaccard`, `target_overlap`, `hausdorff`, and `average_hausdorff`,
        the mean of the two directed means. Between boundaries: `hd95_pooled`, the percentile of
        both directions together; `hd95_directed`, the larger of the two percentiles; and
        `surface_dice`, the share of boundary voxels within `tolerance` of the other boundary.

    Examples
    --------
    >>> reference = np.zeros((8, 8), int)
    >>> reference[:3, :3] = 1
    >>> label_metrics(np.roll(reference, 2, axis=0)[None], reference).volume_hausdorff.item()
    2.0
    """
    pending = plan_label_metrics(
        to_stack(labels, "labels", "hard"),
        to_stack(reference, "reference labels", "hard"),
        None if images is None else to_stack(images),
        None if reference_image is None else to_stack(reference_image, "reference images"),
        names,
        tolerance,
    )
    return finish_all([pending])[0]
