"""The warps that the MDL code can send: a translation, or spline knots added in stages."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from regeval.core.grid import Grid
from regeval.warps.splines import ClampedPlate

ACCURACY = 0.05  # voxels: knots and their moves are multiples of this
FIRST_KNOTS = {2: 10, 3: 20}
GROWTH = 2.7  # each stage has about this many times the knots of the last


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
        n_stages = 1 + int(np.ceil(np.log(len(self.knots) / first) / np.log(GROWTH) - 0.1))
        return np.geomspace(len(self.knots), first, n_stages).round().astype(int)[::-1].tolist()

    def basis(self) -> np.ndarray:
        """Each knot's displacement of every voxel for a unit move, shape (K, voxels).

        A knot's function is that of the spline of its own stage, in the circumscribed ball. So
        later knots add detail to a warp, and leave it a clamped-plate spline through them all.
        Entries are multiples of 2^-20, which makes sums over whole-numbered moves exact.
        """
        points = Grid.unplaced(self.shape).indices().reshape(-1, len(self.shape))
        if not len(self.knots):
            return np.ones((1, len(points)), np.float32)
        centre, radius = (np.array(self.shape) - 1) / 2, float(np.linalg.norm(self.shape)) / 2
        blocks = [
            ClampedPlate(centre, radius, self.knots[:stop]).basis(points)[:, start:].T
            for start, stop in zip([0, *self.stages], self.stages, strict=False)
        ]
        return (np.rint(np.concatenate(blocks) * 2**20) / 2**20).astype(np.float32, order="C")


def _directions(count: int, ndim: int) -> np.ndarray:
    """Equal angles on a circle, or a golden spiral on a sphere."""
    steps = np.arange(count)
    if ndim == 2:
        return np.stack([np.cos(2 * np.pi * steps / count), np.sin(2 * np.pi * steps / count)], 1)
    height, angle = 1 - (2 * steps + 1) / count, np.pi * (3 - np.sqrt(5)) * steps
    return np.stack([*(np.sqrt(1 - height**2) * [np.cos(angle), np.sin(angle)]), height], 1)


def place_knots(mean_image: np.ndarray, n_knots: int) -> np.ndarray:
    """The first knots go round the outline of the head; each later one fills the widest gap."""
    smooth = ndimage.gaussian_filter(mean_image.astype(float), 1)
    head = ndimage.binary_fill_holes(smooth >= smooth.min() + 0.25 * np.ptp(smooth))
    inside = np.argwhere(head).astype(float)
    centre = inside.mean(axis=0)
    rays = np.arange(0, max(head.shape), 0.5)[:, None]
    knots: list[np.ndarray] = []
    for direction in _directions(min(FIRST_KNOTS[head.ndim], n_knots), head.ndim):
        along = centre + rays * direction
        hits = np.flatnonzero(ndimage.map_coordinates(head, along.T, order=0))
        if len(hits) and all(np.linalg.norm(along[hits[-1]] - knot) >= 2 for knot in knots):
            knots.append(along[hits[-1]])
    gaps = np.full(len(inside), np.inf)
    for index in range(n_knots):
        if index == len(knots):
            if gaps.max() < 2:
                break
            knots.append(inside[gaps.argmax()])
        gaps = np.minimum(gaps, np.linalg.norm(inside - knots[index], axis=1))
    return np.rint(np.array(knots) / ACCURACY) * ACCURACY
