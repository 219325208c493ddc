"""The reference that a group would have for any new position of one of its images."""

import numpy as np

from regeval.registration.mdl.codes import LEVELS


def _median_and_brackets(
    rows: np.ndarray, count: np.ndarray
) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
    """The median of each voxel's `count` visible values, and the bounds on the two middle values
    once one more has joined them."""
    # With a floor below and the hidden values above, row k is the k-th smallest value.
    hidden_last = np.where(rows < 0, LEVELS, rows)
    bounded = np.pad(hidden_last, [(1, 1), (0, 0)], constant_values=(0, LEVELS))
    ordered = np.sort(bounded, axis=0)

    def at_rank(rank: np.ndarray) -> np.ndarray:
        return np.take_along_axis(ordered, rank[None], axis=0)[0]

    half_down = count // 2
    half_up = (count + 1) // 2
    brackets = [(at_rank(rank), at_rank(rank + 1)) for rank in (half_down, half_up)]
    lower_middle = at_rank(half_up)
    upper_middle = at_rank(np.where(count > 0, half_down + 1, 0))
    return (lower_middle + upper_middle + 1) // 2, brackets


class Consensus:
    """The mean or median of `aligned` (N, voxels), in which -1 is hidden, with one row left open.

    An integer `average` makes that row the reference.
    """

    def __init__(self, aligned: np.ndarray, open_row: int, average: str | int) -> None:
        self.average = average
        self.is_the_reference = average == open_row
        others = np.delete(aligned, open_row, axis=0)
        self.count = (others >= 0).sum(axis=0)
        if average == "mean":
            self.total = np.maximum(others, 0).sum(axis=0)
            alone = (2 * self.total + self.count) // (2 * np.maximum(self.count, 1))
        elif average == "median":
            alone, self.brackets = _median_and_brackets(others, self.count)
        else:
            alone = np.maximum(aligned[int(average)], 0)
        self.alone = alone.astype(np.int16)

    def joined_by(self, row: np.ndarray) -> np.ndarray:
        if self.average == "mean":
            joined = (2 * (self.total + row) + self.count + 1) // (2 * (self.count + 1))
        elif self.average == "median":
            lower_middle, upper_middle = (np.clip(row, *bracket) for bracket in self.brackets)
            joined = (lower_middle + upper_middle + 1) // 2
        else:
            joined = row if self.is_the_reference else self.alone
        return np.where(row < 0, self.alone, joined).astype(np.int16)
