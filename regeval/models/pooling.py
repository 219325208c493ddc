"""One sweep over a method's image rows, for its Gram matrices and its mean and variance images.

A large group is swept in batches.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from regeval.core.texture import RELATIVE_ZERO, Gram
from regeval.engine.jit import summing_kernel
from regeval.engine.rows import Block, Row, block_spans, tree_sum
from regeval.engine.tasks import compute, task
from regeval.kernels.gram import ProductSums, add_sums, block_sums, product_sums
from regeval.stack.names import drawn_order

WHOLE = 0  # in place of a region's id
MOST_MODELLED = 500  # subjects


class Pooled(NamedTuple):
    """`maps` (2, voxels) holds the mean and the variance of the standardised images."""

    gram: Gram
    regions: dict[int, Gram]
    maps: np.ndarray | None


@summing_kernel
def _mean_and_variance(values: np.ndarray, means: np.ndarray, gains: np.ndarray) -> np.ndarray:
    n_subjects, width = values.shape
    out = np.empty((2, width), np.float32)
    first, sums, squares = np.empty(512), np.empty(512), np.empty(512)
    for start in range(0, width, len(first)):
        stop = min(start + len(first), width)
        # About the first subject's value, so that the squares do not cancel.
        for i in range(stop - start):
            first[i] = (values[0, start + i] - means[0]) * gains[0]
        sums[:] = squares[:] = 0
        for subject in range(1, n_subjects):
            row, mean, gain = values[subject, start:stop], means[subject], gains[subject]
            for i in range(len(row)):
                offset = (row[i] - mean) * gain - first[i]
                sums[i] += offset
                squares[i] += offset * offset
        for i in range(stop - start):
            out[0, start + i] = first[i] + sums[i] / n_subjects
            out[1, start + i] = (squares[i] - sums[i] ** 2 / n_subjects) / (n_subjects - 1)
    return out


def _maps(block: Block, length: int, means: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    varies = deviations > RELATIVE_ZERO * np.abs(means)
    gains = 1 / np.where(varies, deviations, np.inf)
    maps = np.empty((2, length), np.float32)
    maps[:] = _mean_and_variance(np.zeros((len(means), 1), block.values.dtype), means, gains)
    maps[:, block.places] = _mean_and_variance(block.values, means, gains)
    return maps


def _sums_by_region(block: Block, means: np.ndarray, regions: np.ndarray) -> dict[int, ProductSums]:
    ids, sizes = np.unique(regions[regions != 0], return_counts=True)
    held = regions[block.places]
    return {
        region: product_sums(block.values, np.flatnonzero(held == region), means, size)
        for region, size in zip(ids.tolist(), sizes.tolist(), strict=True)
    }


def _pool_block(
    *,
    rows: list[Row],
    means: np.ndarray,
    deviations: np.ndarray | None,
    counted: np.ndarray,
    regions: np.ndarray | None,
) -> tuple[dict[int, ProductSums], np.ndarray | None]:
    block = Block.of(rows)
    sums = {WHOLE: block_sums(block, means, counted)}
    if regions is not None:
        sums |= _sums_by_region(block, means, regions * counted)
    return sums, None if deviations is None else _maps(block, len(counted), means, deviations)


def _add_by_region(*parts: dict[int, ProductSums]) -> dict[int, ProductSums]:
    ids = {region for part in parts for region in part}
    return {region: add_sums(*(part[region] for part in parts if region in part)) for region in ids}


def pool(
    rows: Sequence[Row],
    means: np.ndarray,
    counted: np.ndarray,
    deviations: np.ndarray | None,
    regions: np.ndarray | None,
) -> Pooled:
    """Over the `counted` voxels. With `deviations`, the maps of all the voxels are made too."""
    blocks: list[Any] = [
        task(
            _pool_block,
            rows=[row[span] for row in rows],
            means=means,
            deviations=deviations,
            counted=counted[span],
            regions=None if regions is None else regions[span],
        )
        for span in block_spans(rows)
    ]
    total = tree_sum([block[0] for block in blocks], _add_by_region)
    sums, *maps = compute([total, *(block[1] for block in blocks)], "Pooling")
    grams = {region: Gram.from_sums(part, means) for region, part in sums.items()}
    return Pooled(grams.pop(WHOLE), grams, None if deviations is None else np.hstack(maps))


class MapSums:
    """The mean and the variance images of a group, from those of its batches."""

    def __init__(self) -> None:
        self._count = 0
        self._sums: Any = 0.0

    def add(self, maps: np.ndarray, count: int) -> None:
        mean, variance = maps.astype(float)
        self._sums += np.array([count * mean, (count - 1) * variance + count * mean**2])
        self._count += count

    def maps(self) -> np.ndarray:
        total, squares = self._sums
        mean = total / self._count
        variance = np.maximum(squares - total * mean, 0) / (self._count - 1)
        return np.array([mean, variance], np.float32)


def batches_of(names: Sequence[str], members: np.ndarray | None = None) -> list[list[int]]:
    """The subjects' indices, dealt out as if at random. The models are built on the first batch.

    That has every component of the `members`, and no batch has one subject of a component alone.

    >>> [len(batch) for batch in batches_of([str(number) for number in range(1001)])]
    [334, 334, 333]
    """
    n_batches = math.ceil(len(names) / MOST_MODELLED)
    order = np.array(drawn_order(names))
    components = np.zeros(len(names), int) if members is None else members[order]
    dealt_to = np.zeros(len(names), int)
    for component in np.unique(components):
        subjects = order[components == component]
        dealt_to[subjects] = np.arange(len(subjects)) % min(n_batches, max(len(subjects) // 2, 1))
    return [np.flatnonzero(dealt_to == batch).tolist() for batch in np.unique(dealt_to)]


def distances_to_the_rest(products: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Each subject's from the mean of the others of its component.

    >>> points = np.array([[0.0], [1.0], [5.0]])
    >>> distances_to_the_rest(points @ points.T, np.zeros(3)).round(6).tolist()
    [3.0, 1.5, 4.5]
    """
    distances = np.zeros(len(products))
    for component in np.unique(members):
        is_member = members == component
        block = products[np.ix_(is_member, is_member)]
        to_mean = np.diag(block) - 2 * block.mean(axis=0) + block.mean()
        distances[is_member] = np.sqrt(np.maximum(to_mean, 0)) * len(block) / (len(block) - 1)
    return distances
