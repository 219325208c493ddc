"""The steps of registration by block matching, each at one `depth` of two pyramids."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from regeval.matching.cost_volume import beliefs, best_shifts, block_correlations
from regeval.matching.pyramid import N_SIMILARITIES, PyramidLevel
from regeval.stack.grid import Grid
from regeval.warps.fields import transformed
from regeval.warps.resample import linear
from regeval.warps.smoothing import blurred, cell_sums

BLOCK = {2: 4, 3: 3}  # a block's side, in a level's finest voxels
REACH = {2: 4, 3: 2}  # of one step, in a level's finest voxels
WINDOW = {2: 0.6, 3: 0.5}  # blocks: the Gaussian width over which scores are pooled
STRAIN_WEIGHT = 0.3  # in correlation, at a stiffness of 1
SMOOTHING = 0.7  # blocks
TETHER = 0.1  # correlation a squared voxel: how firmly a peak is held to its neighbours' mean
BY_CHANCE = 0.2  # the correlation that the search reaches between unrelated images
GLOBAL_REACH = 0.4  # of the image's longest side
FIELD_SMOOTHING = 0.3  # blocks


class Blocks(NamedTuple):
    """The blocks of a level. Their `size` is in its voxels, `first` and `step` in the image's."""

    size: np.ndarray
    shape: tuple[int, ...]
    first: np.ndarray
    step: np.ndarray

    @classmethod
    def of(cls, level: PyramidLevel) -> "Blocks":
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


def fit_block_affine(points: np.ndarray, matches: np.ndarray, weights: np.ndarray) -> np.ndarray:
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
        pose = fit_block_affine(centres, matches, weights)
        return cls(pose, blocks, blocks.smoothed(matches - transformed(centres, pose), width))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        posed = transformed(points, self.pose)
        if self.blocks is None or self.deformation is None:
            return posed
        return posed + self.blocks.interpolate(self.deformation, points)


def _products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("c...,c...->...", first, second)


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Over the voxels that both describe."""
    squares = _products(first, first), _products(second, second)
    shared = (squares[0] > 0) & (squares[1] > 0)
    norm = np.sqrt(squares[0][shared].sum() * squares[1][shared].sum())
    return float(_products(first, second).sum() / (norm + 1))


@dataclass(frozen=True, eq=False)
class Matcher:
    """`to_moving` leads from the fixed image's voxels to the moving image's."""

    fixed: list[PyramidLevel]
    moving: list[PyramidLevel]
    to_moving: np.ndarray
    gradient_weight: float = 0.0
    stiffness: float = 1.0

    def _warped(self, depth: int, warp: Warp, margin: np.ndarray | int = 0) -> np.ndarray:
        """The descriptors of the warped moving image, on a level's voxels and a margin."""
        level = self.fixed[depth]
        indices = Grid.unplaced(tuple(np.add(level.shape, 2 * margin))).indices()
        points = (indices - np.float32(margin)) * level.strides.astype(np.float32)
        matches = transformed(warp(points), self.to_moving)
        return self.moving[depth].described_at(matches, self.gradient_weight)

    def correlations(self, depth: int, warp: Warp) -> tuple[float, float]:
        """Of the whole images' self-similarities, and of their gradients."""
        fixed = self.fixed[depth].descriptors
        moving = replace(self, gradient_weight=1)._warped(depth, warp)
        n_first = N_SIMILARITIES[fixed.ndim - 1]
        similarities = _correlation(fixed[:n_first], moving[:n_first])
        return similarities, _correlation(fixed[n_first:], moving[n_first:])

    def merit(self, depth: int, warp: Warp) -> float:
        """A high correlation counts for more than a wide overlap, which also gains by chance."""
        moving = self._warped(depth, warp)
        fixed = self.fixed[depth].descriptors[: len(moving)]
        overlap = np.sqrt(_products(fixed, fixed) * _products(moving, moving)).sum()
        return float(_correlation(fixed, moving) ** 3 * overlap)

    def agreement(self, depth: int, warp: Warp) -> np.ndarray:
        """Each block's mean product of descriptors, which is at most about 1."""
        level = self.fixed[depth]
        moving = self._warped(depth, warp)
        products = _products(level.descriptors[: len(moving)], moving)
        return Blocks.of(level).means(products) / np.float32(1 + self.gradient_weight)

    def significance(self, depth: int, warp: Warp) -> float:
        """The correlation, in robust standard deviations of those at all circular shifts."""
        level = self.fixed[depth]
        pairs = zip(level.descriptors, self._warped(depth, warp), strict=False)
        spectrum = sum(fft.rfftn(fixed).conj() * fft.rfftn(moving) for fixed, moving in pairs)
        scores = fft.irfftn(spectrum, level.shape)
        spread = 1.48 * np.median(np.abs(scores - np.median(scores)))
        return float(scores.flat[0] / (spread + 1e-6))

    def step(self, depth: int, warp: Warp) -> Warp:
        """The warp after each block has moved to its best match within reach."""
        level = self.fixed[depth]
        ndim = len(level.shape)
        blocks = Blocks.of(level)
        centres = blocks.centres()
        aspect = level.spacing / level.spacing.min()
        reach = np.ceil(REACH[ndim] / aspect - 0.01).astype(int) * np.greater(level.shape, 1)
        moving = self._warped(depth, warp, reach)
        fixed = level.descriptors[: len(moving)]
        # No evidence scores as chance does, or what has no match would crowd into the overlap.
        fixed = np.concatenate([fixed, [BY_CHANCE / 2 * fixed.any(axis=0)] * 2], dtype=np.float32)
        moving = np.concatenate([moving, [~moving.any(axis=0)] * 2], dtype=np.float32)
        scores = block_correlations(fixed, moving, blocks.size, reach)
        scores = blocks.smoothed(scores, WINDOW[ndim])

        deformation = warp(centres) - transformed(centres, warp.pose)
        deformation = deformation @ np.linalg.pinv(warp.pose[:-1, :-1]).T / level.strides
        weights = STRAIN_WEIGHT * self.stiffness * np.outer(1 / (blocks.size * aspect), aspect)
        pooled = beliefs(scores, deformation, reach, weights)
        # A slight pull breaks ties in favour of staying.
        shifts = best_shifts(pooled, reach, np.zeros_like(centres), 1e-4 * aspect)
        shifts = best_shifts(scores, reach, blocks.smoothed(shifts, SMOOTHING), TETHER * aspect)
        matches = warp(centres + shifts * level.strides.astype(np.float32))
        return Warp.through(
            blocks, matches, np.maximum(scores.max(axis=-1), 0) ** 2, FIELD_SMOOTHING
        )

    def descend(self, warp: Warp, first: int, last: int, n_steps: int = 2) -> Warp:
        """From the depth `first` down to the finer `last`."""
        for depth in np.repeat(range(first, last - 1, -1), n_steps):
            warp = self.step(depth, warp)
        return warp

    def best_pose(self, depth: int, poses: list[np.ndarray]) -> np.ndarray:
        """Of these poses at every translation, the one whose correlation has the sharpest peak."""
        level = self.fixed[depth]
        ndim = len(level.shape)
        reach = GLOBAL_REACH * (level.spacing * level.shape).max()
        margin = np.ceil(reach / level.spacing).astype(int) * np.greater(level.shape, 1)
        lengths = [fft.next_fast_len(int(size), real=True) for size in level.shape + 2 * margin]
        spectra = [fft.rfftn(channel, lengths).conj() for channel in level.descriptors]
        peaks = []
        for pose in poses:
            pairs = zip(spectra, self._warped(depth, Warp(pose), margin), strict=False)
            product = sum(spectrum * fft.rfftn(channel, lengths) for spectrum, channel in pairs)
            scores = fft.irfftn(product, lengths)[tuple(map(slice, 2 * margin + 1))].copy()
            scores -= blurred(scores, np.full(ndim, 3))
            shift = np.eye(ndim + 1)
            place = np.unravel_index(scores.argmax(), scores.shape)
            shift[:-1, -1] = (place - margin) * level.strides
            peaks.append((scores.max(), pose @ shift))
        return max(peaks, key=lambda peak: peak[0])[1]
