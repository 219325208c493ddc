"""Biharmonic clamped-plate splines: warps that vanish, with their slope, on a ball's surface."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import ndimage

from regeval.engine.jit import finite_kernel, inlined
from regeval.stack.grid import Grid

ACCURACY = 0.05  # voxels: knots and their moves are multiples of this
FIRST_KNOTS = {2: 10, 3: 20}
GROWTH = 2.7  # each stage has about this many times the knots of the last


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
    knot_gaps = np.ones(len(knots))
    for k in range(len(knots)):
        squares = 0.0
        for axis in range(ndim):
            squares += knots[k, axis] ** 2
        knot_gaps[k] -= squares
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

    def _greens(self, points: np.ndarray) -> np.ndarray:
        in_unit_ball = ((given - self.centre) / self.radius for given in (points, self.knots))
        return greens_matrix(*(np.ascontiguousarray(given, float) for given in in_unit_ball))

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


@dataclass(frozen=True, eq=False)
class WarpFamily:
    """Knots (K, ndim) and how many are in play at each stage. No knots means a translation."""

    shape: tuple[int, ...]
    knots: np.ndarray

    @property
    def stages(self) -> list[int]:
        first = min(FIRST_KNOTS[len(self.shape)], len(self.knots))
        if not first:
            return [1]
        n_growths = np.log(len(self.knots) / first) / np.log(GROWTH)
        n_stages = 1 + int(np.ceil(n_growths - 0.1))
        falling = np.geomspace(len(self.knots), first, n_stages)
        return falling.round().astype(int)[::-1].tolist()

    def spacings(self) -> np.ndarray:
        """For each knot, how far apart those of its stage lie, in voxels."""
        counts = np.repeat(self.stages, np.diff([0, *self.stages]))
        return 0.8 * (np.prod(self.shape) / counts) ** (1 / len(self.shape))

    def basis(self) -> np.ndarray:
        """Each knot's displacement of every voxel for a unit move, shape (K, voxels).

        A knot's function is that of the spline of its own stage, in the circumscribed ball. So
        later knots add detail to a warp, and leave it a clamped-plate spline through them all.
        Entries are multiples of 2^-20, which makes sums over whole-numbered moves exact.
        """
        points = Grid.unplaced(self.shape).indices().reshape(-1, len(self.shape))
        if not len(self.knots):
            return np.ones((1, len(points)), np.float32)
        centre = (np.array(self.shape) - 1) / 2
        radius = float(np.linalg.norm(self.shape)) / 2
        blocks = []
        for start, stop in pairwise([0, *self.stages]):
            spline = ClampedPlate(centre, radius, self.knots[:stop])
            blocks.append(spline.basis(points)[:, start:].T)
        rounded = np.rint(np.concatenate(blocks) * 2**20) / 2**20
        return rounded.astype(np.float32, order="C")


def _directions(count: int, ndim: int) -> np.ndarray:
    """Equal angles on a circle, or a golden spiral on a sphere."""
    steps = np.arange(count)
    if ndim == 2:
        angle = 2 * np.pi * steps / count
        return np.stack([np.cos(angle), np.sin(angle)], axis=1)
    angle = np.pi * (3 - np.sqrt(5)) * steps
    height = 1 - (2 * steps + 1) / count
    radius = np.sqrt(1 - height**2)
    return np.stack([radius * np.cos(angle), radius * np.sin(angle), height], axis=1)


def _outline_knots(head: np.ndarray, centre: np.ndarray, count: int) -> list[np.ndarray]:
    """Where `count` rays from the centre last leave the head, less any that crowd another."""
    distances = np.arange(0, max(head.shape), 0.5)[:, None]
    knots: list[np.ndarray] = []
    for direction in _directions(count, head.ndim):
        ray = centre + distances * direction
        hits = np.flatnonzero(ndimage.map_coordinates(head, ray.T, order=0))
        if not len(hits):
            continue
        outermost = ray[hits[-1]]
        if all(np.linalg.norm(outermost - knot) >= 2 for knot in knots):
            knots.append(outermost)
    return knots


def place_knots(mean_image: np.ndarray, n_knots: int) -> np.ndarray:
    """The first knots go round the outline of the head; each later one fills the widest gap."""
    smooth = ndimage.gaussian_filter(mean_image.astype(float), 1)
    threshold = smooth.min() + 0.25 * np.ptp(smooth)
    head = ndimage.binary_fill_holes(smooth >= threshold)
    inside = np.argwhere(head).astype(float)
    n_first = min(FIRST_KNOTS[head.ndim], n_knots)
    knots = _outline_knots(head, inside.mean(axis=0), n_first)
    gaps = np.full(len(inside), np.inf)
    for index in range(n_knots):
        if index == len(knots):
            if gaps.max() < 2:
                break
            knots.append(inside[gaps.argmax()])
        gaps = np.minimum(gaps, np.linalg.norm(inside - knots[index], axis=1))
    return np.rint(np.array(knots) / ACCURACY) * ACCURACY
