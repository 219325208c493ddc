"""The sums of products of a block of voxels, from which a Gram matrix is made."""

from typing import NamedTuple

import numpy as np

from regeval.engine.jit import summing_kernel
from regeval.engine.rows import Block, Row

STRIP = 1000  # voxels whose values, for all subjects, stay in the cache


class ProductSums(NamedTuple):
    """Over `n_voxels`, of each subject's values less a shift of its own."""

    products: np.ndarray
    sums: np.ndarray
    n_voxels: int


def add_sums(*parts: ProductSums) -> ProductSums:
    products, sums, counts = zip(*parts, strict=True)
    return ProductSums(np.sum(products, axis=0), np.sum(sums, axis=0), sum(counts))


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


def sums_of_rows(*, rows: list[Row], shifts: np.ndarray, counted: np.ndarray) -> ProductSums:
    return block_sums(Block.of(rows), shifts, counted)


def missing_bits(row: np.ndarray) -> np.ndarray | None:
    """Packed flags for the values that are not finite, if there are any."""
    with np.errstate(invalid="ignore", over="ignore"):
        if row.dtype.kind != "f" or np.isfinite(row.sum()):
            return None
    missing = ~np.isfinite(row)
    return np.packbits(missing) if missing.any() else None


@summing_kernel
def row_mean(row: np.ndarray) -> float:
    total = 0.0
    for i in range(len(row)):
        total += row[i]
    return total / len(row)
