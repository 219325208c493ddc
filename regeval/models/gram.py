"""The N x N inner products of a group's images, which are all that PCA needs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from regeval.core.stacks import sources_of
from regeval.engine.blocks import Row, flattened, subject_rows, voxel_blocks, voxel_order
from regeval.engine.tasks import compute, task
from regeval.errors import InputError, listed, warn

# Squared distances this far below the images' own size are rounding, not variation.
RELATIVE_ZERO = 1e-12
STRIP = 2048


@dataclass(frozen=True, eq=False)
class Gram:
    """Inner products a voxel of images less their own means, over the `voxels` used."""

    covariance: np.ndarray
    means: np.ndarray
    voxels: np.ndarray

    @property
    def deviations(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    def products(self, normalise: bool) -> np.ndarray:
        """Inner products whose differences give mean squared distances between images."""
        if normalise:
            return self.covariance / np.outer(self.deviations, self.deviations)
        offsets = self.means - self.means.mean()
        return self.covariance + np.outer(offsets, offsets)


def _masked_row(
    image: np.ndarray, mask: np.ndarray | None, order: Callable
) -> tuple[np.ndarray, tuple[float, np.ndarray | None]]:
    """The voxels in the mask; their mean, and packed flags for any that are not finite."""
    row = flattened(image, mask, order)
    with np.errstate(invalid="ignore", over="ignore"):
        mean = float(row.mean())  # only a provisional centre, so its rounding does no harm
    if np.isfinite(mean):
        return row, (mean, None)
    finite = np.isfinite(row)
    return row, (row[finite].mean(dtype=float) if finite.any() else 0.0, np.packbits(~finite))


def _block_products(
    *, rows: list[Row], shifts: np.ndarray, drop_missing: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Products and sums of the rows less their shifts, a cache-sized strip at a time."""
    arrays = [np.asarray(row) for row in rows]
    products, sums = np.zeros((len(rows), len(rows))), np.zeros(len(rows))
    n_empty = 0
    for start in range(0, len(arrays[0]), STRIP):
        raw = np.stack([array[start : start + STRIP] for array in arrays])
        # Background that is zero in every image, often most of the grid, needs no arithmetic.
        wanted = raw.any(axis=0)
        n_empty += int(np.count_nonzero(~wanted))
        if drop_missing:
            wanted &= np.isfinite(raw).all(axis=0)
        strip = (raw if wanted.all() else raw.compress(wanted, axis=1)) - shifts[:, None]
        products += strip @ strip.T
        sums += strip.sum(axis=1)
    return products + n_empty * np.outer(shifts, shifts), sums - n_empty * shifts


def _sum_pairs(*pairs: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    return np.sum([pair[0] for pair in pairs], axis=0), np.sum([pair[1] for pair in pairs], axis=0)


def _usable_voxels(stack: xr.DataArray, mask: np.ndarray | None, missing: list) -> np.ndarray:
    voxels = np.ones(stack.shape[1:], bool) if mask is None else mask.copy()
    gaps = {s: m for s, m in zip(sources_of(stack), missing, strict=True) if m is not None}
    if not gaps:
        return voxels
    total = int(voxels.sum())
    left_out = np.unpackbits(np.bitwise_or.reduce(list(gaps.values())), count=total).astype(bool)
    if left_out.all():
        worst = max(gaps, key=lambda source: int(np.bitwise_count(gaps[source]).sum()))
        raise InputError(f"every voxel is NaN in some image, most of all in {worst}")
    view = voxel_order(stack)(voxels)
    view[view.copy()] = ~left_out
    warn(
        f"{left_out.sum()} of {total} voxels are NaN or infinite in some image "
        f"({listed(gaps, 3)}), and are left out for all subjects"
    )
    return voxels


def gram_of(stack: xr.DataArray, mask: np.ndarray | None) -> Gram:
    """Read each image once, and accumulate the products in float64, a block at a time."""
    prepare = partial(_masked_row, mask=mask, order=voxel_order(stack))
    with subject_rows(stack.data, [prepare] * len(stack)) as (rows, summaries):
        shifts = np.array([mean for mean, _ in summaries])
        missing = [flags for _, flags in summaries]
        voxels = _usable_voxels(stack, mask, missing)
        drop_missing = any(flags is not None for flags in missing)
        parts = [
            task(_block_products, rows=block, shifts=shifts, drop_missing=drop_missing)
            for block in voxel_blocks(rows)
        ]
        while len(parts) > 1:  # a tree of sums keeps few N x N matrices alive
            parts = [task(_sum_pairs, *parts[i : i + 8]) for i in range(0, len(parts), 8)]
        ((products, sums),) = compute(parts)
    count = voxels.sum()
    offsets = sums / count
    covariance = products / count - np.outer(offsets, offsets)
    means = shifts + offsets
    flat = np.diag(covariance) <= RELATIVE_ZERO * offsets**2 + (RELATIVE_ZERO * means) ** 2
    covariance[flat] = covariance[:, flat] = 0
    return Gram(covariance, means, voxels)


def check_images(gram: Gram, sources: list[str], normalise: bool) -> None:
    """Refuse constant images, which cannot be normalised, and warn of duplicates."""
    constant = [source for source, size in zip(sources, gram.deviations, strict=True) if size == 0]
    if normalise and constant:
        where = "" if gram.voxels.all() else " over the voxels that are scored"
        raise InputError(f"{listed(constant)}: the image is constant{where}, so it shows nothing")
    products = gram.products(normalise)
    sizes = np.add.outer(np.diag(products), np.diag(products))
    twins = np.argwhere(np.triu(sizes - 2 * products <= RELATIVE_ZERO * sizes, 1))
    if len(twins):
        pairs = listed((f"{sources[a]} = {sources[b]}" for a, b in twins), 3)
        warn(f"duplicate images, which bias the score: {pairs}")
