"""The sums that generalised overlap needs, found without a loop over pairs of subjects."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from regeval.engine.jit import kernel
from regeval.engine.rows import Block, Row, block_spans, layout_of, subject_rows
from regeval.engine.tasks import compute, task
from regeval.stack.labels import SparseLabels, integer_labels, label_codes
from regeval.stack.layout import Layout
from regeval.stack.stacks import sources_of

RUN = 512  # voxels whose labels, for all subjects, stay in the cache
LARGEST_DIRECT_ID = 2**12


@dataclass(frozen=True, eq=False)
class LabelSums:
    """Arrays (subjects, labels) in voxels; `shared` is the intersection with all the others."""

    ids: np.ndarray
    volumes: np.ndarray
    shared: np.ndarray


def _joined(parts: Sequence[LabelSums]) -> LabelSums:
    ids = np.unique(np.concatenate([part.ids for part in parts]))
    volumes, shared = np.zeros((2, len(parts[0].volumes), len(ids)))
    for part in parts:
        columns = np.searchsorted(ids, part.ids)
        volumes[:, columns] += part.volumes
        shared[:, columns] += part.shared
    return LabelSums(ids, volumes, shared)


@kernel
def _count_hard(block: np.ndarray, n_ids: int) -> tuple[np.ndarray, np.ndarray]:
    """A voxel that c subjects give one label adds c - 1 to `shared` for each of them."""
    n_subjects, width = block.shape
    sums = np.zeros((n_subjects, n_ids, 2), np.int64)
    unanimous = np.zeros(n_ids, np.int64)
    votes = np.zeros(n_ids, np.int32)
    disputed = np.empty(RUN, block.dtype)
    for start in range(0, width, RUN):
        first = block[0, start : start + RUN]
        disputed[:] = 0
        for subject in range(1, n_subjects):
            row = block[subject, start : start + RUN]
            for i in range(len(row)):
                disputed[i] |= row[i] ^ first[i]
        for i in range(len(first)):
            if disputed[i] == 0:
                if first[i] != 0:
                    unanimous[first[i]] += 1
                continue
            for subject in range(n_subjects):
                votes[block[subject, start + i]] += 1
            for subject in range(n_subjects):
                label = block[subject, start + i]
                sums[subject, label, 0] += 1
                sums[subject, label, 1] += votes[label] - 1
            for subject in range(n_subjects):
                votes[block[subject, start + i]] = 0
    return sums[:, :, 0] + unanimous, sums[:, :, 1] + unanimous * (n_subjects - 1)


def _hard_block(*, rows: list[Row], counted: np.ndarray | None) -> LabelSums:
    block = Block.of(rows)
    labels = block.values if counted is None else block.values * counted[block.places]
    if not labels.size:
        return LabelSums(np.zeros(0, int), *np.zeros((2, len(rows), 0)))
    ids, codes = label_codes(labels, LARGEST_DIRECT_ID)
    # Unsigned indices need no test for wrapping round.
    unsigned = codes.view(f"u{codes.itemsize}") if codes.itemsize <= 4 else codes.astype(np.uint32)
    volumes, shared = _count_hard(unsigned, len(ids))
    present = volumes.any(axis=0) & (ids != 0)
    return LabelSums(ids[present], volumes[:, present], shared[:, present])


def hard_sums_of_rows(rows: Sequence[Row], counted: np.ndarray | None) -> LabelSums:
    tasks = [
        task(
            _hard_block,
            rows=[row[span] for row in rows],
            counted=None if counted is None else counted[span],
        )
        for span in block_spans(rows)
    ]
    return _joined(compute(tasks))


def _hard_row(
    labels: np.ndarray, source: str, layout: Layout, mask: np.ndarray | None
) -> tuple[np.ndarray, None]:
    row = layout.row(integer_labels(labels, source))
    return row if mask is None else row[mask], None


def hard_sums(labels: xr.DataArray, mask: np.ndarray | None) -> LabelSums:
    layout = layout_of(labels)
    in_mask = None if mask is None else layout.row(mask)
    preparers = [
        partial(_hard_row, source=source, layout=layout, mask=in_mask)
        for source in sources_of(labels)
    ]
    with subject_rows(labels.data, preparers) as (rows, _):
        return hard_sums_of_rows(rows, None)


@kernel
def _count_fuzzy(
    voxels: np.ndarray, codes: np.ndarray, weights: np.ndarray, bounds: np.ndarray, n_ids: int
) -> tuple[np.ndarray, np.ndarray]:
    """Subject s owns rows bounds[s]:bounds[s + 1]. In sorted order, a membership's minimum with
    all the others is the sum of the smaller ones, plus itself once for each larger one."""
    n_subjects = len(bounds) - 1
    volumes, shared = np.zeros((n_subjects, n_ids)), np.zeros((n_subjects, n_ids))
    cursors = bounds[:-1].copy()
    counts, seen = np.zeros(n_ids, np.int64), np.empty(n_ids, np.int64)
    values, owners = np.empty((n_ids, n_subjects)), np.empty((n_ids, n_subjects), np.int64)
    for voxel in range(voxels.min(), voxels.max() + 1):
        n_seen = 0
        for subject in range(n_subjects):
            row = cursors[subject]
            while row < bounds[subject + 1] and voxels[row] == voxel:
                code, place = codes[row], counts[codes[row]]
                if place == 0:
                    seen[n_seen] = code
                    n_seen += 1
                while place > 0 and values[code, place - 1] > weights[row]:
                    values[code, place] = values[code, place - 1]
                    owners[code, place] = owners[code, place - 1]
                    place -= 1
                values[code, place], owners[code, place] = weights[row], subject
                counts[code] += 1
                row += 1
            cursors[subject] = row
        for code in seen[:n_seen]:
            smaller = 0.0
            for place in range(counts[code]):
                value, owner = values[code, place], owners[code, place]
                volumes[owner, code] += value
                shared[owner, code] += smaller + value * (counts[code] - 1 - place)
                smaller += value
            counts[code] = 0
    return volumes, shared


def _fuzzy_block(*, subjects: list[SparseLabels]) -> LabelSums:
    voxels, raw_ids, weights = (np.concatenate(column) for column in zip(*subjects, strict=True))
    if not len(voxels):
        return LabelSums(raw_ids, *np.zeros((2, len(subjects), 0)))
    codes, ids = pd.factorize(raw_ids)
    bounds = np.cumsum([0, *(len(subject.ids) for subject in subjects)])
    return LabelSums(ids, *_count_fuzzy(voxels, codes, weights, bounds, len(ids)))


def fuzzy_sums(subjects: Sequence[SparseLabels], n_voxels: int) -> LabelSums:
    n_blocks = sum(len(subject.ids) for subject in subjects) // 2**21 + 1
    edges = np.linspace(0, n_voxels, n_blocks + 1).astype(np.int32)
    cuts = [np.searchsorted(subject.voxels, edges) for subject in subjects]
    blocks = []
    for block in range(n_blocks):
        spans = [slice(cut[block], cut[block + 1]) for cut in cuts]
        blocks.append([labels.rows(span) for labels, span in zip(subjects, spans, strict=True)])
    return _joined(compute([task(_fuzzy_block, subjects=block) for block in blocks]))


class GradientSums(NamedTuple):
    """One image's gradient magnitude summed over each label, and the volume of that sum."""

    ids: np.ndarray
    magnitudes: np.ndarray
    volumes: np.ndarray


def gradient_sums(labels: SparseLabels, image: np.ndarray, spacing: np.ndarray) -> GradientSums:
    image = image.astype(np.result_type(image.dtype, np.float32))
    squares = np.zeros(len(labels.voxels))
    for axis, step in enumerate(spacing):
        if image.shape[axis] > 1:
            squares += np.gradient(image, step, axis=axis).ravel()[labels.voxels].astype(float) ** 2
    known = np.isfinite(squares)
    codes, ids = pd.factorize(labels.ids[known])
    weights = labels.weights[known]
    magnitudes = np.bincount(codes, weights * np.sqrt(squares[known]))
    return GradientSums(ids, magnitudes, np.bincount(codes, weights))
