"""Biharmonic clamped-plate splines: warps that vanish, with their slope, on a ball's surface."""

from dataclasses import dataclass

import numpy as np

from regeval.engine.jit import finite_kernel, inlined


@inlined
def _green(distance_squared: float, gap: float, ndim: int) -> float:
    """With r^2 and the gap (1 - |x|^2)(1 - |y|^2), the paper's A is sqrt(r^2 + gap) / r."""
    if ndim == 2:
        return (gap - distance_squared * np.log(1 + gap / max(distance_squared, 1e-30))) / 2
    reach = np.sqrt(distance_squared + gap)
    return (reach - np.sqrt(distance_squared)) ** 2 / reach


@finite_kernel
def greens_matrix(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The Green's function (points, knots) in the unit ball, and zero outside it.

    With r = |x - y| and A = sqrt(|x|^2 |y|^2 - 2 x.y + 1) / r, it is
    r^2 ((A^2 - 1) / 2 - ln A) in 2D and r (A + 1 / A - 2) in 3D.
    """
    ndim = points.shape[1]
    out = np.zeros((len(points), len(knots)))
    knot_gaps = 1 - (knots**2).sum(axis=1)
    for p in range(len(points)):
        gap = 1.0
        for axis in range(ndim):
            gap -= points[p, axis] ** 2
        if gap <= 0:
            continue
        for k in range(len(knots)):
            distance_squared = 0.0
            for axis in range(ndim):
                distance_squared += (points[p, axis] - knots[k, axis]) ** 2
            out[p, k] = _green(distance_squared, gap * knot_gaps[k], ndim)
    return out


@dataclass(frozen=True, eq=False)
class ClampedPlate:
    """The splines through one set of knots (K, ndim) in a ball. Lengths are in voxels."""

    centre: np.ndarray
    radius: float
    knots: np.ndarray

    def _in_unit_ball(self, points: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray((points - self.centre) / self.radius, float)

    def _greens(self, points: np.ndarray) -> np.ndarray:
        return greens_matrix(self._in_unit_ball(points), self._in_unit_ball(self.knots))

    def basis(self, points: np.ndarray) -> np.ndarray:
        """The matrix (P, K) from the knots' moves to the displacement of `points` (P, ndim)."""
        return self._greens(points) @ np.linalg.inv(self._greens(self.knots))

    def displacement(self, moves: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The displacement of `points` (..., ndim) when the knots make `moves` (K, ndim)."""
        weights = np.linalg.solve(self._greens(self.knots), moves)
        flat = points.reshape(-1, points.shape[-1])
        blocks = np.array_split(flat, len(flat) // 2**14 + 1)
        vectors = [self._greens(block) @ weights for block in blocks]
        return np.concatenate(vectors).reshape(points.shape)
