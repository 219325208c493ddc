"""What block matching compares: self-similarity (MIND), and the gradient's direction.

Each has about unit length, and is zero where the image is flat or missing. So the mean product of
two images' descriptors is a correlation, to which what is missing adds nothing.
"""

import numpy as np

from regeval.engine.jit import finite_kernel

FAINT = 0.004  # of the bright level: fainter contrast is not amplified
MARGIN = 2  # voxels that a descriptor reaches on each side
N_SIMILARITIES = {2: 8, 3: 6}  # the first channels; the gradient's come after them


@finite_kernel
def _smooth(values: np.ndarray, strides: np.ndarray, side: float) -> None:
    """A flat image in place, with a weight of `side` for both neighbours along each axis."""
    before = np.empty_like(values)
    outer, inner = np.float32(side), np.float32(1 - 2 * side)
    for stride in strides:
        for i in range(len(values)):
            before[i] = values[i]
        here, after, out = before[stride:], before[2 * stride :], values[stride:]
        for i in range(len(after)):
            out[i] = outer * (before[i] + after[i]) + inner * here[i]


@finite_kernel
def _self_similarity(
    values: np.ndarray, offsets: np.ndarray, strides: np.ndarray, out: np.ndarray
) -> np.ndarray:
    """Each patch's distances to those ahead and behind, less their mean; returns a squared norm."""
    for index in range(len(offsets)):
        ahead = out[2 * index]
        behind = out[2 * index + 1, offsets[index] :]
        neighbours = values[offsets[index] :]
        for i in range(len(neighbours)):
            ahead[i] = (values[i] - neighbours[i]) ** 2
        _smooth(ahead, strides, 0.25)
        for i in range(len(ahead)):
            ahead[i] = np.sqrt(ahead[i])
        for i in range(len(behind)):
            behind[i] = ahead[i]
    means = np.zeros_like(values)
    squares = np.zeros_like(values)
    share = np.float32(1 / len(out))
    for index in range(len(out)):
        for i in range(len(values)):
            means[i] += share * out[index, i]
    for index in range(len(out)):
        for i in range(len(values)):
            out[index, i] -= means[i]
            # A patch that is about equally unlike all its neighbours says little.
            squares[i] += out[index, i] ** 2 + np.float32(0.1) * share * means[i] ** 2
    return squares


@finite_kernel
def _gradient(values: np.ndarray, strides: np.ndarray, out: np.ndarray) -> np.ndarray:
    """By central differences; returns the local mean of its squared norm."""
    squares = np.zeros_like(values)
    for axis in range(len(strides)):
        slopes, sums = out[axis, strides[axis] :], squares[strides[axis] :]
        after = values[2 * strides[axis] :]
        for i in range(len(after)):
            slopes[i] = after[i] - values[i]
            sums[i] += slopes[i] ** 2
    _smooth(squares, strides, 0.25)
    return squares


def describe(values: np.ndarray, weights: np.ndarray, gradient_weight: float = 1) -> np.ndarray:
    """(channels, *shape), scaled by the voxels' `weights`. The number of channels is even."""
    ndim = values.ndim
    padded = np.pad(np.ascontiguousarray(values), MARGIN, "reflect")
    flat = padded.ravel()
    strides = np.array(padded.strides) // padded.itemsize
    offsets = strides if ndim == 3 else np.append(strides, strides[0] + np.array([1, -1]))
    _smooth(flat, strides, 0.125)

    n_first = N_SIMILARITIES[ndim]
    channels = np.zeros((10 if gradient_weight else n_first, flat.size), np.float32)
    inner = (slice(MARGIN, -MARGIN),) * ndim
    found = channels.reshape(-1, *padded.shape)[:, *inner]
    out = np.empty(found.shape, np.float32)
    squares = _self_similarity(flat, offsets, strides, channels[:n_first])
    scale = weights / np.sqrt(squares.reshape(padded.shape)[inner] + FAINT**2)
    np.multiply(found[:n_first], scale, out=out[:n_first])
    if gradient_weight:
        squares = _gradient(flat, strides, channels[n_first:])
        scale = weights / np.sqrt(squares.reshape(padded.shape)[inner] + (2 * FAINT) ** 2)
        np.multiply(found[n_first:], gradient_weight * scale, out=out[n_first:])
    return out
