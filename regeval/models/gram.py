"""The N x N inner products of a group's images, which are all that PCA needs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from regeval.core.layout import Layout
from regeval.core.stacks import sources_of
from regeval.engine.blocks import Block, block_spans, layout_of, subject_rows, tree_sum
from regeval.engine.jit import summing_kernel
from regeval.engine.rows import Row
from regeval.engine.tasks import compute, task
from regeval.errors import InputError, listed, warn

# Squared distances this far below the images' own size are rounding, not variation.
RELATIVE_ZERO = 1e-12
STRIP = 1000  # voxels whose values, for all subjects, stay in the cache


class ProductSums(NamedTuple):
    """Over `n_voxels`, of each subject's values less a shift of its own."""

    products: np.ndarray
    sums: np.ndarray
    n_voxels: int


def add_sums(*parts: ProductSums) -> ProductSums:
    products, sums, counts = zip(*parts, strict=True)
    return ProductSums(np.sum(products, axis=0), np.sum(sums, axis=0), sum(counts))


@dataclass(frozen=True, eq=False)
class Gram:
    """Inner products a voxel of images less their own means."""

    covariance: np.ndarray
    means: np.ndarray

    @classmethod
    def from_sums(cls, total: ProductSums, shifts: np.ndarray) -> "Gram":
        offsets = total.sums / total.n_voxels
        covariance = total.products / total.n_voxels - np.outer(offsets, offsets)
        means = shifts + offsets
        rounding = RELATIVE_ZERO * offsets**2 + (RELATIVE_ZERO * means) ** 2
        is_constant = np.diag(covariance) <= rounding
        covariance[is_constant] = 0
        covariance[:, is_constant] = 0
        return cls(covariance, means)

    @property
    def deviations(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    def products(self, normalise: bool, whole: "Gram | None" = None) -> np.ndarray:
        """Inner products whose differences give mean squared distances between images.

        A part of the images is normalised by the means and deviations of the `whole`.
        """
        whole = whole or self
        if not normalise:
            offsets = self.means - self.means.mean()
            return self.covariance + np.outer(offsets, offsets)
        offsets = self.means - whole.means
        products = self.covariance + np.outer(offsets, offsets)
        return products / np.outer(whole.deviations, whole.deviations)


@summing_kernel
def _fill_strip(
    values: np.ndarray, columns: np.ndarray, shifts: np.ndarray, out: np.ndarray, sums: np.ndarray
) -> None:
    for subject in range(len(values)):
        row, shifted, total = values[subject], out[subject], 0.0
        for place in range(len(columns)):
            shifted[place] = row[np.uint64(columns[place])] - shifts[subject]
            total += shifted[place]
        sums[subject] += total


def product_sums(
    values: np.ndarray, columns: np.ndarray, shifts: np.ndarray, n_voxels: int
) -> ProductSums:
    """Over some `columns` of `values` (subjects, voxels), and zeros up to `n_voxels` in all."""
    n_zeros = n_voxels - len(columns)
    products = n_zeros * np.outer(shifts, shifts)
    sums = -n_zeros * shifts
    room = np.empty((len(values), min(len(columns), STRIP)))
    for start in range(0, len(columns), STRIP):
        chosen = columns[start : start + STRIP]
        _fill_strip(values, chosen, shifts, room, sums)
        strip = room[:, : len(chosen)]
        products += strip @ strip.T
    return ProductSums(products, sums, n_voxels)


@summing_kernel
def _is_anywhere_nonzero(values: np.ndarray) -> np.ndarray:
    flags = np.zeros(values.shape[1], np.bool_)
    for subject in range(len(values)):
        row = values[subject]
        for i in range(len(row)):
            flags[i] |= row[i] != 0
    return flags


def block_sums(block: Block, shifts: np.ndarray, counted: np.ndarray) -> ProductSums:
    """Over the voxels that are `counted`, which has a flag for each of the block's whole span."""
    # Background that is zero in every image, often most of the grid, needs no arithmetic.
    columns = np.flatnonzero(_is_anywhere_nonzero(block.values) & counted[block.places])
    return product_sums(block.values, columns, shifts, int(np.count_nonzero(counted)))


def _sums_of_rows(*, rows: list[Row], shifts: np.ndarray, counted: np.ndarray) -> ProductSums:
    return block_sums(Block.of(rows), shifts, counted)


def gram_of_rows(rows: Sequence[Row], shifts: np.ndarray, counted: np.ndarray) -> Gram:
    """Accumulated in float64, about `shifts` that lie near the rows' means."""
    parts = [
        task(_sums_of_rows, rows=[row[span] for row in rows], shifts=shifts, counted=counted[span])
        for span in block_spans(rows)
    ]
    (total,) = compute([tree_sum(parts, add_sums)])
    return Gram.from_sums(total, shifts)


def missing_bits(row: np.ndarray) -> np.ndarray | None:
    """Packed flags for the values that are not finite, if there are any."""
    with np.errstate(invalid="ignore", over="ignore"):
        if row.dtype.kind != "f" or np.isfinite(row.sum()):
            return None
    missing = ~np.isfinite(row)
    return np.packbits(missing) if missing.any() else None


def without_missing(counted: np.ndarray, gaps: Mapping[str, np.ndarray]) -> np.ndarray:
    """The flags of a row, less the `missing_bits` of each source; with a warning of any loss."""
    counted_bits = np.packbits(counted)
    losses = {source: np.bitwise_count(bits & counted_bits).sum() for source, bits in gaps.items()}
    culprits = [source for source, loss in losses.items() if loss]
    if not culprits:
        return counted
    missing = np.bitwise_or.reduce([gaps[source] for source in culprits])
    left = counted & ~np.unpackbits(missing, count=len(counted)).view(bool)
    if not left.any():
        worst = max(culprits, key=losses.__getitem__)
        raise InputError(f"every voxel is NaN in some image, most of all in {worst}")
    warn(
        f"{counted.sum() - left.sum()} of {counted.sum()} voxels are NaN or infinite in some image "
        f"({listed(culprits, 3)}), and are left out for all subjects"
    )
    return left


def check_not_constant(deviations: np.ndarray, sources: list[str], is_masked: bool) -> None:
    """Such an image cannot be normalised."""
    if constant := [source for source, size in zip(sources, deviations, strict=True) if size == 0]:
        where = " over the voxels that are scored" if is_masked else ""
        raise InputError(f"{listed(constant)}: the image is constant{where}, so it shows nothing")


def warn_of_duplicates(gram: Gram, sources: list[str], normalise: bool) -> None:
    products = gram.products(normalise)
    sizes = np.add.outer(np.diag(products), np.diag(products))
    twins = np.argwhere(np.triu(sizes - 2 * products <= RELATIVE_ZERO * sizes, 1))
    if len(twins):
        pairs = listed((f"{sources[a]} = {sources[b]}" for a, b in twins), 3)
        warn(f"duplicate images, which bias the score: {pairs}")


@summing_kernel
def _mean(row: np.ndarray) -> float:
    total = 0.0
    for i in range(len(row)):
        total += row[i]
    return total / len(row)


def _masked_row(
    image: np.ndarray, layout: Layout, mask: np.ndarray | None
) -> tuple[np.ndarray, tuple[float, np.ndarray | None]]:
    """The voxels in the mask, with their mean and their `missing_bits`."""
    row = layout.row(image) if mask is None else layout.row(image)[mask]
    mean = _mean(row)
    if np.isfinite(mean):
        return row, (mean, None)
    finite = row[np.isfinite(row)]
    return row, (finite.mean(dtype=float) if finite.size else 0.0, missing_bits(row))


def gram_of(
    stack: xr.DataArray, mask: np.ndarray | None, normalise: bool
) -> tuple[Gram, np.ndarray]:
    """Read each image once. Also gives the voxels used: those in the mask and finite in all."""
    layout = layout_of(stack)
    sources = sources_of(stack)
    in_mask = None if mask is None else layout.row(mask)
    prepare = partial(_masked_row, layout=layout, mask=in_mask)
    with subject_rows(stack.data, [prepare] * len(stack)) as (rows, summaries):
        means, missing = zip(*summaries, strict=True)
        gaps = {name: bits for name, bits in zip(sources, missing, strict=True) if bits is not None}
        counted = without_missing(np.ones(len(rows[0]), bool), gaps)
        gram = gram_of_rows(rows, np.array(means), counted)
    used = counted
    if in_mask is not None:
        used = np.zeros_like(in_mask)
        used[in_mask] = counted
    if normalise:
        check_not_constant(gram.deviations, sources, is_masked=not used.all())
    warn_of_duplicates(gram, sources, normalise)
    return gram, np.ascontiguousarray(layout.image(used, stack.shape[1:]))
