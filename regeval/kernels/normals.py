"""Standard normal numbers that depend only on the seed, the sample and the mode.

Philox4x32-10 (Salmon et al., 2011) turns a counter into four random words, so any task can draw
any block. Box and Muller's transform makes them normal. Its logarithm and sine are written out
as series because calls into libm would stop the loop from vectorising.
"""

import math

import numpy as np

from regeval.engine.jit import finite_kernel, inlined

TILE = 128  # samples side by side in memory: the axis that the kernels vectorise over

f32 = np.float32
u32 = np.uint32
u64 = np.uint64


def key_for(seed: int) -> np.ndarray:
    return np.random.SeedSequence(seed).generate_state(2, np.uint32)


@inlined
def philox(a: u32, b: u32, c: u32, d: u32, key0: u32, key1: u32) -> tuple[u32, u32, u32, u32]:
    for _ in range(10):
        first, second = u64(0xD2511F53) * u64(a), u64(0xCD9E8D57) * u64(c)
        a, b = u32(u32(second >> u64(32)) ^ b ^ key0), u32(second)
        c, d = u32(u32(first >> u64(32)) ^ d ^ key1), u32(first)
        key0, key1 = u32(key0 + u32(0x9E3779B9)), u32(key1 + u32(0xBB67AE85))
    return a, b, c, d


@finite_kernel
def _random_words(key0: u32, key1: u32, tile: int, group: int, words: np.ndarray) -> None:
    for lane in range(TILE):
        a, b, c, d = philox(u32(lane), u32(group), u32(tile), u32(tile >> 32), key0, key1)
        words[0, lane], words[1, lane], words[2, lane], words[3, lane] = a, b, c, d


@inlined
def _log(x: f32) -> f32:
    """ln x = e ln 2 + 2 artanh((m - 1) / (m + 1)), for x = m 2^e with m near 1."""
    bits = f32(x).view(np.int32)
    exponent = np.int32((bits - 0x3F3504F3) >> 23)
    mantissa = np.int32(bits - (exponent << 23)).view(f32)
    t = (mantissa - f32(1)) / (mantissa + f32(1))
    t2 = t * t
    series = f32(2) + t2 * (f32(2 / 3) + t2 * (f32(2 / 5) + t2 * (f32(2 / 7) + t2 * f32(2 / 9))))
    return f32(exponent) * f32(0.6931471805599453) + t * series


@inlined
def _sine(x: f32) -> f32:
    """Taylor's series, exact to float32 for |x| <= pi / 2."""
    x2 = x * x
    tail = f32(-1 / 5040) + x2 * (f32(1 / 362880) + x2 * f32(-1 / 39916800))
    return x * (f32(1) + x2 * (f32(-1 / 6) + x2 * (f32(1 / 120) + x2 * tail)))


@finite_kernel
def box_muller(
    radial: np.ndarray,
    angular: np.ndarray,
    scales: tuple[f32, f32],
    first: np.ndarray,
    second: np.ndarray,
) -> None:
    """Two rows of normal numbers from two rows of int32 words; the tails reach 6.6 sigma."""
    for lane in range(len(radial)):
        uniform = (f32(np.int32(radial[lane] & 0x7FFFFFFF)) + f32(0.5)) * f32(2.0**-31)
        radius = np.sqrt(f32(-2) * _log(uniform))
        angle = f32(angular[lane]) * f32(np.pi * 2.0**-32)
        # The angle covers half the circle; the radial word's spare bit picks the half.
        signed = -radius if radial[lane] < 0 else radius
        first[lane] = scales[0] * radius * _sine(angle)
        second[lane] = scales[1] * signed * _sine(f32(np.pi / 2) - abs(angle))


@finite_kernel
def fill_normal_tiles(
    key: np.ndarray, first_tile: int, sigmas: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out` (tiles, modes, TILE), with `modes` a multiple of 4, with N(0, sigma^2)."""
    words = np.empty((4, TILE), np.int32)
    for tile in range(out.shape[0]):
        for mode in range(0, out.shape[1], 4):
            _random_words(key[0], key[1], first_tile + tile, mode // 4, words)
            for word in (0, 2):
                m = mode + word
                scales = (sigmas[m], sigmas[m + 1])
                box_muller(words[word], words[word + 1], scales, out[tile, m], out[tile, m + 1])


def standard_normals(seed: int, start: int, stop: int, n_modes: int) -> np.ndarray:
    """Samples `start` to `stop` of the seed's stream, shape (stop - start, n_modes)."""
    first_tile = start // TILE
    n_tiles = math.ceil(stop / TILE) - first_tile
    padded_modes = 4 * math.ceil(n_modes / 4)
    tiles = np.empty((n_tiles, padded_modes, TILE), f32)
    fill_normal_tiles(key_for(seed), first_tile, np.ones(padded_modes, f32), tiles)
    rows = tiles.transpose(0, 2, 1).reshape(n_tiles * TILE, padded_modes)
    skipped = first_tile * TILE
    return rows[start - skipped : stop - skipped, :n_modes]
