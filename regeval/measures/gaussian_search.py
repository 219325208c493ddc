"""The tuned path: distances from Gaussian samples to training points in parameter space.

Each task draws its own samples, a cache-sized block at a time. Samples lie side by side in
tiles, and the kernels take four points by four modes at once, so that one load feeds many sums.
"""

import math
from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from regeval.engine.jit import finite_kernel, inlined
from regeval.engine.tasks import compute, task
from regeval.measures import bounded_search
from regeval.measures.neighbours import Estimate, Tally, estimate
from regeval.measures.settings import Settings
from regeval.models.normals import TILE, fill_normal_tiles, key_for
from regeval.models.pca import mode_variances

BLOCK_VALUES = 2**17
TASK_OPERATIONS = 2**27
MOST_TASKS = 256

Four = tuple[np.float32, np.float32, np.float32, np.float32]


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
    point_sums = points.sum(axis=1)
    sample_sums = np.empty(TILE, np.float32)
    sums = np.empty(4 * TILE, np.float32)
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


def _sample_blocks(
    sigmas: np.ndarray, tiles: range, step: int, settings: Settings
) -> Iterator[tuple[np.ndarray, int]]:
    """Up to `step` tiles (tiles, modes, TILE) at a time, and how many of their samples count."""
    key = key_for(settings.seed)
    sigmas = padded_to_fours(sigmas)
    samples = np.empty((step, len(sigmas), TILE), np.float32)
    for first in tiles[::step]:
        block = samples[: min(step, tiles.stop - first)]
        fill_normal_tiles(key, first, sigmas, block)
        yield block, min(len(block) * TILE, settings.n_samples - first * TILE)


def _tally_tiles(
    *, points: np.ndarray, sigmas: np.ndarray, tiles: range, settings: Settings
) -> Tally:
    tally = Tally(settings, len(points))
    step = max(BLOCK_VALUES // (len(points) * TILE), 1)
    blocks = _sample_blocks(sigmas, tiles, step, settings)
    if bounded_search.pays(points, settings):
        rounded = bounded_search.rounded(points)
        for samples, count in blocks:
            least, owners = bounded_search.nearest_points(rounded, samples)
            tally.add_nearest(least[None, :count], owners[:count])
        return tally
    distances = np.empty((step, len(points), TILE), np.float32)
    padded = padded_to_fours(points)
    for samples, count in blocks:
        fill_distances(padded, samples, settings.norm == "l1", distances[: len(samples)])
        tally.add(distances[: len(samples)], count)
    return tally


def gaussian_estimate(
    parameters: np.ndarray, settings: Settings, sigmas: np.ndarray | None = None
) -> Estimate:
    """Measure a Gaussian about the origin against points (N, modes); by default, their own."""
    if sigmas is None:
        sigmas = np.sqrt(mode_variances(parameters))
    scale = sigmas.max(initial=0) or 1.0  # keeps float32 clear of overflow
    n_tiles = math.ceil(settings.n_samples / TILE)
    operations = settings.n_samples * (len(parameters) + 16) * (len(sigmas) + 4)
    if bounded_search.pays(parameters, settings):
        operations //= bounded_search.SPEED_UP
    n_pairs_of_tasks = operations // (2 * TASK_OPERATIONS)
    n_tasks = min(max(2 * n_pairs_of_tasks, 1), MOST_TASKS, n_tiles)
    work = partial(
        _tally_tiles, points=parameters / scale, sigmas=sigmas / scale, settings=settings
    )
    if n_tasks == 1:  # too little work for a task to pay
        return estimate([work(tiles=range(n_tiles))], scale)
    bounds = np.linspace(0, n_tiles, n_tasks + 1).astype(int)
    tasks = [task(work, tiles=range(*span)) for span in pairwise(bounds)]
    return estimate(compute(tasks, "Sampling"), scale)
