"""Affine registration in world space, coarse to fine, by damped Gauss-Newton steps.

The cost is the squared difference left after the best gain and offset, so the images' intensity
scales do not matter.
"""

from itertools import product

import numpy as np
from scipy.spatial.transform import Rotation

from regeval.warps.fields import transformed, voxel_map
from regeval.warps.resample import linear, linear_with_slopes
from regeval.warps.smoothing import shrunk
from regeval.warps.working import WorkingImage, level_steps, scale_and_shift

LEVEL_SIZES = (16, 32, 64, 128)  # about this many voxels across at each level
MOST_POINTS = 50_000
MOST_STEPS = 30
START_ANGLES = (-40, -20, 0, 20, 40)  # degrees about each axis
RIGIDITY = 0.02  # keeps stretches sane where the images say little


class _Level:
    """Poses are matrices from the reference's centred millimetres to the subject's, on its axes."""

    def __init__(
        self,
        fixed: WorkingImage,
        moving: WorkingImage,
        to_mm: np.ndarray,
        to_moving: np.ndarray,
        size: int,
    ) -> None:
        target = np.exp(np.log(fixed.spacing * fixed.values.shape).mean()) / size
        fixed_steps, moving_steps = (
            level_steps(image.values.shape, image.spacing, target / image.spacing.min())
            for image in (fixed, moving)
        )
        values = shrunk(fixed.values, fixed_steps)
        chosen = np.arange(values.size)
        if values.size > MOST_POINTS:
            chosen = np.sort(
                np.random.default_rng(0).choice(values.size, MOST_POINTS, replace=False)
            )
        indices = np.stack(np.unravel_index(chosen, values.shape), axis=1) * fixed_steps
        self.points = transformed(indices.astype(np.float32), to_mm)
        self.target = values.ravel()[chosen] - values.ravel()[chosen].mean()
        self.target /= np.linalg.norm(self.target) or 1
        self.moving = shrunk(moving.values, moving_steps)
        self.to_voxels = np.diag([*(1 / moving_steps), 1]) @ to_moving
        self.voxel = target

    def cost(self, pose: np.ndarray) -> float:
        """One less the squared correlation, raised by any stretch."""
        if np.linalg.det(pose) <= 0:
            return np.inf
        values = linear(self.moving, transformed(self.points, self.to_voxels @ pose), extend=True)
        values -= values.mean()
        correlation = max(float(values @ self.target), 0) / (float(np.linalg.norm(values)) or 1)
        stretches = np.log(np.linalg.svd(pose[:-1, :-1], compute_uv=False))
        return (1 - correlation**2) * (1 + RIGIDITY * ((stretches - stretches.mean()) ** 2).sum())

    def _normal_equations(self, pose: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Off the voxel centres, where the interpolant has no slope.
        points = transformed(self.points, self.to_voxels @ pose) + np.float32(1e-3)
        values, slopes = linear_with_slopes(self.moving, points)
        values = values - values.mean()
        gain = (values @ self.target) / (values @ values + 1e-20)
        slopes = slopes @ (gain * self.to_voxels[:-1, :-1]).astype(np.float32)
        ones = np.ones((len(points), 1), np.float32)
        by_pose = slopes[:, :, None] * np.hstack([self.points, ones])[:, None, :]
        design = np.hstack([by_pose.reshape(len(points), -1), values[:, None], ones])
        return (design.T @ design).astype(float), design.T @ (self.target - gain * values)

    def refine(self, pose: np.ndarray, most_steps: int = MOST_STEPS) -> np.ndarray:
        cost, damping, reach = self.cost(pose), 1e-3, np.abs(self.points).max()
        for _ in range(most_steps):
            curvature, slope = self._normal_equations(pose)
            scales = np.diag(np.diag(curvature) + 1e-12)
            while damping < 1e3:
                step = np.zeros_like(pose)
                step[:-1] = np.linalg.solve(curvature + damping * scales, slope)[:-2].reshape(
                    len(pose) - 1, -1
                )
                # Between different brains Gauss-Newton steps fall short, so longer ones are tried.
                tried, length = min((self.cost(pose + n * step), n) for n in (1, 2.5))
                if tried < cost:
                    break
                damping *= 10
            else:
                return pose
            pose, cost, damping = pose + length * step, tried, max(damping / 10, 1e-4)
            if (
                length * (np.abs(step[:, :-1]).max() * reach + np.abs(step[:, -1]).max())
                < 0.02 * self.voxel
            ):
                break
        return pose


def _centre_and_radius(values: np.ndarray, to_mm: np.ndarray) -> tuple[np.ndarray, float]:
    coarse = values[(slice(None, None, 2),) * values.ndim].astype(float) + 1e-9
    points = transformed(2.0 * np.argwhere(coarse), to_mm)
    centre = np.average(points, axis=0, weights=coarse.ravel())
    return centre, np.sqrt(np.average(((points - centre) ** 2).sum(axis=1), weights=coarse.ravel()))


def _rotations(ndim: int) -> np.ndarray:
    if ndim == 2:
        return Rotation.from_euler("z", np.array(START_ANGLES)[:, None], degrees=True).as_matrix()[
            :, :2, :2
        ]
    return Rotation.from_euler(
        "xyz", list(product(START_ANGLES, repeat=3)), degrees=True
    ).as_matrix()


def register_affine(*, fixed: WorkingImage, moving: WorkingImage) -> np.ndarray:
    """The homogeneous matrix from the fixed image's working voxels to the moving image's."""
    ndim = fixed.grid.ndim
    centre, radius = _centre_and_radius(
        fixed.values, scale_and_shift(fixed.spacing, np.zeros(ndim))
    )
    to_mm = scale_and_shift(fixed.spacing, -centre)
    by_headers = np.linalg.solve(
        moving.to_original, voxel_map(fixed.grid, moving.grid) @ fixed.to_original
    )
    to_moving = by_headers @ np.linalg.inv(to_mm)
    moving_centre, moving_radius = _centre_and_radius(moving.values, np.linalg.inv(to_moving))
    coarsest, *finer = (_Level(fixed, moving, to_mm, to_moving, size) for size in LEVEL_SIZES)

    centred = scale_and_shift(moving_radius / radius, moving_centre)
    turned = np.repeat(centred[None], len(START_ANGLES) ** (2 * ndim - 3), axis=0)
    turned[:, :-1, :-1] = turned[:, :-1, :-1] @ _rotations(ndim)
    starts = [np.eye(ndim + 1), centred, min(turned, key=finer[0].cost)]
    # The coarsest level can lead astray, so each start also skips it; the next level decides.
    poses = [*starts[1:], *(coarsest.refine(start, 15) for start in starts)]
    pose = min((finer[0].refine(pose, 4) for pose in poses), key=finer[0].cost)
    for level in finer:
        pose = level.refine(pose)
    return to_moving @ pose @ to_mm
