"""The estimated error of one field as maps, and their summary over any region."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from regeval.engine.memory import indices_in, slabs_of
from regeval.scores.outcome import FOLDED, NOTHING_JUDGED, ErrorSummary, WorstPlace
from regeval.warps.resample import linear

LEAST_SAMPLES = 200  # a region with fewer on the lattice is summed over its every voxel
AS_WELL = 0.03  # of the best match's agreement: a field that falls short by less matches as well
HEAVY_FOLDING = 0.05  # of the region


class ErrorSamples(NamedTuple):
    """Arrays over points of the fixed image, with lengths in mm.

    `least` is the error that a point surely has. Along the last axis, `lows` and `highs` have each
    witness's terms of the bounds on a mean. `agreement` is the local correlation of the best match,
    and `shortfall` is how much lower the field's is.
    """

    matches: np.ndarray
    error: np.ndarray
    error_high: np.ndarray
    least: np.ndarray
    lows: np.ndarray
    highs: np.ndarray
    agreement: np.ndarray
    shortfall: np.ndarray
    is_folded: np.ndarray
    is_judged: np.ndarray

    def at(self, indices: np.ndarray) -> "ErrorSamples":
        """In one row, at `indices` (P, ndim)."""
        places = np.ravel_multi_index(tuple(indices.T), self.error.shape)
        rows = (
            values.reshape(self.error.size, *values.shape[self.error.ndim :]) for values in self
        )
        return ErrorSamples(*(row.take(places, axis=0) for row in rows))


def _worst_place(samples: ErrorSamples, voxels: np.ndarray) -> WorstPlace:
    """A place that is surely off goes before one that only seems a little worse."""
    worst = np.argmax(samples.error + samples.least)
    voxel = tuple(voxels[worst].tolist())
    return WorstPlace(float(samples.error[worst]), float(samples.least.max()), voxel)


# It is given a region with its samples and their voxels, and returns the samples and any doubt.
LocalSearch = Callable[[np.ndarray, ErrorSamples, np.ndarray], tuple[ErrorSamples, str]]


@dataclass(frozen=True, eq=False)
class ErrorMap:
    """The `samples` lie at every `strides`-th voxel. Without them, `reason` says why.

    `resolution` is the least error that can be told from zero, in mm. The maps heed the
    `local_search` in the `mask`. `model` and `doubt` are as in `ErrorSummary`.
    """

    foreground: np.ndarray
    reason: str = ""
    resolution: float = np.nan
    samples: ErrorSamples | None = None
    strides: np.ndarray | int = 1
    model: str = ""
    doubt: str = ""
    mask: np.ndarray | None = None
    local_search: LocalSearch | None = None

    @cached_property
    def error(self) -> np.ndarray:
        """On the fixed grid; NaN where the images cannot tell."""
        return self._on_the_grid("error")

    @cached_property
    def error_high(self) -> np.ndarray:
        """A bound that is meant to hold at nine points in ten."""
        return self._on_the_grid("error_high")

    def _on_the_grid(self, name: str) -> np.ndarray:
        shape = self.foreground.shape
        if self.samples is None:
            return np.full(shape, np.nan, np.float32)
        layers = np.stack([getattr(self.samples, name), self.samples.is_judged], -1, dtype="f4")
        if self.mask is not None and self.mask.any():
            indices, samples, _ = self._within(self.mask)
            layers[tuple(indices.T)] = np.transpose([getattr(samples, name), samples.is_judged])
        whole = np.empty(shape, np.float32)
        for slab in slabs_of(shape):
            part = layers[slab]
            if layers.shape[:-1] != shape:
                points = indices_in(slab, shape) / np.float32(self.strides)
                part = linear(layers, points, extend=True)
            whole[slab] = np.where(part[..., 1] > 0.5, part[..., 0], np.float32(np.nan))
        return whole

    def _within(self, inside: np.ndarray) -> tuple[np.ndarray, ErrorSamples, str]:
        """The indices of a region's samples, those after the local search, and its doubt."""
        assert self.samples is not None and self.local_search
        lattice = tuple(slice(None, None, one) for one in np.array(self.strides))
        indices = np.argwhere(inside[lattice])
        if len(indices) < LEAST_SAMPLES:
            nearest = np.rint(np.argwhere(inside) / self.strides).astype(int)
            indices = np.minimum(nearest, np.array(self.samples.error.shape) - 1)
        samples = self.samples.at(indices)
        return indices, *self.local_search(inside, samples, indices * self.strides)

    def summary(self, inside: np.ndarray | None = None) -> ErrorSummary:
        """Over a region of the fixed grid, or else over the fixed image's foreground."""
        inside = self.foreground if inside is None else np.asarray(inside, bool)
        if self.samples is None or not inside.any():
            return ErrorSummary(reason=self.reason or NOTHING_JUDGED)
        indices, samples, local_doubt = self._within(inside)
        is_judged = samples.is_judged
        if not is_judged.any():
            return ErrorSummary(reason=NOTHING_JUDGED)
        folds = FOLDED if samples.is_folded.mean() > HEAVY_FOLDING else ""
        samples = samples.at(np.argwhere(is_judged))
        matches_as_well = bool(samples.shortfall.mean() < AS_WELL * samples.agreement.mean())
        error_low = float(samples.lows.mean(axis=0, dtype=float).min())
        return ErrorSummary(
            error=float(samples.error.mean(dtype=float)),
            error_low=0.0 if matches_as_well else error_low,
            error_high=float(samples.highs.mean(axis=0, dtype=float).max()),
            judged_share=float(is_judged.mean()),
            worst=_worst_place(samples, indices[is_judged] * self.strides),
            model=self.model,
            doubt=self.doubt or local_doubt or folds,
            matches_as_well=matches_as_well,
        )
