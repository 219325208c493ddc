"""Measures of registered label maps: overlaps and distances to a reference's, label by label, and
the overlap of a group whose labels are pulled through fields."""

from collections import ChainMap
from collections.abc import Mapping, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from regeval.core.overlap import OverlapParts, parts_of_fuzzy
from regeval.engine.tasks import Pending, derived, task
from regeval.errors import InputError, check_positive, warn
from regeval.kernels.distances import boundary, label_boxes, squared_distances
from regeval.stack.group import Group, Subject, for_each_subject
from regeval.stack.labels import SparseLabels, integer_labels, label_codes
from regeval.stack.names import name_key, paired_with
from regeval.stack.stacks import (
    StackLike,
    as_stack,
    each_subject,
    grid_of,
    on_grid_of,
    sources_of,
    subjects_of,
    with_subject_axis,
)
from regeval.warps.fields import voxel_map
from regeval.warps.pull import subject_points
from regeval.warps.resample import linear_labels
from regeval.warps.smoothing import grown

OVERLAPS = ("dice", "jaccard", "target_overlap")
DISTANCES = ("hausdorff", "average_hausdorff")
METRICS = (
    *(f"{part}_{name}" for part in ("volume", "boundary") for name in OVERLAPS + DISTANCES),
    "hd95_pooled",
    "hd95_directed",
    "surface_dice",
)
LABEL_BATCHES = 4  # of each subject, so that a single pair also uses several cores
LARGEST_DIRECT = 2**16  # the largest label id that serves as its own index

Scores = tuple[float, float, float]  # Dice, and in mm the mean surface distance and HD95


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


def _boxed(labels: np.ndarray, source: str) -> _Boxed:
    labels = integer_labels(labels, source)
    volume = np.ascontiguousarray(labels.reshape(-1, *labels.shape[-2:]))
    ids, codes = label_codes(volume, 2**16 - 1)
    boxes = zip(ids.tolist(), label_boxes(codes, len(ids)), strict=True)
    return _Boxed(volume, {label: box for label, box in boxes if box[1].any()})


def _batch(
    ours: _Boxed, target: _Boxed, *, batch: slice, spacing: np.ndarray, tolerance: float
) -> dict[int, list[float]]:
    lost = [np.inf if _is_distance(metric) else 0.0 for metric in METRICS]
    is_slice = len(spacing) == 2
    sizes = np.asarray([1, *spacing][-3:], np.float32)
    rows = {}
    for label in sorted(target.boxes)[batch]:
        if label not in ours.boxes:
            rows[label] = lost
            continue
        starts, stops = np.stack([ours.boxes[label], target.boxes[label]], axis=1)
        box = tuple(map(slice, starts.min(axis=0), stops.max(axis=0)))
        sets = ours.labels[box] == label, target.labels[box] == label
        rows[label] = _one_label(*sets, sizes, is_slice, tolerance)
    return rows


def _scores(labels: np.ndarray, target: np.ndarray, spacing: np.ndarray) -> dict[int, Scores]:
    """Of each of the `target`'s labels. The HD95 is the pooled one."""
    maps = _boxed(labels, "the labels"), _boxed(target, "the labels")
    rows = _batch(*maps, batch=slice(None), spacing=spacing, tolerance=0)
    wanted = ("volume_dice", "boundary_average_hausdorff", "hd95_pooled")
    scores_in = itemgetter(*map(METRICS.index, wanted))
    return {label: scores_in(row) for label, row in rows.items()}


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


def _as_dataset(
    found: list[Any], maps: xr.DataArray, names: Mapping[int, str] | None, tolerance: float
) -> xr.Dataset:
    """From each subject's batches of rows by label, and its correlations if there are any."""
    rows = [ChainMap(*batches) for batches, _ in found]
    ids = sorted(set().union(*rows))
    if not ids:
        raise InputError("the reference has no label other than 0")
    absent = [np.nan] * len(METRICS)
    table = np.array([[row.get(label, absent) for label in ids] for row in rows], float)
    coords = {"subject": subjects_of(maps), "label": ids}
    result = xr.Dataset(coords=coords, attrs={"tolerance": tolerance})
    dims = ("subject", "label")
    unit = grid_of(maps).unit
    for column, metric in enumerate(METRICS):
        result[metric] = dims, table[..., column], {"units": unit if _is_distance(metric) else "1"}
    if found[0][1] is not None:
        correlations = [[by_label.get(label, np.nan) for label in ids] for _, by_label in found]
        result["pearson"] = dims, correlations
    if names is not None:
        result.coords["name"] = "label", np.array([names.get(i, "") for i in ids], dtype=object)
    return result


def ids_in(labels: np.ndarray) -> set[int]:
    if not labels.size:
        return set()
    ids, codes = label_codes(labels.ravel("K"), LARGEST_DIRECT)
    is_present = np.bincount(codes, minlength=len(ids)) > 0
    return set(ids[is_present].tolist()) - {0}


def structure_scores(
    fixed: Sequence[np.ndarray],
    warped: Sequence[np.ndarray],
    moving: Sequence[np.ndarray],
    masks: tuple[np.ndarray, np.ndarray],
    spacing: np.ndarray,
) -> dict[int, Scores]:
    """For the labels that both originals have, so that one which a warp loses has a Dice of zero.

    Labels that overlap lie in different layers of each side. The maps are compared where the first
    mask says that they are known. The second marks what lies beyond the moving image's field of
    view, which does not count for a label that the view cuts.
    """
    known, beyond = masks
    found: dict[int, Scores] = {}
    of_fixed = [(layer, ids_in(layer)) for layer in fixed]
    for pulled, original in zip(warped, moving, strict=True):
        present = ids_in(original)
        cut = list(ids_in(pulled[grown(beyond)]))
        for layer in (layer for layer, ids in of_fixed if ids & present):
            ours = pulled * known
            target = layer * known
            in_both = ids_in(target) & present
            for labels in (ours, target) if cut else ():
                labels[beyond & np.isin(labels, cut)] = 0
            scores = _scores(ours, target, spacing)
            found |= {label: scores.get(label, (0.0, np.inf, np.inf)) for label in in_both}
    return dict(sorted(found.items()))


def fuzzy_structure_scores(
    fixed: np.ndarray,
    warped: SparseLabels,
    moving: np.ndarray,
    masks: tuple[np.ndarray, np.ndarray],
    spacing: np.ndarray,
) -> dict[int, Scores]:
    """By channel. Dice is twice the sum of the lesser memberships, over the sum of both, and the
    surfaces lie at a membership of a half. The `fixed` labels have none of the background."""
    n_labels = fixed.shape[-1]
    known, beyond = masks

    def overlaps(within: np.ndarray) -> np.ndarray:
        memberships = fixed.reshape(-1, n_labels) * within.reshape(-1, 1)
        part = warped.within(within)
        lesser = np.minimum(memberships[part.voxels, part.ids], part.weights)
        sizes = memberships.sum(axis=0, dtype=float) + np.bincount(part.ids, part.weights, n_labels)
        return 2 * np.bincount(part.ids, lesser, n_labels) / np.maximum(sizes, 1e-12)

    is_in_both = (fixed[known] > 0).any(axis=0) & (moving.reshape(-1, n_labels) > 0).any(axis=0)
    at_the_rim = warped.within(grown(beyond))
    is_cut = np.isin(np.arange(n_labels), at_the_rim.ids[at_the_rim.weights >= 0.5])
    dice = np.where(is_cut, overlaps(known & ~beyond), overlaps(known))
    found = {}
    for channel in np.flatnonzero(is_in_both).tolist():
        within = known & ~beyond if is_cut[channel] else known
        ours = np.zeros(known.shape, bool)
        ours.flat[warped.voxels[(warped.ids == channel) & (warped.weights >= 0.5)]] = True
        scores = _scores(ours & within, (fixed[..., channel] >= 0.5) & within, spacing)
        _, mean, hd95 = scores.get(1, (np.nan, np.nan, np.nan))
        found[channel] = dice[channel], mean, hd95
    return found


def names_in(labels: Subject | Group) -> dict[int, str]:
    """By id, of labels that were read from DICOM structures."""
    notes = (labels[0] if isinstance(labels, Group) else labels).notes
    return {int(label): name for label, name in notes.get("structures", {}).items()}


def ids_among(labels: Subject, names: Mapping[int, str]) -> dict[int, int]:
    ids = {name_key(name): label for label, name in names.items()}
    return {own: ids.get(name_key(name), 0) for own, name in names_in(labels).items()}


def _looked_up(labels: np.ndarray, *, ids: Mapping[int, int]) -> np.ndarray:
    found = np.zeros_like(labels)
    for own, shared in ids.items():
        found[labels == own] = shared
    return found


def renumbered(labels: Subject, names: Mapping[int, str]) -> Subject:
    """With the ids that these `names` have, and 0 for a structure that is not among them."""
    ids = ids_among(labels, names)
    if all(own == shared for own, shared in ids.items()):
        return labels
    return labels._replace(data=derived(_looked_up, labels.data, ids=ids))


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
    grid = grid_of(maps)
    directions = grid.affine[:3, : grid.ndim] / grid.spacing
    if np.abs(directions.T @ directions - np.eye(grid.ndim)).max() > 0.01:
        source = sources_of(maps)[0]
        warn(f"{source}: its axes are not at right angles, so distances are approximate")
    boxed = partial(task, _boxed)
    targets = for_each_subject(reference, maps, "reference labels", boxed)
    subjects = list(Group.of_stack(maps))
    is_stack = isinstance(reference, xr.DataArray)
    if structures := is_stack and names_in(Group.of(with_subject_axis(reference))):
        subjects = [renumbered(subject, structures) for subject in subjects]
        names = names or structures
    pairs = zip([boxed(one.data, one.source) for one in subjects], targets, strict=True)
    plan_batch = partial(task, _batch, spacing=grid.spacing, tolerance=tolerance)
    slices = [slice(first, None, LABEL_BATCHES) for first in range(LABEL_BATCHES)]
    batches = [[plan_batch(*pair, batch=batch) for batch in slices] for pair in pairs]
    correlations: list[Delayed | None] = [None] * len(maps)
    if images is not None and reference_image is not None:
        moving = on_grid_of(paired_with(as_stack(images), maps, "images"), maps)
        fixed = for_each_subject(reference_image, maps, "reference images")
        inputs = zip(each_subject(moving.data), fixed, targets, strict=True)
        correlations = [task(_correlations, *stacks) for stacks in inputs]
    finish = partial(_as_dataset, maps=maps, names=names, tolerance=tolerance)
    return Pending(list(zip(batches, correlations, strict=True)), finish)


def parts_of_warped(
    labels: Group, fields: xr.DataArray, images: xr.DataArray | None, mask: np.ndarray | None
) -> OverlapParts:
    """The overlap of hard labels that are pulled by linear interpolation, as in the papers."""
    grid = grid_of(fields)

    def pulled(ids: np.ndarray, field: np.ndarray, matrix: np.ndarray, source: str) -> SparseLabels:
        ids = integer_labels(ids, source)
        return linear_labels(ids, subject_points(field, matrix, ids.shape, source)).within(mask)

    sparse = []
    for one, field in zip(labels, each_subject(fields.data), strict=True):
        matrix = voxel_map(grid, one.grid, one.source)
        sparse.append(task(pulled, one.data, field, matrix=matrix, source=one.source))
    return parts_of_fuzzy(sparse, labels, grid.size, images, is_masked=mask is not None)
