"""Code lengths in nats, after section 3.1 of the MDL paper, and quantising images for them.

Two slips in the paper are put right: a bit is ln 2 nats, not 1/e; and under a flat code over N
values, each occupied bin's position costs ln N.
"""

import numpy as np

from regeval.errors import InputError

LEVELS = 256
BIT = np.log(2)
SPREAD_STEP = 2**0.25


def integer_length(n: np.ndarray | int, signed: bool = False) -> np.ndarray:
    """The binary digits of each integer, and a bit for the sign if it has one.

    >>> (integer_length(np.array([1, 2, 255, 256])) / BIT).round().tolist()
    [1.0, 2.0, 8.0, 9.0]
    """
    _, n_digits = np.frexp(np.maximum(np.abs(n), 1))
    return (n_digits + int(signed)) * BIT


def histogram_length(counts: np.ndarray) -> np.ndarray:
    """The cost of sending each histogram (..., bins): its occupied bins, and their counts."""
    position_length = np.log(counts.shape[-1])
    bin_lengths = position_length + integer_length(counts)
    return ((counts > 0) * bin_lengths).sum(axis=-1)


def _n_log_n(counts: np.ndarray) -> np.ndarray:
    return counts * np.log(np.maximum(counts, 1))


def data_length(counts: np.ndarray) -> np.ndarray:
    """The cost of the values themselves, under their own histogram (..., bins).

    >>> round(float(data_length(np.array([2, 2])) / BIT), 9)
    4.0
    """
    return _n_log_n(counts.sum(axis=-1)) - _n_log_n(counts).sum(axis=-1)


def coded_length(counts: np.ndarray) -> np.ndarray:
    return histogram_length(counts) + data_length(counts)


def fitted_length(values: np.ndarray) -> float:
    """The cost of whole numbers under a Gaussian that is fitted to them.

    Their common divisor is sent first, and then their spread, as a power of SPREAD_STEP.

    >>> bool(fitted_length(np.arange(-8, 9)) < fitted_length(np.arange(-80, 90, 10) + 1))
    True
    """
    divisor = int(np.gcd.reduce(values, axis=None))
    if not divisor:
        return BIT
    quotients = values.ravel() // divisor
    power = round(np.log(np.sqrt(np.mean(quotients**2.0))) / np.log(SPREAD_STEP))
    spread = SPREAD_STEP**power
    reach = int(8 * spread) + 8
    normaliser = np.exp(-0.5 * (np.arange(-reach, reach + 1) / spread) ** 2).sum()
    header = BIT + integer_length(divisor) + integer_length(power, signed=True)
    return float(
        header + (quotients**2.0).sum() / (2 * spread**2) + quotients.size * np.log(normaliser)
    )


def quantised(images: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Levels from 0 to 255, with the offset and step that give intensities back.

    Whole numbers that fit are kept as they are. Anything else is mapped linearly from the whole
    group's range, and rounded. NaN becomes level 0.

    >>> quantised(np.array([-1.0, 0.0, 4.1]))[0].tolist()
    [0, 50, 255]
    """
    values = images.astype(float)
    finite = np.isfinite(values)
    if not finite.any():
        raise InputError("every voxel of the images is NaN")
    low = values[finite].min()
    high = values[finite].max()
    values[~finite] = low
    if high - low < LEVELS and (values == np.rint(values)).all():
        already_levels = low >= 0 and high < LEVELS
        offset = 0.0 if already_levels else low
        step = 1.0
    else:
        offset = low
        step = (high - low) / (LEVELS - 1) or 1.0
    levels = np.rint((values - offset) / step).astype(np.int16)
    return levels, float(offset), float(step)
