"""The resampling that the MDL code's sender and receiver agree on, in integers so that both
round alike.

Linear interpolation blurs least at whole-voxel shifts, so the description length would draw a
translation towards them, by up to half a voxel. Translations therefore use Catmull-Rom cubics.
"""

from typing import NamedTuple

import numpy as np

from regeval.engine.jit import inlined, kernel
from regeval.registration.mdl.codes import LEVELS

WEIGHT_BITS = 8  # along each axis


class Stencil(NamedTuple):
    """For each voxel: where its window starts in the flat source, and the window's weights."""

    starts: np.ndarray
    weights: np.ndarray


@inlined
def _cubic_weights(t: float, lower: int, first: int, last: int, along: np.ndarray) -> None:
    """Fill `along` for the four voxels from `first`, at `t` past `lower`. They sum to one."""
    one = 1 << WEIGHT_BITS
    along[:] = 0
    rest = one
    for offset, share in (
        (-1, -t * (1 - t) ** 2),
        (1, t * (1 + t * (4 - 3 * t))),
        (2, t * t * (t - 1)),
    ):
        weight = int(np.floor(share * one / 2 + 0.5))
        voxel = min(max(lower + offset, 0), last)
        along[voxel - first] += weight
        rest -= weight
    along[lower - first] += rest


@kernel
def _stencil(points: np.ndarray, shape: np.ndarray, taps: int) -> tuple[np.ndarray, np.ndarray]:
    one = 1 << WEIGHT_BITS
    starts = np.zeros(len(points), np.int32)
    weights = np.empty((len(points), taps ** len(shape)), np.int32)
    along = np.empty(taps, np.int32)
    for p in range(len(points)):
        weights[p, 0] = 1
        filled = 1
        for axis in range(len(shape)):
            last = shape[axis] - 1
            position = min(max(points[p, axis], 0.0), last)
            lower = min(int(position), last - 1)
            t = position - lower
            if taps == 2:
                first = lower
                along[1] = int(t * one + 0.5)
                along[0] = one - along[1]
            else:
                first = min(max(lower - 1, 0), last - 3)
                _cubic_weights(t, lower, first, last, along)
            starts[p] = starts[p] * shape[axis] + first
            for tap in range(taps - 1, -1, -1):
                for done in range(filled):
                    weights[p, tap * filled + done] = weights[p, done] * along[tap]
            filled *= taps
    return starts, weights


@inlined
def _value(
    source: np.ndarray, start: int, weights: np.ndarray, p: int, window: np.ndarray, bits: int
) -> int:
    total = 1 << (bits - 1)
    for tap in range(len(window)):
        total += weights[p, tap] * source[np.uint32(start + window[tap])]
    return min(max(total >> bits, 0), LEVELS - 1)


@kernel
def _resample(
    source: np.ndarray, starts: np.ndarray, weights: np.ndarray, window: np.ndarray, bits: int
) -> np.ndarray:
    out = np.empty(len(starts), np.int16)
    for p in range(len(starts)):
        out[p] = _value(source, starts[p], weights, p, window, bits)
    return out


@kernel
def recount(
    reference: np.ndarray,
    changed: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
    window: np.ndarray,
    bits: int,
    image: np.ndarray,
    visible: np.ndarray,
    old: np.ndarray,
    new: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Update one image's discrepancy and histogram, in the windows where the reference changed."""
    for p in range(len(starts)):
        new[p] = old[p]
    for p in range(len(starts)):
        if changed[np.uint32(starts[p])] and visible[p]:
            new[p] = image[p] - _value(reference, starts[p], weights, p, window, bits)
            counts[old[p] + LEVELS] -= 1
            counts[new[p] + LEVELS] += 1


def flat_strides(shape: tuple[int, ...]) -> np.ndarray:
    """How far a step along each axis moves in a flat image.

    >>> flat_strides((5, 4, 3)).tolist()
    [12, 3, 1]
    """
    return np.cumprod([1, *shape[:0:-1]])[::-1]


class Resampler:
    """Interpolation of flat, quantised images of one shape."""

    def __init__(self, shape: tuple[int, ...], cubic: bool) -> None:
        self.shape = np.array(shape)
        self.bits = WEIGHT_BITS * len(shape)
        self.taps = 4 if cubic and min(shape) >= 4 else 2
        places = np.argwhere(np.ones([self.taps] * len(shape)))[:, ::-1]
        self.window = places @ flat_strides(shape)
        from_middle = np.abs(places - (self.taps - 1) / 2)
        self.inner_window = self.window[(from_middle < 1).all(axis=1)]

    def stencil(self, points: np.ndarray) -> Stencil:
        flat = points.reshape(-1, len(self.shape))
        return Stencil(*_stencil(flat, self.shape, self.taps))

    def resample(self, source: np.ndarray, stencil: Stencil) -> np.ndarray:
        return _resample(source.ravel(), *stencil, self.window, self.bits)

    def windows_touching(self, flags: np.ndarray) -> np.ndarray:
        """Whether the window that starts at each voxel holds a flagged one."""
        touched = np.zeros(len(flags), bool)
        for offset in self.window:
            touched[: len(flags) - offset] |= flags[offset:]
        return touched
