"""The reference that a group would have for any new position of one of its images."""

import numpy as np

from regeval.registration.mdl.codes import LEVELS


class Consensus:
    """The mean or median of `aligned` (N, voxels), in which -1 is hidden, with one row left open.

    An integer `average` makes that row the reference.
    """

    def __init__(self, aligned: np.ndarray, open_row: int, average: str | int) -> None:
        self.average, self.is_the_reference = average, average == open_row
        others = np.delete(aligned, open_row, axis=0)
        self.count = (others >= 0).sum(axis=0)
        if average == "mean":
            self.total = np.maximum(others, 0).sum(axis=0)
            self.alone = (2 * self.total + self.count) // (2 * np.maximum(self.count, 1))
        elif average == "median":
            # With a floor below and the hidden values above, row k is the k-th smallest value.
            bounded = np.pad(
                np.where(others < 0, LEVELS, others), [(1, 1), (0, 0)], constant_values=(0, LEVELS)
            )
            ordered = np.sort(bounded, axis=0)

            def row(rank: np.ndarray) -> np.ndarray:
                return np.take_along_axis(ordered, rank[None], axis=0)[0]

            middles = (self.count // 2, (self.count + 1) // 2)
            self.brackets = [(row(rank), row(rank + 1)) for rank in middles]
            self.alone = (row(middles[1]) + row(middles[0] + (self.count > 0)) + 1) // 2
        else:
            self.alone = np.maximum(aligned[int(average)], 0)
        self.alone = self.alone.astype(np.int16)

    def joined_by(self, row: np.ndarray) -> np.ndarray:
        if self.average == "mean":
            joined = (2 * (self.total + row) + self.count + 1) // (2 * (self.count + 1))
        elif self.average == "median":
            joined = (sum(np.clip(row, *bracket) for bracket in self.brackets) + 1) // 2
        else:
            joined = row if self.is_the_reference else self.alone
        return np.where(row < 0, self.alone, joined).astype(np.int16)
