"""Distances from samples to training points, and the nearest of them.

`fill_distances` measures them all. Samples lie side by side in tiles, and it takes four points by
four modes at once, so that one load feeds many sums.

`bounded_nearest` finds the same nearest point under L1, and is faster among many points. It rounds
every coordinate to one of 256 steps across the points' range. A distance in steps is off by no
more than the two roundings, so only a few points can be the nearest, and only those are measured.
"""

import math
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from regeval.engine.jit import finite_kernel, inlined, kernel, processor_features
from regeval.kernels.normals import TILE

Four = tuple[np.float32, np.float32, np.float32, np.float32]

OCTET = 8  # bytes that one lane sums
PANEL = 32  # points that are taken together

# Of the bounded search.
SPEED_UP = 6  # roughly, over measuring every distance
LEAST_POINTS = 80  # with fewer, measuring them all is as fast
MOST_LEVELS = 10
MOST_MODES = 8000  # so that distances in steps fit 31 bits
ROUNDING = 1e-4  # of a distance: more than its float32 sums can be off by


def least_distances(tiles: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """For distances (tiles, N, lanes): each sample's k least, and its nearest point."""
    n_tiles, _, lanes = tiles.shape
    least = np.full((k, n_tiles, lanes), np.finfo(tiles.dtype).max, tiles.dtype)
    owners = np.zeros((n_tiles, lanes), np.int32)
    _keep_least(tiles, least, owners)
    return least.reshape(k, -1), owners.ravel()


@finite_kernel
def _keep_least(tiles: np.ndarray, least: np.ndarray, owners: np.ndarray) -> None:
    n_tiles, n_points, lanes = tiles.shape
    displaced = np.empty(lanes, tiles.dtype)
    for tile in range(n_tiles):
        first, owner = least[0, tile], owners[tile]
        for point in range(n_points):
            row, index = tiles[tile, point], np.int32(point)
            for lane in range(lanes):
                new, old, previous = row[lane], first[lane], owner[lane]
                owner[lane] = index if new < old else previous
                first[lane], displaced[lane] = min(new, old), max(new, old)
            for rank in range(1, len(least)):
                kept = least[rank, tile]
                for lane in range(lanes):
                    new, old = displaced[lane], kept[lane]
                    kept[lane], displaced[lane] = min(new, old), max(new, old)


@inlined
def _four(points: np.ndarray, point: int, m: int) -> Four:
    return points[point, m], points[point, m + 1], points[point, m + 2], points[point, m + 3]


@inlined
def _maxima(x: Four, p: Four) -> np.float32:
    return max(x[0], p[0]) + max(x[1], p[1]) + max(x[2], p[2]) + max(x[3], p[3])


@inlined
def _squares(x: Four, p: Four) -> np.float32:
    a, b, c, d = x[0] - p[0], x[1] - p[1], x[2] - p[2], x[3] - p[3]
    return a * a + b * b + c * c + d * d


@finite_kernel
def _sum_terms(points: np.ndarray, first: int, x: np.ndarray, l1: bool, sums: np.ndarray) -> None:
    """Sum maxima or squares over the modes, for four points and a flat tile of samples."""
    sums[:] = 0
    for m in range(0, points.shape[1], 4):
        p0, p1 = _four(points, first, m), _four(points, first + 1, m)
        p2, p3 = _four(points, first + 2, m), _four(points, first + 3, m)
        rows = x[m * TILE : (m + 4) * TILE]
        if l1:
            for i in range(TILE):
                lane = rows[i], rows[i + TILE], rows[i + 2 * TILE], rows[i + 3 * TILE]
                sums[i] += _maxima(lane, p0)
                sums[i + TILE] += _maxima(lane, p1)
                sums[i + 2 * TILE] += _maxima(lane, p2)
                sums[i + 3 * TILE] += _maxima(lane, p3)
        else:
            for i in range(TILE):
                lane = rows[i], rows[i + TILE], rows[i + 2 * TILE], rows[i + 3 * TILE]
                sums[i] += _squares(lane, p0)
                sums[i + TILE] += _squares(lane, p1)
                sums[i + 2 * TILE] += _squares(lane, p2)
                sums[i + 3 * TILE] += _squares(lane, p3)


@finite_kernel
def fill_distances(points: np.ndarray, samples: np.ndarray, l1: bool, out: np.ndarray) -> None:
    """Distances (tiles, N, TILE) from `samples` (tiles, modes, TILE) to padded `points`.

    L1 uses |a - b| = 2 max(a, b) - a - b, which takes two operations a term, not three.
    """
    sample_sums = np.empty(TILE, np.float32)
    sums = np.empty(4 * TILE, np.float32)
    point_sums = np.empty(len(points), np.float32)
    for point in range(len(points)):
        offset = np.float32(0)
        for mode in range(points.shape[1]):
            offset += points[point, mode]
        point_sums[point] = offset
    for tile in range(len(samples)):
        sample_sums[:] = 0
        for mode in range(samples.shape[1]):
            for lane in range(TILE):
                sample_sums[lane] += samples[tile, mode, lane]
        for first in range(0, len(points), 4):
            _sum_terms(points, first, samples[tile].ravel(), l1, sums)
            for row in range(min(4, out.shape[1] - first)):
                total, target = sums[row * TILE : (row + 1) * TILE], out[tile, first + row]
                offset = point_sums[first + row]
                if l1:
                    for lane in range(TILE):
                        distance = np.float32(2) * total[lane] - sample_sums[lane] - offset
                        target[lane] = max(distance, np.float32(0))
                else:
                    for lane in range(TILE):
                        target[lane] = np.sqrt(total[lane])


def padded_to_fours(array: np.ndarray) -> np.ndarray:
    return np.pad(array, [(0, -size % 4) for size in array.shape]).astype(np.float32, order="C")


def _host_has(feature: str) -> bool:
    config: Any = numba.config
    is_for_another_cpu = config.CPU_NAME or config.CPU_FEATURES is not None
    return not (is_for_another_cpu or config.DISABLE_JIT) and processor_features().get(
        feature, False
    )


HAS_BYTE_SUMS = _host_has("avx2")
# Lanes a vector, the instruction, and how many samples fill the registers with sums.
_LANES, _INSTRUCTION, _SAMPLES = (
    (8, "llvm.x86.avx512.psad.bw.512", 4)
    if _host_has("avx512bw")
    else (4, "llvm.x86.avx2.psad.bw", 1)
)


def _panel_code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """For a few samples against one panel, with every sum in a register until the end.

    An x86 instruction sums the absolute differences of 8 bytes in each lane. numba does not offer
    it, and LLVM finds it only in loops that waste most of the gain, so this is in LLVM's own terms.
    """
    panel, samples, ends, out = (
        context.make_array(kind)(context, builder, value)
        for kind, value in zip(signature.args, arguments, strict=True)
    )
    words = ir.VectorType(ir.IntType(64), _LANES)
    octets = ir.VectorType(ir.IntType(8), OCTET * _LANES)
    halves = ir.VectorType(ir.IntType(32), _LANES)
    instruction = ir.FunctionType(words, [octets, octets])
    differences = cgutils.get_or_insert_function(builder.module, instruction, _INSTRUCTION)

    def length(array: Any, axis: int) -> Any:
        return builder.extract_value(array.shape, axis)

    def address(array: Any, row: Any, column: Any, kind: Any) -> Any:
        row, column = (ir.IntType(64)(at) if isinstance(at, int) else at for at in (row, column))
        index = builder.add(builder.mul(row, length(array, 1)), column)
        return builder.bitcast(builder.gep(array.data, [index]), kind.as_pointer())

    def in_every_lane(word: Any) -> Any:
        first = builder.insert_element(words(None), word, ir.IntType(32)(0))
        return builder.bitcast(builder.shuffle_vector(first, first, halves(None)), octets)

    starts = range(0, PANEL, _LANES)
    sums = {
        (sample, start): cgutils.alloca_once_value(builder, words(None))
        for sample in range(_SAMPLES)
        for start in starts
    }
    done = cgutils.alloca_once_value(builder, ir.IntType(64)(0))
    with cgutils.for_range(builder, length(ends, 0)) as level:
        for total in sums.values():
            builder.store(builder.add(builder.load(total), builder.load(total)), total)
        end = builder.load(builder.gep(ends.data, [level.index]))
        with cgutils.for_range(builder, end, start=builder.load(done)) as octet:
            points = {
                s: builder.load(address(panel, octet.index, s, octets), align=8) for s in starts
            }
            for sample in range(_SAMPLES):
                repeated = in_every_lane(
                    builder.load(address(samples, sample, octet.index, words.element))
                )
                for start in starts:
                    more = builder.call(differences, [points[start], repeated])
                    total = sums[sample, start]
                    builder.store(builder.add(builder.load(total), more), total)
        builder.store(end, done)
    for (sample, start), total in sums.items():
        narrow = builder.trunc(builder.load(total), halves)
        builder.store(narrow, address(out, sample, start, halves), align=4)
    return context.get_dummy_value()


def _typed_panel_code(_: Any, panel: Any, samples: Any, ends: Any, out: Any) -> Any:
    return numba.void(panel, samples, ends, out), _panel_code


_panel_sums: Any = intrinsic(_typed_panel_code)


@kernel
def weighted_byte_sums(panels: np.ndarray, samples: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """L1 distances between rows of bytes, in which each level counts twice as much as the next.

    Parameters
    ----------
    panels
        The points, as uint64 (panels, octets, PANEL).
    samples
        As uint64 (samples, octets). Their number must be a multiple of 4.
    ends
        The octet at which each level ends.

    Returns
    -------
    numpy.ndarray
        Int32 (samples, panels * PANEL).
    """
    out = np.empty((len(samples), len(panels) * PANEL), np.int32)
    sums = np.empty((_SAMPLES, PANEL), np.int32)
    for panel in range(len(panels)):
        points = panels[panel]
        for first in range(0, len(samples), _SAMPLES):
            _panel_sums(points, samples[first:], ends, sums)
            for sample in range(_SAMPLES):
                for point in range(PANEL):
                    out[first + sample, np.uint64(panel * PANEL + point)] = sums[sample, point]
    return out


class RoundedPoints(NamedTuple):
    """Points and their bytes. A mode's step is `unit` times a power of two, which never rises."""

    points: np.ndarray
    lows: np.ndarray
    steps: np.ndarray
    unit: float
    level_ends: np.ndarray
    panels: np.ndarray
    worst_error: float


def rounded_points(points: np.ndarray) -> RoundedPoints:
    points = np.pad(points, [(0, 0), (0, -points.shape[1] % OCTET)]).astype(np.float32, order="C")
    lows = points.min(axis=0)
    needed = np.ptp(points, axis=0).reshape(-1, OCTET).max(axis=1) / 254
    needed = np.maximum.accumulate(needed[::-1])[::-1]
    unit = np.float32(max(needed[-1], needed[0] / 2**MOST_LEVELS) or 1)
    levels = np.ceil(np.log2(np.maximum(needed / unit, 1))).astype(int)
    steps = np.repeat(unit * 2**levels, OCTET).astype(np.float32)
    codes = np.rint((points - lows) / steps).astype(np.uint8)
    errors = np.abs(lows + steps * codes.astype(float) - points).sum(axis=1)
    level_ends = np.cumsum(np.bincount(levels)[::-1])
    n_panels = math.ceil(len(points) / PANEL)
    words = np.pad(codes, [(0, n_panels * PANEL - len(points)), (0, 0)]).view(np.uint64)
    panels = np.ascontiguousarray(words.reshape(n_panels, PANEL, -1).transpose(0, 2, 1))
    return RoundedPoints(points, lows, steps, float(unit), level_ends, panels, float(errors.max()))


@finite_kernel
def _round_samples(
    tiles: np.ndarray, lows: np.ndarray, steps: np.ndarray, worst_error: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each sample as a row, its bytes, and its allowance: the rounding errors, less how far it
    lies beyond the bytes' range, which adds the same to its distance from every point."""
    n_tiles, n_modes, n_lanes = tiles.shape
    rows = np.empty((n_tiles * n_lanes, len(steps)), np.float32)
    codes = np.empty(rows.shape, np.uint8)
    allowances = np.empty(len(rows), np.float32)
    per_step = np.float32(1) / steps
    for sample in range(len(rows)):
        row, row_codes, allowance = rows[sample], codes[sample], np.float32(worst_error)
        if sample % 4 == 0:  # four at a time, so that the tile is read in runs
            tile, lane = tiles[sample // n_lanes], np.uint64(sample % n_lanes)
            four = rows[sample : sample + 4]
            four[:, n_modes:] = 0
            for mode in range(n_modes):
                for i in range(4):
                    four[i, mode] = tile[mode, lane + np.uint64(i)]
        for mode in range(len(row)):
            place = (row[mode] - lows[mode]) * per_step[mode]
            within = min(max(place, np.float32(0)), np.float32(255))
            code = np.int32(within + np.float32(0.5))
            row_codes[mode] = code
            allowance += steps[mode] * (abs(within - np.float32(code)) - abs(place - within))
        allowances[sample] = allowance
    return rows, codes, allowances


@inlined
def _distance(a: np.ndarray, b: np.ndarray) -> np.float32:
    total = np.float32(0)
    for mode in range(len(a)):
        total += abs(a[mode] - b[mode])
    return total


@finite_kernel
def _finish(
    points: np.ndarray,
    rows: np.ndarray,
    in_steps: np.ndarray,
    allowances: np.ndarray,
    unit: float,
) -> tuple[np.ndarray, np.ndarray]:
    least, owners = np.empty(len(rows), np.float32), np.empty(len(rows), np.int32)
    n_points = len(points)
    flags = np.zeros(in_steps.shape[1], np.bool_)
    flag_words = flags.view(np.uint64)
    for sample in range(len(rows)):
        rough, row = in_steps[sample], rows[sample]
        key = np.int64(2**63 - 1)  # the least distance in its high half, and its point
        for point in range(n_points):
            key = min(key, (np.int64(rough[point]) << 32) | point)
        likeliest = owner = int(key & 0xFFFFFFFF)
        best = _distance(row, points[likeliest])
        limit = np.int32(min((best * (1 + ROUNDING) + allowances[sample]) / unit + 1, 2.0**31 - 1))
        for point in range(n_points):
            flags[point] = rough[point] <= limit
        flags[likeliest] = False
        for word in range(len(flag_words)):
            if flag_words[word]:
                for point in range(8 * word, 8 * word + 8):
                    if flags[point]:
                        distance = _distance(row, points[point])
                        if distance < best or (distance == best and point < owner):
                            best, owner = distance, point
        least[sample], owners[sample] = best, owner
    return least, owners


def bounded_nearest(known: RoundedPoints, tiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For samples (tiles, modes, lanes): each one's least distance, and its nearest point."""
    rows, codes, allowances = _round_samples(tiles, known.lows, known.steps, known.worst_error)
    in_steps = weighted_byte_sums(known.panels, codes.view(np.uint64), known.level_ends)
    return _finish(known.points, rows, in_steps, allowances, known.unit)
