"""Shuffle distances between padded, flattened images, for several radii at once.

Every image is padded with FAR, so an offset is one step in memory, an offset outside the image
never wins, and the padding itself matches at distance zero. Offsets come in rings of growing
radius, each a multiple of four long; a larger radius goes on from the smaller one's minima.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import DTypeLike

from regeval.engine.jit import finite_kernel, inlined
from regeval.errors import InputError

FAR = 1e30
CHUNK = 512
SLACK = 1 - 1e-4  # bounds are sums in the images' precision, and must not overshoot
BATCH = 12  # offsets whose values fit in the registers


@inlined
def _gap(value: float, image: np.ndarray, index: int) -> float:
    # An unsigned index needs no test for wrapping round, which would stop vectorisation.
    return abs(value - image[np.uint64(index)])


@finite_kernel
def chunk_sums(
    a: np.ndarray,
    b: np.ndarray,
    start: int,
    offsets: np.ndarray,
    ends: np.ndarray,
    least: np.ndarray,
    sums: np.ndarray,
) -> None:
    """One chunk's sum for each ring that `ends`; `least` is left with the last ring's minima."""
    total = a.dtype.type(0)
    for i in range(CHUNK):
        least[i] = _gap(a[np.uint64(start + i)], b, start + i)
        total += least[i]
    k = 0
    for ring in range(len(ends)):
        while k < ends[ring] and total > 0:  # a chunk of matching background is done at once
            p, q, r, s = offsets[k], offsets[k + 1], offsets[k + 2], offsets[k + 3]
            total = a.dtype.type(0)
            for i in range(CHUNK):
                x = start + i
                v = a[np.uint64(x)]
                nearest = min(
                    min(_gap(v, b, x + p), _gap(v, b, x + q)),
                    min(_gap(v, b, x + r), _gap(v, b, x + s)),
                )
                nearest = min(nearest, least[i])
                least[i] = nearest
                total += nearest
            k += 4
        sums[ring] = total


@inlined
def _are_the_same(a: np.ndarray, b: np.ndarray) -> bool:
    """Over one chunk. Most that differ do so at once."""
    if a[0] != b[0] or a[CHUNK // 2] != b[CHUNK // 2]:
        return False
    differ = False
    for x in range(CHUNK):
        differ |= a[x] != b[x]
    return not differ


@finite_kernel
def all_sums(
    a: np.ndarray, b: np.ndarray, starts: np.ndarray, batches: np.ndarray, slots: tuple[int, ...]
) -> np.ndarray:
    """Summed differences (len(a), len(b)) at one radius, whose offsets come in equal `batches`.

    A chunk of `b` is copied out at every offset, and then serves all of `a`, two images at a time.
    `slots` numbers a batch's offsets: as a tuple, it lets their loop be unrolled.
    """
    out = np.zeros((len(a), len(b)))
    shifted = np.empty((len(batches), len(slots), CHUNK), a.dtype)
    least, zero = np.empty(2 * CHUNK, a.dtype), a.dtype.type(0)
    for start in starts:
        for j in range(len(b)):
            for batch in range(len(batches)):
                for slot in range(len(slots)):
                    source, copy = b[j, start + batches[batch, slot] :], shifted[batch, slot]
                    for x in range(CHUNK):
                        copy[x] = source[x]
            centre = b[j, start:]
            for i in range(0, len(a), 2):
                first, second = a[i, start:], a[min(i + 1, len(a) - 1), start:]
                if _are_the_same(first, centre) and _are_the_same(second, centre):
                    continue  # matching background
                for batch in range(len(batches)):
                    nearby = shifted[batch].reshape(-1)
                    first_total = second_total = zero
                    for x in range(CHUNK):
                        u, v = first[x], second[x]
                        to_u = least[x] if batch else abs(u - centre[x])
                        to_v = least[x + CHUNK] if batch else abs(v - centre[x])
                        for slot in range(len(slots)):
                            to_u = min(to_u, abs(u - nearby[slot * CHUNK + x]))
                            to_v = min(to_v, abs(v - nearby[slot * CHUNK + x]))
                        least[x], least[x + CHUNK] = to_u, to_v
                        first_total += to_u
                        second_total += to_v
                out[i, j] += first_total
                if i + 1 < len(a):
                    out[i + 1, j] += second_total
    return out


@finite_kernel
def _lower_bounds(
    a: np.ndarray, b: np.ndarray, starts: np.ndarray, offsets: np.ndarray, ends: np.ndarray
) -> np.ndarray:
    """Bounds (len(b), len(a), chunks, rings): a value is no nearer to its neighbourhood's values
    than to the range that they span. The range is found once for all of `a`."""
    out = np.empty((len(b), len(a), len(starts), len(ends)), a.dtype)
    low, high = np.empty(CHUNK, a.dtype), np.empty(CHUNK, a.dtype)
    zero, far = a.dtype.type(0), a.dtype.type(FAR)
    for chunk, start in enumerate(starts):
        for j in range(len(b)):
            centre = b[j, start : start + CHUNK]
            for p in range(CHUNK):
                low[p] = high[p] = centre[p]
            k = 0
            for ring in range(len(ends)):
                while k < ends[ring]:
                    row = b[j, start + offsets[k] : start + offsets[k] + CHUNK]
                    for p in range(CHUNK):
                        low[p] = min(low[p], row[p])
                        high[p] = max(high[p], row[p] if row[p] < far else -far)
                    k += 1
                for i in range(len(a)):
                    values, total = a[i, start : start + CHUNK], zero
                    for p in range(CHUNK):
                        total += max(max(low[p] - values[p], values[p] - high[p]), zero)
                    out[j, i, chunk, ring] = total
    return out


@finite_kernel
def nearest_sums(
    a: np.ndarray,
    b: np.ndarray,
    starts: np.ndarray,
    offsets: np.ndarray,
    ends: np.ndarray,
    row_best: np.ndarray,
) -> np.ndarray:
    """Sums (rings, len(a), len(b)); FAR for pairs that are the least of neither row nor column.

    `row_best` (rings, len(a)) holds each row's least sum so far, and is kept up to date.
    """
    n_rings = len(ends)
    bounds = _lower_bounds(a, b, starts, offsets, ends)
    out = np.full((n_rings, len(a), len(b)), FAR)
    least, sums, done = np.empty(CHUNK, a.dtype), np.empty(n_rings), np.empty(n_rings)
    for j in range(len(b)):
        column_best = np.full(n_rings, FAR)
        to_come = bounds[j].astype(np.float64).sum(axis=1)
        for i in np.argsort(to_come[:, -1]):
            live, done[:] = n_rings, 0
            for chunk, start in enumerate(starts):
                while live and SLACK * (done[live - 1] + to_come[i, live - 1]) > max(
                    column_best[live - 1], row_best[live - 1, i]
                ):
                    live -= 1
                if not live:
                    break
                chunk_sums(a[i], b[j], start, offsets, ends[:live], least, sums)
                for ring in range(live):
                    done[ring] += sums[ring]
                    to_come[i, ring] -= bounds[j, i, chunk, ring]
            for ring in range(live):
                out[ring, i, j] = done[ring]
                column_best[ring] = min(column_best[ring], done[ring])
                row_best[ring, i] = min(row_best[ring, i], done[ring])
    return out


class Neighbourhoods:
    """The padded layout and the rings of offsets for images of one shape and increasing radii."""

    def __init__(
        self, shape: tuple[int, ...], radii: Sequence[float], dtype: DTypeLike = np.float32
    ) -> None:
        self.shape = shape
        self.size = math.prod(shape)
        self.dtype = dtype
        reach = np.minimum(np.ceil(max(radii)) - 1, np.array(shape) - 1).astype(int)
        # One pad serves the end of a row and the start of the next.
        self.padded = (shape[0], *(shape + reach)[1:])
        strides = np.cumprod([1, *self.padded[:0:-1]])[::-1]
        steps = np.argwhere(np.ones(2 * reach + 1)) - reach
        lengths = np.linalg.norm(steps, axis=1)
        rings = [
            steps[(lengths > 0) & (lengths >= inner) & (lengths < outer)] @ strides
            for inner, outer in pairwise([0, *radii])
        ]
        rings = [np.resize(ring, 4 * math.ceil(len(ring) / 4)) for ring in rings]
        self.offsets = np.concatenate(rings)
        self.ends = np.cumsum([len(ring) for ring in rings])
        self.margin = int(reach @ strides)
        self.starts = self.margin + np.arange(0, np.prod(self.padded), CHUNK)

    def _interior(self, flat: np.ndarray) -> np.ndarray:
        body = flat[:, self.margin : self.margin + np.prod(self.padded)]
        return body.reshape(-1, *self.padded)[(slice(None), *map(slice, self.shape))]

    def laid_out(self, images: np.ndarray) -> np.ndarray:
        # Checked here because the kernels assume finite values.
        if images.dtype.kind == "f" and not max(images.max(), -images.min()) < FAR / 4:
            raise InputError(
                "the shuffle distance needs finite images, but these hold NaN or huge values"
            )
        flat = np.full((len(images), self.starts[-1] + CHUNK + self.margin), FAR, self.dtype)
        self._interior(flat)[:] = images
        return flat

    def distances(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Distances (len(a), len(b)) between laid-out images, at the largest radius."""
        offsets = self.offsets if len(self.offsets) else np.zeros(1, int)
        n_batches = math.ceil(len(offsets) / BATCH)
        n_slots = math.ceil(len(offsets) / n_batches)
        batches = np.resize(offsets, (n_batches, n_slots))
        return all_sums(a, b, self.starts, batches, tuple(range(n_slots))) / self.size

    def nearest_distances(self, a: np.ndarray, b: np.ndarray, row_best: np.ndarray) -> np.ndarray:
        """For each radius, but huge where a pair is the least of neither its row nor column."""
        return nearest_sums(a, b, self.starts, self.offsets, self.ends, row_best) / self.size

    def difference(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The image of least differences between two laid-out images, at the largest radius."""
        out = np.zeros_like(a)
        sums = np.empty(len(self.ends))
        for start in self.starts:
            chunk_sums(a, b, start, self.offsets, self.ends, out[start : start + CHUNK], sums)
        return self._interior(out[None])[0].copy()
