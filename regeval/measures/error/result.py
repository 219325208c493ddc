"""An estimate of one field's error: its maps, their summary over a mask, and a verdict."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from regeval.core.grid import Grid
from regeval.warps.resample import linear

LEAST_SAMPLES = 200  # a mask with fewer on the lattice is summed over its every voxel
SHARE_TO_PASS = 0.5  # of the mask that must have been judged
SHARE_TO_FAIL = 0.2
SLACK = 0.12  # the relative error of a case's mean that its bounds allow for


class ErrorSummary(NamedTuple):
    """The mean error in mm over the judged part of a mask, bounds for it, and that part's share."""

    error: float
    error_low: float
    error_high: float
    judged_share: float

    def as_reported(self) -> "ErrorSummary":
        """The search's reach fails a case without a match, but is no proven bound on its error."""
        if np.isnan(self.error):
            return self._replace(error_low=np.nan, error_high=np.nan)
        return self


def judge(summary: ErrorSummary, tolerance: float) -> str:
    """Whether a case's mean error is within `tolerance` mm: "pass", "fail" or "undecided".

    >>> [judge(ErrorSummary(2.0, 1.5, 2.8, 0.9), tolerance) for tolerance in (1, 2, 3)]
    ['fail', 'undecided', 'pass']
    """
    is_beyond_reach = np.isinf(summary.error_high)
    is_telling = is_beyond_reach or summary.judged_share >= SHARE_TO_FAIL
    # A small part decides only if the mean would be too large even with no error elsewhere.
    least = summary.error_low if is_telling else summary.error_low * summary.judged_share
    if least > tolerance:
        return "fail"
    if summary.error_high <= tolerance and summary.judged_share >= SHARE_TO_PASS:
        return "pass"
    return "undecided"


class Samples(NamedTuple):
    """At every `strides`-th voxel. `uncertainty` is that of the match itself, in mm."""

    strides: np.ndarray
    error: np.ndarray
    error_high: np.ndarray
    uncertainty: np.ndarray
    is_judged: np.ndarray


@dataclass(frozen=True, eq=False)
class ErrorMap:
    """Lengths are in millimetres. `resolution` is the least error that can be told from zero.

    Without `samples` there is no estimate, and `reason` says why. If that is because nothing
    matched, `exceeds` is how far the search reached.
    """

    foreground: np.ndarray
    resolution: float
    samples: Samples | None = None
    reason: str = ""
    exceeds: float = np.nan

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
        if layers.shape[:-1] != shape:
            places = Grid.unplaced(shape).indices() / self.samples.strides.astype(np.float32)
            layers = linear(layers, places, extend=True)
        return np.where(layers[..., 1] > 0.5, layers[..., 0], np.float32(np.nan))

    def reason_for(self, summary: ErrorSummary) -> str:
        """Why a summary has no estimate, if so."""
        if self.reason or summary.judged_share:
            return self.reason
        return "nothing in the mask could be judged"

    def summary(self, inside: np.ndarray | None = None) -> ErrorSummary:
        """Over a mask on the fixed grid, or else over the fixed image's foreground.

        An error beyond the search's reach has no mean, that reach below it, and infinity above.
        """
        if self.samples is None:
            above = np.nan if np.isnan(self.exceeds) else np.inf
            return ErrorSummary(np.nan, self.exceeds, above, 0.0)
        inside = self.foreground if inside is None else np.asarray(inside, bool)
        strides = self.samples.strides
        chosen = np.nonzero(inside[tuple(slice(None, None, stride) for stride in strides)])
        if len(chosen[0]) < LEAST_SAMPLES:
            nearest = np.rint(np.argwhere(inside) / strides).astype(int)
            chosen = tuple(np.minimum(nearest, np.array(self.samples.error.shape) - 1).T)
        is_judged = self.samples.is_judged[chosen]
        if not is_judged.any():
            return ErrorSummary(np.nan, np.nan, np.nan, 0.0)
        error = self.samples.error[chosen][is_judged].astype(float)
        uncertainty = self.samples.uncertainty[chosen][is_judged]
        # The match's uncertainty is independent of the field's error, so they add as squares.
        low = (1 - SLACK) * np.sqrt(np.maximum(error**2 - uncertainty**2, 0)).mean()
        high = (1 + SLACK) * np.hypot(error, uncertainty).mean() + self.resolution
        return ErrorSummary(*map(float, (error.mean(), low, high, is_judged.mean())))
