"""One grid for images that lie in one world: on crops of one lattice, or at other voxel sizes."""

import itertools
from collections.abc import Sequence

import numpy as np

from regeval.core.grid import AXIS_TOLERANCE, ORIGIN_TOLERANCE, Grid


def corners_in(grid: Grid, target: Grid) -> np.ndarray:
    """The corner voxels of `grid`, in the voxels of `target`: shape (corners, 3)."""
    ends = [(0, size - 1) for size in grid.shape] + [(0,)] * (3 - grid.ndim)
    corners = np.array([(*corner, 1) for corner in itertools.product(*ends)])
    return (corners @ np.linalg.solve(target.affine, grid.affine).T)[:, :3]


def _spans(first: np.ndarray, last: np.ndarray) -> tuple[slice, ...]:
    return tuple(slice(int(a), int(b) + 1) for a, b in zip(first, last, strict=True))


def box_of(grid: Grid, first: np.ndarray, last: np.ndarray) -> Grid:
    """The voxels from `first` to `last` on a grid's lattice, which may reach beyond it."""
    return grid.cropped(_spans(first, last))


def shared_part(grid: Grid, others: Sequence[Grid]) -> Grid | None:
    """The box of `grid` that all the others reach; None if that is under half of the smallest."""
    first = np.zeros(grid.ndim)
    last = np.array(grid.shape) - 1.0
    for other in others:
        if other.ndim != grid.ndim or not (grid.placed and other.placed):
            return None
        corners = corners_in(other, grid)
        if np.abs(corners[:, grid.ndim :]).max(initial=0) > 0.5:  # a slice in another plane
            return None
        inside = corners[:, : grid.ndim]
        first = np.maximum(first, np.ceil(inside.min(axis=0) - ORIGIN_TOLERANCE))
        last = np.minimum(last, np.floor(inside.max(axis=0) + ORIGIN_TOLERANCE))
    if (last - first < 1).any():
        return None
    box = box_of(grid, first, last)
    least = min(one.size * one.spacing.prod() for one in (grid, *others))
    return box if 2 * box.size * box.spacing.prod() >= least else None


def crop_onto(grid: Grid, target: Grid) -> tuple[slice, ...] | None:
    """The spans of `grid` that hold just the points of `target`, if it is a crop of it."""
    if grid.ndim != target.ndim or not (grid.placed and target.placed):
        return None
    corners = corners_in(target, grid)[:, : grid.ndim]
    first = np.rint(corners.min(axis=0))
    last = np.rint(corners.max(axis=0))
    if (first < 0).any() or (last >= grid.shape).any():
        return None
    if box_of(grid, first, last).reorientation_onto(target) is None:
        return None
    return _spans(first, last)


def coarsest(grids: Sequence[Grid]) -> Grid:
    """The first of those with the largest voxels."""
    volumes = np.array([grid.spacing.prod() for grid in grids])
    return grids[int(np.argmax(volumes >= volumes.max() * (1 - 10 * AXIS_TOLERANCE)))]
