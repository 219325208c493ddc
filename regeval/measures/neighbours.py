"""Nearest neighbours between training points and samples, tallied a block at a time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from regeval.engine.jit import finite_kernel
from regeval.measures.settings import Settings


@dataclass(frozen=True, eq=False)
class Estimate:
    value: float
    stderr: float
    per_subject: np.ndarray  # Voronoi counts for specificity, distances for generalisation


@finite_kernel
def _nearest_points(tiles: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """For distances (tiles, N, lanes): each sample's k least, and its nearest point."""
    n_tiles, n_points, lanes = tiles.shape
    least = np.full((k, n_tiles, lanes), np.finfo(tiles.dtype).max, tiles.dtype)
    owners = np.zeros((n_tiles, lanes), np.int32)
    displaced = np.empty(lanes, tiles.dtype)
    for tile in range(n_tiles):
        first, owner = least[0, tile], owners[tile]
        for point in range(n_points):
            row, index = tiles[tile, point], np.int32(point)
            for lane in range(lanes):
                new, old, previous = row[lane], first[lane], owner[lane]
                owner[lane] = index if new < old else previous
                first[lane], displaced[lane] = min(new, old), max(new, old)
            for rank in range(1, k):
                kept = least[rank, tile]
                for lane in range(lanes):
                    new, old = displaced[lane], kept[lane]
                    kept[lane], displaced[lane] = min(new, old), max(new, old)
    return least.reshape(k, -1), owners.ravel()


class Tally:
    """Running totals over blocks of samples. Its size does not grow with their number."""

    def __init__(self, settings: Settings, n_points: int) -> None:
        self.settings = settings
        self.total = 0.0
        self.total_of_squares = 0.0
        self.counts = np.zeros(n_points, np.int64)
        self.least = np.empty((n_points, 0))

    def add(self, tiles: np.ndarray, n_samples: int) -> None:
        """Take in distances (tiles, N, lanes), of which the first `n_samples` samples count."""
        if self.settings.measure == "generalisation":
            by_point = tiles.transpose(1, 0, 2).reshape(len(self.counts), -1)
            self._keep_least(by_point[:, :n_samples])
            return
        least, owners = _nearest_points(tiles, self.settings.k)
        self.add_nearest(least[:, :n_samples], owners[:n_samples])

    def add_nearest(self, least: np.ndarray, owners: np.ndarray) -> None:
        """Take in each sample's least distances (k, samples), and its nearest point."""
        values = (least.astype(float) ** self.settings.power).mean(axis=0)
        self.total += values.sum()
        self.total_of_squares += values @ values
        self.counts += np.bincount(owners, minlength=len(self.counts))

    def add_matrix(self, distances: np.ndarray) -> None:
        """Take in distances (N, samples)."""
        self.add(np.ascontiguousarray(distances)[None], distances.shape[1])

    def _keep_least(self, distances: np.ndarray) -> None:
        k = self.settings.k
        if k == 1:
            distances = distances.min(axis=1, keepdims=True)
        merged = np.concatenate([self.least, distances], axis=1)
        self.least = np.partition(merged, k - 1, axis=1)[:, :k] if merged.shape[1] > k else merged


def estimate(tallies: Sequence[Tally], scale: float = 1.0) -> Estimate:
    """Join the tallies of all samples, whose distances were in units of `scale`."""
    settings = tallies[0].settings
    unit = scale**settings.power
    if settings.measure == "generalisation":
        least = np.sort(np.concatenate([tally.least for tally in tallies], axis=1))[:, : settings.k]
        values = unit * (least**settings.power).mean(axis=1)
        return Estimate(values.mean(), values.std() / np.sqrt(len(values) - 1), values)
    mean = sum(tally.total for tally in tallies) / settings.n_samples
    variance = sum(tally.total_of_squares for tally in tallies) / settings.n_samples - mean**2
    stderr = np.sqrt(max(variance, 0) / (settings.n_samples - 1))
    return Estimate(unit * mean, unit * stderr, np.sum([t.counts for t in tallies], axis=0))
