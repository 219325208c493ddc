"""Which voxels of a fixed image a warped one has any data for."""

from typing import NamedTuple

import numpy as np

from regeval.measures.error.warp import fit_affine
from regeval.warps.pull_kernels import pull_image

POSE_POINTS = 4000


class Coverage(NamedTuple):
    """`expected` also has what the field's affine part would cover, had the field not bent away.

    The rest lies beyond the moving image's field of view, as most of a head does beyond a slab.
    """

    covered: np.ndarray
    expected: np.ndarray


def _pose(field: np.ndarray, covered: np.ndarray) -> np.ndarray:
    places = np.flatnonzero(covered)
    chosen = np.random.default_rng(0).choice(places, min(len(places), POSE_POINTS), replace=False)
    indices = np.unravel_index(chosen, covered.shape)
    points = np.transpose(indices).astype(float)
    return fit_affine(points, points + field[indices], np.ones(len(points)))


def coverage_of(seen: np.ndarray, field: np.ndarray, to_moving: np.ndarray) -> Coverage:
    """On the field's grid, of a moving image that has data where it is `seen`.

    >>> field = np.full((4, 2, 2), [2, 0], np.float32)
    >>> field[0, 0] = 9
    >>> found = coverage_of(np.ones((4, 2), bool), field, np.eye(3))
    >>> found.covered[:, 0].tolist(), found.expected[:, 0].tolist()
    ([False, True, False, False], [True, True, False, False])
    """
    marks = np.where(seen, np.float32(0), np.float32(np.nan))

    def reached(vectors: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        return np.isfinite(pull_image(marks, vectors, matrix, "linear", np.nan))

    covered = reached(field, to_moving)
    if covered.all() or not covered.any():
        return Coverage(covered, covered)
    posed = reached(np.zeros_like(field), to_moving @ _pose(field, covered))
    return Coverage(covered, covered | posed)
