"""The settings of a nearest-neighbour measure, and its running totals over blocks of samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from regeval.core import N_SAMPLES
from regeval.errors import InputError, check_choice, check_count, check_positive
from regeval.kernels.nearest import least_distances

Direction = Literal["specificity", "generalisation"]

NORMS = {"l1": "cityblock", "l2": "euclidean"}  # with SciPy's names for them


@dataclass(frozen=True)
class Settings:
    """Specificity looks from the samples to the images, and generalisation the other way."""

    measure: Direction = "specificity"
    n_samples: int = N_SAMPLES
    norm: str = "l1"
    power: float = 1.0
    k: int = 1
    n_modes: int | None = None
    normalise: bool = True
    seed: int = 0

    def checked(self, n_subjects: int) -> "Settings":
        """As a user gave them, with each value in its own type."""
        check_choice("norm", self.norm, NORMS)
        settings = replace(
            self,
            n_samples=check_count("n_samples", self.n_samples, 2),
            power=check_positive("power", self.power),
            k=check_count("k", self.k, 1),
            n_modes=None if self.n_modes is None else check_count("n_modes", self.n_modes, 1),
            normalise=bool(self.normalise),
            seed=check_count("seed", self.seed, 0),
        )
        most = n_subjects if self.measure == "specificity" else settings.n_samples
        if settings.k > most:
            raise InputError(f"k is {self.k}, but there are only {most} neighbours to choose from")
        return settings

    def attrs(self) -> dict[str, str | float]:
        """As a result records them."""
        return {
            "norm": self.norm,
            "normalise": int(self.normalise),
            "n_samples": self.n_samples,
            "power": self.power,
            "k": self.k,
            "seed": self.seed,
        }


@dataclass(frozen=True, eq=False)
class Estimate:
    value: float
    stderr: float
    per_subject: np.ndarray  # Voronoi counts for specificity, distances for generalisation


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
        least, owners = least_distances(tiles, self.settings.k)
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
