"""Interpolating arrays at points given in voxel indices.

As in ITK, an image reaches half a voxel beyond its outer voxel centres, and is zero outside.
"""

import numpy as np

from regeval.engine.jit import inlined, kernel, summing_kernel
from regeval.stack.labels import SparseLabels

RUN = 256  # points that are worked on together


@inlined
def _cell(position: float, size: int) -> tuple[int, int, float]:
    """The neighbours and the weight of the upper one, which is not touched if that is zero."""
    clamped = min(position, size - 1.0) if position > 0 else 0.0
    lower = int(clamped)
    fraction = clamped - lower
    return lower, lower + (fraction > 0), fraction


@inlined
def _inside(points: np.ndarray, index: int, shape: tuple[int, ...]) -> bool:
    inside = True
    for axis in range(points.shape[1]):
        inside &= (points[index, axis] >= -0.5) & (points[index, axis] < shape[axis] - 0.5)
    return inside


@inlined
def _between(flat: np.ndarray, index: int, step: int, fraction: float) -> float:
    lower = flat[np.uint32(index)]
    return lower + (flat[np.uint32(index + step)] - lower) * fraction


@kernel
def _linear_2d(image: np.ndarray, points: np.ndarray, extend: bool, out: np.ndarray) -> None:
    for p in range(len(points)):
        if extend or _inside(points, p, image.shape):
            x0, x1, fx = _cell(points[p, 0], image.shape[0])
            y0, y1, fy = _cell(points[p, 1], image.shape[1])
            for c in range(image.shape[2]):
                low = image[x0, y0, c] * (1 - fy) + image[x0, y1, c] * fy
                high = image[x1, y0, c] * (1 - fy) + image[x1, y1, c] * fy
                out[p, c] = low + (high - low) * fx


@kernel
def _linear_3d(image: np.ndarray, points: np.ndarray, extend: bool, out: np.ndarray) -> None:
    for p in range(len(points)):
        if extend or _inside(points, p, image.shape):
            x0, x1, fx = _cell(points[p, 0], image.shape[0])
            y0, y1, fy = _cell(points[p, 1], image.shape[1])
            z0, z1, fz = _cell(points[p, 2], image.shape[2])
            for c in range(image.shape[3]):
                v00 = image[x0, y0, z0, c] * (1 - fz) + image[x0, y0, z1, c] * fz
                v01 = image[x0, y1, z0, c] * (1 - fz) + image[x0, y1, z1, c] * fz
                v10 = image[x1, y0, z0, c] * (1 - fz) + image[x1, y0, z1, c] * fz
                v11 = image[x1, y1, z0, c] * (1 - fz) + image[x1, y1, z1, c] * fz
                low, high = v00 + (v01 - v00) * fy, v10 + (v11 - v10) * fy
                out[p, c] = low + (high - low) * fx


def _flat_points(points: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(points, np.float32).reshape(-1, points.shape[-1])


def linear(image: np.ndarray, points: np.ndarray, *, extend: bool = False) -> np.ndarray:
    """Interpolate `image` (*grid[, channels]) at `points` (..., ndim).

    With `extend`, the edge values go on outside the image.

    >>> linear(np.array([[0.0, 2.0], [4.0, 6.0]]), np.array([[0.5, 0.5], [9, 9]])).tolist()
    [3.0, 0.0]
    """
    ndim = points.shape[-1]
    dtype = np.float64 if image.dtype == np.float64 else np.float32
    channels = np.ascontiguousarray(image, dtype).reshape(*image.shape[:ndim], -1)
    flat = _flat_points(points)
    out = np.zeros((len(flat), channels.shape[-1]), dtype)
    (_linear_2d if ndim == 2 else _linear_3d)(channels, flat, extend, out)
    return out.reshape(points.shape[:-1] + image.shape[ndim:])


@summing_kernel
def _around(
    padded: np.ndarray, centres: np.ndarray, offsets: np.ndarray, out: np.ndarray
) -> tuple[float, float]:
    """Of a volume with one more voxel along each axis, so that no neighbour needs a test.

    `centres` has a row for each axis. Loops over a run of them, with indices of 32 bits, vectorise.
    """
    flat = padded.ravel()
    strides = np.array([padded[0].size, padded.shape[2], 1], np.uint32)
    sx, sy, sz = strides[0], strides[1], strides[2]
    corners, fractions = np.empty(RUN, np.uint32), np.empty((3, RUN), np.float32)
    is_inside, values = np.empty(RUN, np.bool_), np.empty(RUN, np.float32)
    total = squares = 0.0
    for start in range(0, len(out), RUN):
        rows = out[start : start + RUN]
        for k in range(len(offsets)):
            corners[:] = 0
            is_inside[:] = True
            for axis in range(3):
                line, fraction = centres[axis, start:], fractions[axis]
                offset, stride = offsets[k, axis], strides[axis]
                last = np.float32(padded.shape[axis] - 2)
                for p in range(len(rows)):
                    at = line[p] + offset
                    clamped = min(at, last) if at > 0 else np.float32(0)
                    lower = np.int32(clamped)
                    fraction[p] = clamped - np.float32(lower)
                    corners[p] += np.uint32(np.uint32(lower) * stride)
                    is_inside[p] &= (at >= np.float32(-0.5)) & (at < last + np.float32(0.5))
            for p in range(len(rows)):
                fx, fy, fz = fractions[0, p], fractions[1, p], fractions[2, p]
                near, far = corners[p], np.uint32(corners[p] + sx)
                v00, v01 = _between(flat, near, sz, fz), _between(flat, near + sy, sz, fz)
                v10, v11 = _between(flat, far, sz, fz), _between(flat, far + sy, sz, fz)
                low, high = v00 + (v01 - v00) * fy, v10 + (v11 - v10) * fy
                values[p] = low + (high - low) * fx if is_inside[p] else np.float32(0)
            for p in range(len(rows)):
                total += values[p]
                squares += values[p] * values[p]
            for p in range(len(rows)):
                rows[p, k] = values[p]
    return total, squares


def linear_around(
    image: np.ndarray, centres: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """`linear(image, centres[:, None] + offsets)` in float32, with its sum and sum of squares.

    The image must be finite.
    """
    padded = np.zeros(np.add((1, *image.shape)[-3:], 1), np.float32)
    padded[:-1, :-1, :-1] = image
    by_axis = np.zeros((3, len(centres)), np.float32)
    by_axis[-image.ndim :] = centres.T
    offsets = np.pad(offsets, [(0, 0), (3 - image.ndim, 0)])
    out = np.empty((len(centres), len(offsets)), np.float32)
    total, squares = _around(padded, by_axis, np.ascontiguousarray(offsets, np.float32), out)
    return out, total, squares


@kernel
def _slopes_2d(image: np.ndarray, points: np.ndarray, out: np.ndarray) -> None:
    for p in range(len(points)):
        x0, x1, fx = _cell(points[p, 0], image.shape[0])
        y0, y1, fy = _cell(points[p, 1], image.shape[1])
        d0, d1 = image[x0, y1] - image[x0, y0], image[x1, y1] - image[x1, y0]
        low, high = image[x0, y0] + d0 * fy, image[x1, y0] + d1 * fy
        out[p, 0], out[p, 1], out[p, 2] = low + (high - low) * fx, high - low, d0 + (d1 - d0) * fx


@kernel
def _slopes_3d(image: np.ndarray, points: np.ndarray, out: np.ndarray) -> None:
    for p in range(len(points)):
        x0, x1, fx = _cell(points[p, 0], image.shape[0])
        y0, y1, fy = _cell(points[p, 1], image.shape[1])
        z0, z1, fz = _cell(points[p, 2], image.shape[2])
        d00, d01 = image[x0, y0, z1] - image[x0, y0, z0], image[x0, y1, z1] - image[x0, y1, z0]
        d10, d11 = image[x1, y0, z1] - image[x1, y0, z0], image[x1, y1, z1] - image[x1, y1, z0]
        v00, v01 = image[x0, y0, z0] + d00 * fz, image[x0, y1, z0] + d01 * fz
        v10, v11 = image[x1, y0, z0] + d10 * fz, image[x1, y1, z0] + d11 * fz
        low, high = v00 + (v01 - v00) * fy, v10 + (v11 - v10) * fy
        out[p, 0], out[p, 1] = low + (high - low) * fx, high - low
        out[p, 2] = (v01 - v00) * (1 - fx) + (v11 - v10) * fx
        out[p, 3] = (d00 + (d01 - d00) * fy) * (1 - fx) + (d10 + (d11 - d10) * fy) * fx


def linear_with_slopes(image: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values (P,) and gradients (P, ndim) of the extended interpolant at `points` (P, ndim).

    Along an axis where a point lies exactly on a voxel, the slope is given as zero.
    """
    out = np.empty((len(points), image.ndim + 1), np.float32)
    fill = _slopes_2d if image.ndim == 2 else _slopes_3d
    fill(np.ascontiguousarray(image, np.float32), _flat_points(points), out)
    return out[:, 0], out[:, 1:]


@kernel
def _nearest_indices(points: np.ndarray, shape: np.ndarray) -> np.ndarray:
    indices = np.empty(len(points), np.int64)
    for p in range(len(points)):
        indices[p] = -1
        if _inside(points, p, shape):
            index = 0
            for axis in range(len(shape)):
                index = index * shape[axis] + int(points[p, axis] + 0.5)
            indices[p] = index
    return indices


def nearest(image: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The value of the voxel nearest to each point, in the image's own dtype."""
    ndim = points.shape[-1]
    indices = _nearest_indices(_flat_points(points), np.array(image.shape[:ndim]))
    values = image.reshape(-1, *image.shape[ndim:])[indices]
    values[indices < 0] = 0
    return values.reshape(points.shape[:-1] + image.shape[ndim:])


@kernel
def _label_shares(
    labels: np.ndarray, shape: np.ndarray, points: np.ndarray, out: tuple[np.ndarray, ...]
) -> int:
    """Write rows while they fit in `out`, and return how many there are in all."""
    voxels, ids, weights = out
    ndim, count = len(shape), 0
    corners, shares = np.empty(8, np.int64), np.empty(8)
    for p in range(len(points)):
        if not _inside(points, p, shape):
            continue
        corners[0], shares[0] = 0, 1.0
        for axis in range(ndim):
            lower, upper, fraction = _cell(points[p, axis], shape[axis])
            for c in range(1 << axis):
                base, twin = corners[c] * shape[axis], c + (1 << axis)
                corners[c], corners[twin] = base + lower, base + upper
                shares[c], shares[twin] = shares[c] * (1 - fraction), shares[c] * fraction
        for c in range(1 << ndim):
            label = labels[corners[c]]
            if label == 0 or shares[c] == 0:
                continue
            total = shares[c]
            for later in range(c + 1, 1 << ndim):
                if labels[corners[later]] == label:
                    total += shares[later]
                    shares[later] = 0
            if count < len(ids):
                voxels[count], ids[count], weights[count] = p, label, total
            count += 1
    return count


def linear_labels(labels: np.ndarray, points: np.ndarray) -> SparseLabels:
    """Interpolate each label's indicator linearly, without making a volume for each."""
    flat = _flat_points(points)
    shape = np.array(labels.shape)
    flat_labels = np.ascontiguousarray(labels, np.int32).ravel()
    room = len(flat)
    while True:
        out = (np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room, np.float32))
        count = _label_shares(flat_labels, shape, flat, out)
        if count <= room:
            return SparseLabels(*(column[:count].copy() for column in out))
        room = count
