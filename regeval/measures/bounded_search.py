"""The exact nearest point under L1, with most points ruled out by distances between bytes.

Every coordinate is rounded to one of 256 steps across the points' range. A distance in steps is
off by no more than the two roundings, so only a few points can be the nearest, and only those are
measured exactly.
"""

import math
from typing import NamedTuple

import numpy as np

from regeval.engine import byte_sums
from regeval.engine.byte_sums import OCTET, PANEL, weighted_byte_sums
from regeval.engine.jit import finite_kernel, inlined
from regeval.measures.settings import Settings

SPEED_UP = 6  # roughly, over measuring every distance
LEAST_POINTS = 80  # with fewer, measuring them all is as fast
MOST_LEVELS = 10
MOST_MODES = 8000  # so that distances in steps fit 31 bits
ROUNDING = 1e-4  # of a distance: more than its float32 sums can be off by


class Rounded(NamedTuple):
    """Points and their bytes. A mode's step is `unit` times a power of two, which never rises."""

    points: np.ndarray
    lows: np.ndarray
    steps: np.ndarray
    unit: float
    level_ends: np.ndarray
    panels: np.ndarray
    worst_error: float


def pays(points: np.ndarray, settings: Settings) -> bool:
    n_points, n_modes = points.shape
    is_nearest_by_l1 = (settings.measure, settings.norm, settings.k) == ("specificity", "l1", 1)
    is_large = min(n_points, n_modes) >= LEAST_POINTS and n_modes <= MOST_MODES
    return byte_sums.IS_AVAILABLE and is_nearest_by_l1 and is_large


def rounded(points: np.ndarray) -> Rounded:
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
    return Rounded(points, lows, steps, float(unit), level_ends, panels, float(errors.max()))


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


def nearest_points(known: Rounded, tiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For samples (tiles, modes, lanes): each one's least distance, and its nearest point."""
    rows, codes, allowances = _round_samples(tiles, known.lows, known.steps, known.worst_error)
    in_steps = weighted_byte_sums(known.panels, codes.view(np.uint64), known.level_ends)
    return _finish(known.points, rows, in_steps, allowances, known.unit)
