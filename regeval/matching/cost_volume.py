"""Block matching: how well each block of one image matches the other at every shift.

A difference between two neighbours' displacements costs in proportion to its length, so that organs
can slide, and weak or ambiguous evidence gives way to the neighbours'.
"""

import math

import numpy as np

from regeval.engine.jit import finite_kernel
from regeval.engine.tasks import compute, task

PRODUCTS_A_TASK = 10**8
ROUNDING = np.float32(0.5)  # voxels: smaller differences cost by their square


@finite_kernel
def _block_products(
    fixed: np.ndarray,
    moving: np.ndarray,
    shifts: np.ndarray,
    blocks: np.ndarray,
    ends: np.ndarray,
    height: int,
    out: np.ndarray,
) -> None:
    """Sums (rows of blocks, blocks in a row, shifts) of descriptors (channels, planes, flat plane).

    A shift is in planes and along the plane. `blocks` gives the block of each place in a plane,
    and `ends` the places at which that changes.
    """
    products = np.empty(len(blocks), np.float32)
    for row in range(len(out)):
        for index in range(len(shifts)):
            products[:] = 0
            for plane in range(row * height, min((row + 1) * height, fixed.shape[1])):
                for channel in range(0, len(fixed), 2):
                    first, second = fixed[channel, plane], fixed[channel + 1, plane]
                    across, along = plane + shifts[index, 0], shifts[index, 1]
                    first_moved = moving[channel, across, along:]
                    second_moved = moving[channel + 1, across, along:]
                    for i in range(len(products)):
                        products[i] += first[i] * first_moved[i] + second[i] * second_moved[i]
            place = np.uint64(0)
            for end in ends:
                total = np.float32(0)
                block = blocks[place]
                while place < np.uint64(end):
                    total += products[place]
                    place += np.uint64(1)
                out[row, block, index] += total


def shifts_within(reach: np.ndarray) -> np.ndarray:
    """(shifts, ndim), in C order."""
    return np.argwhere(np.ones(2 * reach + 1)) - reach


def block_correlations(
    fixed: np.ndarray, moving: np.ndarray, block: np.ndarray, reach: np.ndarray
) -> np.ndarray:
    """(*blocks, shifts): the mean product of descriptors. `moving` has a margin of `reach`."""
    shape = np.array(fixed.shape[1:])
    n_blocks = np.ceil(shape / block).astype(int)
    plane = moving.shape[2:]
    widened = np.zeros((*fixed.shape[:2], *plane), np.float32)
    widened[tuple(map(slice, fixed.shape))] = fixed
    flat_fixed = widened.reshape(*fixed.shape[:2], -1)
    flat_moving = moving.reshape(*moving.shape[:2], -1)

    starts = shifts_within(reach) + reach
    shifts = np.column_stack([starts[:, 0], np.ravel_multi_index(starts[:, 1:].T, plane)])
    places = np.indices(plane).reshape(len(plane), -1)[:, : math.prod(plane) - shifts[-1, 1]]
    blocks = np.ravel_multi_index(places // block[1:, None], n_blocks[1:], mode="clip")
    ends = np.append(np.flatnonzero(np.diff(blocks)) + 1, len(blocks))

    def of_planes(first: int, stop: int) -> np.ndarray:
        fixed_part = np.ascontiguousarray(flat_fixed[:, first:stop])
        moving_part = np.ascontiguousarray(flat_moving[:, first : stop + 2 * reach[0]])
        n_rows = math.ceil(fixed_part.shape[1] / block[0])
        sums = np.zeros((n_rows, n_blocks[1:].prod(), len(shifts)), np.float32)
        _block_products(fixed_part, moving_part, shifts, blocks, ends, block[0], sums)
        return sums

    n_planes = block[0] * math.ceil(n_blocks[0] * PRODUCTS_A_TASK / (fixed.size * len(shifts)))
    spans = [(first, first + n_planes) for first in range(0, shape[0], n_planes)]
    if len(spans) == 1:
        parts = [of_planes(*spans[0])]
    else:
        parts = compute([task(of_planes, *span) for span in spans])
    return np.concatenate(parts).reshape(*n_blocks, -1) / np.float32(block.prod())


@finite_kernel
def _best_shifts(
    scores: np.ndarray,
    shifts: np.ndarray,
    expected: np.ndarray,
    pull: np.ndarray,
    steps: np.ndarray,
) -> np.ndarray:
    out = np.empty_like(expected)
    totals = np.empty(scores.shape[1], np.float32)
    for node in range(len(scores)):
        for index in range(len(totals)):
            totals[index] = scores[node, index]
        for axis in range(len(shifts)):
            for index in range(len(totals)):
                totals[index] -= pull[axis] * (shifts[axis, index] - expected[node, axis]) ** 2
        best = 0
        for index in range(len(totals)):
            if totals[index] > totals[best]:
                best = index
        for axis in range(len(shifts)):
            out[node, axis] = shifts[axis, best]
            if abs(shifts[axis, best]) < shifts[axis, -1]:
                before, after = totals[best - steps[axis]], totals[best + steps[axis]]
                curvature = 2 * totals[best] - before - after
                out[node, axis] += (after - before) / (2 * curvature + 1e-9)
    return out


def best_shifts(
    scores: np.ndarray, reach: np.ndarray, expected: np.ndarray, pull: np.ndarray
) -> np.ndarray:
    """Each block's peak, between voxels by a parabola, under a `pull` towards the `expected`."""
    sizes = 2 * reach + 1
    steps = np.array([sizes[axis + 1 :].prod() for axis in range(len(sizes))])
    shifts = np.ascontiguousarray(shifts_within(reach).T, np.float32)
    flat_scores = scores.reshape(-1, scores.shape[-1])
    flat_expected = np.ascontiguousarray(expected, np.float32).reshape(-1, len(reach))
    found = _best_shifts(flat_scores, shifts, flat_expected, np.float32(pull), steps)
    return found.reshape(expected.shape)


@finite_kernel
def _relax(
    scores: np.ndarray, gaps: np.ndarray, n_shifts: int, run: int, weight: float, out: np.ndarray
) -> None:
    """For each shift along one axis, the best of all shifts' scores less the change's penalty.

    Flat scores are (earlier axes, this axis, `run`), where a run has the later axes and the lines.
    """
    penalties = np.empty((2 * n_shifts - 1, run), np.float32)
    for k in range(len(penalties)):
        change = np.float32(k + 1 - n_shifts)
        for line in range(len(gaps)):
            penalties[k, line] = weight * np.sqrt((change + gaps[line]) ** 2 + ROUNDING**2)
        for later in range(len(gaps), run):
            penalties[k, later] = penalties[k, later - len(gaps)]
    length = np.uint64(run)  # unsigned indices need no check for wrapping, so the loops vectorise
    for first in range(0, len(scores), n_shifts * run):
        for target in range(n_shifts):
            to = np.uint64(first + target * run)
            for i in range(length):
                out[to + i] = np.float32(-1e30)
            for source in range(n_shifts):
                start = np.uint64(first + source * run)
                row = np.uint64(target - source + n_shifts - 1)
                for i in range(length):
                    out[to + i] = max(out[to + i], scores[start + i] - penalties[row, i])


@finite_kernel
def _messages(
    scores: np.ndarray, slopes: np.ndarray, sizes: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """From both ends of each line. Arrays are (place on the line, shift or axis, line).

    `slopes` are the changes of the deformation from each place to the next.
    """
    length, n_shifts, n_lines = scores.shape
    message = np.empty(n_shifts * n_lines, np.float32)
    relaxed = np.empty(n_shifts * n_lines, np.float32)
    gaps, levels = np.empty(n_lines, np.float32), np.empty(n_lines, np.float32)
    for direction in (1, -1):
        message[:] = 0
        for step in range(1, length):
            place = step if direction == 1 else length - 1 - step
            previous = scores[place - direction].ravel()
            for i in range(len(message)):
                message[i] += previous[i]
            run = len(message)
            for axis in range(len(sizes)):
                run //= sizes[axis]
                for line in range(n_lines):
                    gaps[line] = direction * slopes[min(place, place - direction), axis, line]
                _relax(message, gaps, sizes[axis], run, weights[axis], relaxed)
                message, relaxed = relaxed, message
            # Only differences matter, and sums along a line would grow without bound.
            by_shift = message.reshape(n_shifts, n_lines)
            for line in range(n_lines):
                levels[line] = by_shift[n_shifts // 2, line]
            for shift in range(n_shifts):
                for line in range(n_lines):
                    by_shift[shift, line] -= levels[line]
                    out[place, shift, line] += by_shift[shift, line]


def _as_lines(values: np.ndarray, axis: int) -> np.ndarray:
    turned = np.moveaxis(values, (axis, -1), (0, 1))
    return np.ascontiguousarray(turned, np.float32).reshape(*turned.shape[:2], -1)


def beliefs(
    scores: np.ndarray, deformation: np.ndarray, reach: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """`scores` (*blocks, shifts) are for shifts that add to `deformation` (*blocks, ndim).

    `weights[a, b]` is the penalty for a voxel's difference along b, between neighbours along a.
    """
    for axis, axis_weights in enumerate(weights.astype(np.float32)):
        lines = _as_lines(scores, axis)
        slopes = np.diff(_as_lines(deformation, axis), axis=0)
        messages = np.zeros_like(lines)
        _messages(lines, slopes, 2 * reach + 1, axis_weights, messages)
        turned = np.moveaxis(scores, (axis, -1), (0, 1))
        scores = scores + np.moveaxis(messages.reshape(turned.shape), (0, 1), (axis, -1))
    return np.ascontiguousarray(scores)
