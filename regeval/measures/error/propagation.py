"""Belief propagation over a cost volume: each block's scores, given that neighbours move alike.

A difference between two neighbours' displacements costs in proportion to its length, so that organs
can slide, and weak or ambiguous evidence gives way to the neighbours'.
"""

import numpy as np

from regeval.engine.jit import finite_kernel

ROUNDING = np.float32(0.5)  # voxels: smaller differences cost by their square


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
    scores: np.ndarray, deformation: np.ndarray, sizes: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """From both ends of each line. Arrays are (place on the line, shift or axis, line)."""
    length, n_shifts, n_lines = scores.shape
    out = np.zeros_like(scores)
    message = np.empty(n_shifts * n_lines, np.float32)
    relaxed = np.empty_like(message)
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
                gaps = deformation[place, axis] - deformation[place - direction, axis]
                _relax(message, gaps, sizes[axis], run, weights[axis], relaxed)
                message, relaxed = relaxed, message
            # Only differences matter, and sums along a line would grow without bound.
            by_shift = message.reshape(n_shifts, n_lines)
            level = by_shift[n_shifts // 2].copy()
            for shift in range(n_shifts):
                for line in range(n_lines):
                    by_shift[shift, line] -= level[line]
                    out[place, shift, line] += by_shift[shift, line]
    return out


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
        lines = _as_lines(scores, axis), _as_lines(deformation, axis)
        messages = _messages(*lines, 2 * reach + 1, axis_weights)
        turned = np.moveaxis(scores, (axis, -1), (0, 1))
        scores = scores + np.moveaxis(messages.reshape(turned.shape), (0, 1), (axis, -1))
    return np.ascontiguousarray(scores)
