"""Overlaps and distances between a registered label map and the reference's, label by label."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from regeval.core.group import for_each_subject
from regeval.core.labels import integer_labels, label_codes
from regeval.core.lazy import each_subject
from regeval.core.names import paired_with
from regeval.core.stacks import StackLike, as_stack, grid_of, on_grid_of, sources_of, subjects_of
from regeval.engine.tasks import compute, task
from regeval.errors import InputError, check_positive, warn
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


def _set_metrics(
    ours: np.ndarray, target: np.ndarray, there: np.ndarray, back: np.ndarray
) -> list[float]:
    """`there` and `back` are the distances between the sets, and may leave out the zeros."""
    size, target_size, shared = (int(np.count_nonzero(x)) for x in (ours, target, ours & target))
    return [
        2 * shared / (size + target_size),
        shared / (size + target_size - shared),
        shared / target_size,
        max(there.max(initial=0), back.max(initial=0)),
        (float(there.sum(dtype=float)) / size + float(back.sum(dtype=float)) / target_size) / 2,
    ]


def _one_label(
    ours: np.ndarray, target: np.ndarray, spacing: np.ndarray, is_slice: bool, tolerance: float
) -> list[float]:
    edges = boundary(ours, is_slice), boundary(target, is_slice)
    outside = ours & ~target, target & ~ours
    by_volume, by_edge = [], []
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


def _boxed(labels: np.ndarray, *, source: str) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """The map as a volume, and each of its labels' bounding box."""
    labels = integer_labels(labels, source)
    labels = np.ascontiguousarray(labels.reshape(-1, *labels.shape[-2:]))
    ids, codes = label_codes(labels, 2**16 - 1)
    boxes = label_boxes(codes, len(ids))
    return labels, {int(label): box for label, box in zip(ids, boxes, strict=True) if box[1, 0]}


def _batch(
    ours: tuple, target: tuple, *, batch: int, spacing: np.ndarray, tolerance: float
) -> dict[int, list[float]]:
    (labels, boxes), (reference, reference_boxes) = ours, target
    lost = [np.inf if "hausdorff" in name or "hd95" in name else 0.0 for name in METRICS]
    sizes, rows = np.asarray([1, *spacing][-3:], np.float32), {}
    for label in sorted(reference_boxes)[batch::LABEL_BATCHES]:
        if label not in boxes:
            rows[label] = lost
            continue
        both = np.array([boxes[label], reference_boxes[label]])
        box = tuple(map(slice, both[:, 0].min(axis=0), both[:, 1].max(axis=0)))
        rows[label] = _one_label(
            labels[box] == label, reference[box] == label, sizes, len(spacing) == 2, tolerance
        )
    return rows


def _correlations(
    image: np.ndarray, reference_image: np.ndarray, target: tuple
) -> dict[int, float]:
    reference, boxes = target
    found = {}
    for label, corners in boxes.items():
        box = tuple(map(slice, *corners))
        pair = np.array(
            [
                one.reshape(reference.shape)[box][reference[box] == label]
                for one in (image, reference_image)
            ],
            float,
        )
        pair = pair[:, np.isfinite(pair).all(axis=0)]
        varies = pair.size and np.ptp(pair, axis=1).all()
        found[label] = np.corrcoef(pair)[0, 1] if varies else np.nan
    return found


def label_metrics(
    labels: StackLike,
    reference: StackLike,
    *,
    images: StackLike | None = None,
    reference_image: StackLike | None = None,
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
    maps = as_stack(labels, "labels")
    grid, tolerance = grid_of(maps), check_positive("tolerance", tolerance, or_zero=True)
    directions = grid.affine[:3, : grid.ndim] / grid.spacing
    if np.abs(directions.T @ directions - np.eye(grid.ndim)).max() > 0.01:
        warn(
            f"{sources_of(maps)[0]}: its axes are not at right angles, so distances are approximate"
        )
    targets = for_each_subject(
        reference, maps, "reference labels", lambda data, source: task(_boxed, data, source=source)
    )
    ours = [
        task(_boxed, data, source=s)
        for data, s in zip(each_subject(maps.data), sources_of(maps), strict=True)
    ]
    settings = {"spacing": grid.spacing, "tolerance": tolerance}
    tasks: list[Any] = [
        [task(_batch, *pair, batch=b, **settings) for b in range(LABEL_BATCHES)]
        for pair in zip(ours, targets, strict=True)
    ]
    if (images is None) != (reference_image is None):
        raise InputError("Pearson correlation needs both the images and the reference image")
    if images is not None and reference_image is not None:
        pictures = each_subject(
            on_grid_of(paired_with(as_stack(images), maps, "images"), maps).data
        )
        fixed = for_each_subject(reference_image, maps, "reference images")
        for own, *inputs in zip(tasks, pictures, fixed, targets, strict=True):
            own.append(task(_correlations, *inputs))
    found = compute(tasks)
    rows = [
        {label: row for batch in own[:LABEL_BATCHES] for label, row in batch.items()}
        for own in found
    ]
    ids = sorted(set().union(*rows))
    if not ids:
        raise InputError("the reference has no label other than 0")
    table = np.array(
        [[own.get(label, [np.nan] * len(METRICS)) for label in ids] for own in rows], float
    )
    variables = {
        name: (
            ("subject", "label"),
            table[..., i],
            {"units": "mm" if "hausdorff" in name or "hd95" in name else "1"},
        )
        for i, name in enumerate(METRICS)
    }
    result = xr.Dataset(
        variables, {"subject": subjects_of(maps), "label": ids}, {"tolerance": tolerance}
    )
    if images is not None:
        result["pearson"] = (
            ("subject", "label"),
            [[own[-1].get(label, np.nan) for label in ids] for own in found],
        )
    if names is not None:
        result.coords["name"] = (
            "label",
            np.array([names.get(label, "") for label in ids], dtype=object),
        )
    return result
