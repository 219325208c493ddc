"""A large group in batches, since work on every two subjects grows with their square."""

import math
from collections.abc import Sequence

import numpy as np

from regeval.core.names import drawn_order

MOST_MODELLED = 500  # subjects


def batches_of(names: Sequence[str], members: np.ndarray | None = None) -> list[list[int]]:
    """The subjects' indices, dealt out as if at random. The models are built on the first batch.

    That has every component of the `members`, and no batch has one subject of a component alone.

    >>> [len(batch) for batch in batches_of([str(number) for number in range(1001)])]
    [334, 334, 333]
    """
    n_batches = math.ceil(len(names) / MOST_MODELLED)
    order = np.array(drawn_order(names))
    components = np.zeros(len(names), int) if members is None else members[order]
    dealt_to = np.zeros(len(names), int)
    for component in np.unique(components):
        subjects = order[components == component]
        dealt_to[subjects] = np.arange(len(subjects)) % min(n_batches, max(len(subjects) // 2, 1))
    return [np.flatnonzero(dealt_to == batch).tolist() for batch in np.unique(dealt_to)]
