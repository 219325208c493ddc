"""Shuffle distances between padded, flattened images, for several radii at once.

Every image is padded with FAR, so an offset is one step in memory, an offset outside the image
never wins, and the padding itself matches at distance zero. Offsets come in rings of growing
radius, each a multiple of four long; a larger radius goes on from the smaller one's minima.
"""

import numpy as np

from regeval.engine.jit import finite_kernel, inlined

FAR = 1e30
CHUNK = 512
SLACK = 1 - 1e-4  # bounds are sums in the images' precision, and must not overshoot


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
