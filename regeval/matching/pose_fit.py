"""Fitting a pose at one level of detail, by damped Gauss-Newton steps.

The cost is the squared difference left after the best gain and offset, so the images' intensity
scales do not matter. Poses are matrices from the reference's centred millimetres to the
subject's, on the reference's axes; the identity is what the headers say.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.linalg import block_diag, polar

from regeval.warps.fields import transformed
from regeval.warps.resample import linear, linear_with_slopes
from regeval.warps.working import Aligned, WorkingImage, level_steps, local_detail, shared_weights

MOST_POINTS = 50_000
MOST_STEPS = 30
RIGIDITY = 0.02  # keeps stretches sane where the images say little
LEAST_SHARED = 0.3  # of the reference's mask, that a subject's mask must cover


@dataclass(frozen=True, eq=False)
class Pair:
    """`to_mm` leads from the fixed voxels to a pose, and `to_moving` from it to the moving ones."""

    fixed: WorkingImage
    moving: WorkingImage
    to_mm: np.ndarray
    to_moving: np.ndarray
    is_rigid: bool

    @property
    def size(self) -> float:
        """The width in millimetres of a cube, or a square, as large as the region that counts."""
        fixed = self.fixed
        share = 1 if fixed.mask is None else fixed.mask.mean()
        whole = np.exp(np.log(fixed.spacing * fixed.values.shape).mean())
        return float(whole * share ** (1 / fixed.grid.ndim))


def _coarse(image: WorkingImage, voxel: float, detail: float | None) -> tuple[Aligned, np.ndarray]:
    """The image on voxels of about that size, and their strides."""
    steps = level_steps(image.values.shape, image.spacing, voxel / image.spacing.min())
    values, mask = Aligned(image.values, image.mask).shrunk(steps)
    if detail:
        values = local_detail(values, detail / (image.spacing * steps), mask)
    return Aligned(values, mask), steps


def _rigid_moves(pose: np.ndarray) -> np.ndarray:
    """Columns that change a pose's entries as small turns and shifts do, then gain and offset."""
    ndim = len(pose) - 1
    moves = []
    for a, b in combinations(range(ndim), 2):
        turn = np.zeros((ndim, ndim))
        turn[a, b], turn[b, a] = 1, -1
        moves.append(np.pad(turn @ pose[:-1, :-1], [(0, 0), (0, 1)]).ravel())
    moves += [np.outer(axis, np.eye(ndim + 1)[-1]).ravel() for axis in np.eye(ndim)]
    return block_diag(np.transpose(moves), np.eye(2))


class PoseLevel:
    """The pair at about `n_across` voxels across. With `n_patches`, its intensities give way to
    their local detail, at a width of which so many fit across."""

    def __init__(
        self,
        pair: Pair,
        n_across: int,
        n_patches: int | None = None,
        most_points: int = MOST_POINTS,
    ) -> None:
        self.is_rigid = pair.is_rigid
        self.voxel = pair.size / n_across
        detail = pair.size / n_patches if n_patches else None
        (values, mask), steps = _coarse(pair.fixed, self.voxel, detail)
        chosen = (
            np.arange(values.size) if mask is None else np.flatnonzero(mask > 0.05 * mask.max())
        )
        if len(chosen) > most_points:
            chosen = np.sort(np.random.default_rng(0).choice(chosen, most_points, replace=False))
        indices = np.stack(np.unravel_index(chosen, values.shape), axis=1) * steps
        self.points = transformed(indices.astype(np.float32), pair.to_mm)
        self.weights = None if mask is None else mask.ravel()[chosen]
        self.fixed = values.ravel()[chosen]
        self.target = _standardised(self.fixed, self.weights)
        self.moving, moving_steps = _coarse(pair.moving, self.voxel, detail)
        self.to_voxels = np.diag([*(1 / moving_steps), 1]) @ pair.to_moving

    def _target_at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The fixed values and their weights, which with two masks depend on the pose."""
        if self.moving.mask is None:
            return self.target, self.weights
        weights = shared_weights(self.weights, linear(self.moving.mask, points, extend=True))
        return _standardised(self.fixed, weights), weights

    def correlation(self, pose: np.ndarray) -> float:
        points = transformed(self.points, self.to_voxels @ pose)
        target, weights = self._target_at(points)
        values = _centred(linear(self.moving.image, points, extend=True), weights)
        correlation = float(values @ target) / (float(np.linalg.norm(values)) or 1)
        if weights is None or self.weights is None:
            return correlation
        # Or else a pose could shine by matching a sliver of one mask with a sliver of the other.
        return correlation * min(float(weights.sum() / self.weights.sum()) / LEAST_SHARED, 1)

    def cost(self, pose: np.ndarray) -> float:
        """One less the squared correlation, raised by any stretch."""
        if np.linalg.det(pose) <= 0:
            return np.inf
        unexplained = 1 - max(self.correlation(pose), 0) ** 2
        stretches = np.log(np.linalg.svd(pose[:-1, :-1], compute_uv=False))
        return unexplained * (1 + RIGIDITY * ((stretches - stretches.mean()) ** 2).sum())

    def _normal_equations(self, pose: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Over the pose's entries, then the gain and the offset."""
        # Off the voxel centres, where the interpolant has no slope.
        points = transformed(self.points, self.to_voxels @ pose) + np.float32(1e-3)
        target, weights = self._target_at(points)
        roots = (
            np.ones((len(points), 1), np.float32) if weights is None else np.sqrt(weights)[:, None]
        )
        values, slopes = linear_with_slopes(self.moving.image, points)
        values = _centred(values, weights)
        gain = (values @ target) / (values @ values + 1e-20)
        slopes = roots * (slopes @ (gain * self.to_voxels[:-1, :-1]).astype(np.float32))
        homogeneous = np.pad(self.points, [(0, 0), (0, 1)], constant_values=1)
        by_pose = slopes[:, :, None] * homogeneous[:, None, :]
        design = np.hstack([by_pose.reshape(len(points), -1), values[:, None], roots])
        return (design.T @ design).astype(float), design.T @ (target - gain * values)

    def _moved(self, pose: np.ndarray, step: np.ndarray) -> np.ndarray:
        moved = pose + step
        if self.is_rigid:
            moved[:-1, :-1] = polar(moved[:-1, :-1])[0]
        return moved

    def refine(self, pose: np.ndarray, most_steps: int = MOST_STEPS) -> np.ndarray:
        cost = self.cost(pose)
        damping = 1e-3
        reach = np.abs(self.points).max()
        for _ in range(most_steps):
            curvature, slope = self._normal_equations(pose)
            moves = _rigid_moves(pose) if self.is_rigid else np.eye(len(slope))
            curvature = moves.T @ curvature @ moves
            scales = np.diag(np.diag(curvature) + 1e-12)
            while damping < 1e3:
                change = moves @ np.linalg.solve(curvature + damping * scales, moves.T @ slope)
                step = np.zeros_like(pose)
                step[:-1] = change[:-2].reshape(len(pose) - 1, -1)
                # Between subjects Gauss-Newton steps fall short, so longer ones are tried.
                tried, length = min((self.cost(self._moved(pose, n * step)), n) for n in (1, 2.5))
                if tried < cost:
                    break
                damping *= 10
            else:
                return pose
            pose = self._moved(pose, length * step)
            cost = tried
            damping = max(damping / 10, 1e-4)
            longest_move = length * (np.abs(step[:, :-1]).max() * reach + np.abs(step[:, -1]).max())
            if longest_move < 0.02 * self.voxel:
                break
        return pose


def _centred(values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """So that plain inner products are weighted covariances."""
    if weights is None:
        return values - values.mean()
    return np.sqrt(weights) * (values - (weights @ values) / (weights.sum() or 1))


def _standardised(values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    centred = _centred(values, weights)
    return centred / (np.linalg.norm(centred) or 1)
