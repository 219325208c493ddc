"""Each subject of a group against the others, and the group against its template."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from regeval.engine.rows import Row, whole_row
from regeval.engine.tasks import compute, task
from regeval.measures.residual import Patches, Residual


class Agreement(NamedTuple):
    patches: Patches
    subjects: list[Residual]
    with_template: Residual | None


def _standardised(detail: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A mean's detail is fainter than that of one image."""
    return detail / np.float32(np.sqrt(np.vdot(weights, detail**2)) or 1)


def _against_the_rest(
    *, row: Row, total: np.ndarray, patches: Patches, weights: np.ndarray
) -> Residual:
    detail = whole_row(row).reshape(weights.shape)
    return patches.residual(_standardised(total - detail, weights), detail)


def agreement_of(
    details: Sequence[Row],
    members: np.ndarray,
    patches: Patches,
    weights: np.ndarray,
    template: np.ndarray | None,
) -> Agreement:
    """Each of the group's components has its own mean. The largest is held against the template."""
    totals = np.zeros((members.max() + 1, *weights.shape), np.float32)
    for row, component in zip(details, members, strict=True):
        totals[component] += whole_row(row).reshape(weights.shape)
    tasks = [
        task(_against_the_rest, row=row, total=totals[component], patches=patches, weights=weights)
        for row, component in zip(details, members, strict=True)
    ]
    mean = _standardised(totals[np.bincount(members).argmax()], weights)
    with_template = None if template is None else patches.residual(template, mean)
    return Agreement(patches, compute(tasks), with_template)
