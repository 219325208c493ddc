"""A map as block matching knows it. All points are in the fixed image's voxels."""

from typing import NamedTuple

import numpy as np

from regeval.core.grid import Grid
from regeval.measures.error.pyramid import Level
from regeval.warps.fields import transformed
from regeval.warps.resample import linear
from regeval.warps.smoothing import blurred, cell_sums

BLOCK = {2: 4, 3: 3}  # a block's side, in a level's finest voxels


class Blocks(NamedTuple):
    """The blocks of a level. Their `size` is in its voxels, `first` and `step` in the image's."""

    size: np.ndarray
    shape: tuple[int, ...]
    first: np.ndarray
    step: np.ndarray

    @classmethod
    def of(cls, level: Level) -> "Blocks":
        side = BLOCK[len(level.shape)] * level.spacing.min()
        size = np.clip(np.rint(side / level.spacing), 1, level.shape).astype(int)
        shape = tuple(np.ceil(level.shape / size).astype(int).tolist())
        first = (size - 1) / 2 * level.strides
        return cls(size, shape, first.astype(np.float32), (size * level.strides).astype(np.float32))

    def centres(self) -> np.ndarray:
        return Grid.unplaced(self.shape).indices() * self.step + self.first

    def means(self, values: np.ndarray) -> np.ndarray:
        return cell_sums(values, self.size) / np.float32(self.size.prod())

    def smoothed(self, values: np.ndarray, width: float) -> np.ndarray:
        return blurred(values, np.full(len(self.shape), width))

    def interpolate(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        return linear(values, (points - self.first) / self.step, extend=True)


def fit_affine(points: np.ndarray, matches: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """By weighted least squares. A direction in which the points do not spread is left alone."""
    ndim = points.shape[-1]
    shares = weights.ravel().astype(float) + 1e-12
    shares /= shares.sum()
    moves = (matches - points).reshape(-1, ndim)
    centre = shares @ points.reshape(-1, ndim)
    offsets = points.reshape(-1, ndim) - centre
    weighted = offsets.T * shares
    slopes = np.linalg.solve(weighted @ offsets + 1e-3 * np.eye(ndim), weighted @ moves).T
    matrix = np.eye(ndim + 1)
    matrix[:-1, :-1] += slopes
    matrix[:-1, -1] = shares @ moves - slopes @ centre
    return matrix


class Warp(NamedTuple):
    """An affine `pose`, plus a `deformation` that is given at the centres of blocks."""

    pose: np.ndarray
    blocks: Blocks | None = None
    deformation: np.ndarray | None = None

    @classmethod
    def through(
        cls, blocks: Blocks, matches: np.ndarray, weights: np.ndarray, width: float
    ) -> "Warp":
        """Through the blocks' `matches`, smoothed over `width` blocks but for the affine part."""
        centres = blocks.centres()
        pose = fit_affine(centres, matches, weights)
        return cls(pose, blocks, blocks.smoothed(matches - transformed(centres, pose), width))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        posed = transformed(points, self.pose)
        if self.blocks is None or self.deformation is None:
            return posed
        return posed + self.blocks.interpolate(self.deformation, points)
