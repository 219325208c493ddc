"""A paper's claim, beside what a run measured, and the tests that decide it."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import stats

CONFIDENCE = 0.95
ENOUGH = 0.75  # of the paper's subjects or instances
UNDECIDED = "undecided"  # there are too few data to say
PROPERTY = "property"  # the method enforces it, so it is no evidence for the paper
# What is said of one claim with each verdict, and of several.
WORDS = {
    "yes": ("holds", "hold"),
    "no": ("fails", "fail"),
    UNDECIDED: ("is undecided", "are undecided"),
    PROPERTY: ("is true by construction", "are true by construction"),
    "not tested": ("was not tested", "were not tested"),
}

Outcome = bool | np.bool_ | str | None  # None where the run's data or settings cannot test it


@dataclass(frozen=True)
class Claim:
    claim: str
    paper: str
    ours: str
    holds: Outcome

    @property
    def verdict(self) -> str:
        if self.holds is None:
            return "not tested"
        if isinstance(self.holds, str):
            return self.holds
        return "yes" if self.holds else "no"


def tally(verdicts: Iterable[str]) -> str:
    """
    >>> tally(["yes", "undecided", "yes", "no"])
    'Of 4 claims, 2 hold, 1 fails and 1 is undecided.'
    """
    counts = Counter(verdicts)
    parts = []
    for verdict, (singular, plural) in WORDS.items():
        if count := counts[verdict]:
            parts.append(f"{count} {singular if count == 1 else plural}")
    listed = " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))
    return f"Of {counts.total()} claims, {listed}."


def above_zero(estimate: float, error: float, n_items: int, n_tests: int = 1) -> Outcome:
    """By Student's t, for an error from `n_items`; as the best of `n_tests`, by Bonferroni."""
    margin = stats.t.ppf(1 - (1 - CONFIDENCE) / (2 * n_tests), n_items - 1) * error
    return bool(estimate > 0) if abs(estimate) > margin else UNDECIDED


def mean_above_zero(values: np.ndarray, n_tests: int = 1) -> Outcome:
    return above_zero(values.mean(), stats.sem(values), len(values), n_tests)


def all_of(outcomes: Iterable[Outcome]) -> Outcome:
    found = list(outcomes)
    if not found:
        return None
    if not all(found):
        return False
    return UNDECIDED if any(isinstance(verdict, str) for verdict in found) else True


def is_enough(count: int, papers_count: int) -> bool:
    return count >= ENOUGH * papers_count


def if_enough(holds: bool | np.bool_, has_enough_data: bool) -> Outcome:
    """For a figure that has no error to test it by."""
    return holds if has_enough_data else UNDECIDED


def as_a_property(is_kept: bool | np.bool_) -> Outcome:
    return PROPERTY if is_kept else False


def steps_claim(claim: str, curves: xr.DataArray, dim: str, *, rising: bool) -> Claim:
    """That every curve moves one way at every step along `dim`, by a t-test over its instances."""
    steps = (curves if rising else -curves).diff(dim).transpose(..., "instance")
    outcomes = list(map(mean_above_zero, steps.values.reshape(-1, steps.sizes["instance"])))
    ours = f"significant at {outcomes.count(True)} of {len(outcomes)} steps"
    if n_against := outcomes.count(False):
        ours += f", and significantly reversed at {n_against}"
    return Claim(claim, "every step", ours, all_of(outcomes))
