"""Voxel grids: whether two of them hold the same points in the world, and what they share."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

# Headers that were rounded differ by this much: an origin in voxels, an axis in voxels a voxel.
ORIGIN_TOLERANCE = 0.05
AXIS_TOLERANCE = 1e-3

# Rows run down and columns across, as ITK places a picture.
PICTURE_AFFINE = np.array([[0.0, -1, 0, 0], [-1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])


@dataclass(frozen=True)
class Reorientation:
    """The transposition, then flips, that lay an array on another grid of the same points."""

    order: tuple[int, ...]
    flips: tuple[int, ...] = ()

    @property
    def is_identity(self) -> bool:
        return not self.flips and self.order == tuple(sorted(self.order))

    def __call__(self, array: np.ndarray, first_axis: int = 0) -> np.ndarray:
        axes = list(range(array.ndim))
        axes[first_axis : first_axis + len(self.order)] = [first_axis + a for a in self.order]
        flipped = tuple(first_axis + axis for axis in self.flips)
        return np.flip(array.transpose(axes), flipped)

    def index_map(self, shape: tuple[int, ...]) -> np.ndarray:
        """The matrix (ndim, ndim + 1) from an index in an array of `shape` to the new one."""
        matrix = np.eye(len(shape), len(shape) + 1)[list(self.order)]
        for axis in self.flips:
            matrix[axis] *= -1
            matrix[axis, -1] = shape[self.order[axis]] - 1
        return matrix


@dataclass(frozen=True, eq=False)
class Grid:
    """A 2D or 3D lattice with its 4x4 voxel-to-RAS affine, in millimetres.

    A grid that is not `placed` comes from a picture or an array, which say nothing of where they
    lie. It matches any grid of its shape. An array that was given a voxel size is placed by that,
    but is not `oriented`: nothing says where left or up is.
    """

    shape: tuple[int, ...]
    affine: np.ndarray
    placed: bool = True
    oriented: bool = True

    @classmethod
    def unplaced(cls, shape: tuple[int, ...]) -> "Grid":
        return cls(tuple(shape), np.eye(4), placed=False)

    def to_text(self) -> str:
        """Sizes, then the affine's top rows: a form that a stack's coordinate can hold."""
        numbers = [*self.shape, *self.affine[:3].ravel().tolist()]
        return " ".join(map(repr, numbers))

    @classmethod
    def from_text(cls, text: str) -> "Grid":
        numbers = np.array(text.split(), float)
        affine = np.vstack([numbers[-12:].reshape(3, 4), [0, 0, 0, 1]])
        return cls(tuple(int(size) for size in numbers[:-12]), affine)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def spacing(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, : self.ndim], axis=0)

    def indices(self) -> np.ndarray:
        """Every voxel's index, shape (*shape, ndim)."""
        return np.moveaxis(np.indices(self.shape, dtype=np.float32), 0, -1)

    def position_of(self, voxel: tuple[int, ...], *, in_world: bool) -> np.ndarray:
        """In RAS millimetres, or else as the indices themselves. No `voxel` gives NaN."""
        indices = np.array(voxel or [np.nan] * self.ndim, float)
        return self.affine[:3, : self.ndim] @ indices + self.affine[:3, 3] if in_world else indices

    def as_placed(self) -> "Grid":
        return replace(self, placed=True)

    def as_volume(self) -> "Grid":
        return replace(self, shape=(*self.shape, 1)[:3])

    def thin_last(self) -> "Grid":
        """The same points, with any axis of length 1 moved to the end."""
        order = sorted(range(self.ndim), key=lambda axis: self.shape[axis] == 1)
        columns = [*order, *range(self.ndim, 4)]
        shape = tuple(self.shape[axis] for axis in order)
        return replace(self, shape=shape, affine=self.affine[:, columns])

    def resampled(self, spacing: float | np.ndarray) -> "Grid":
        """The grid of another voxel size, in millimetres, that starts at the same voxel."""
        steps = spacing / self.spacing
        steps = np.where(np.abs(steps - 1) < AXIS_TOLERANCE, 1, steps)
        extent = np.array(self.shape) - 1
        shape = np.floor(extent / steps + AXIS_TOLERANCE).astype(int) + 1
        scaling = np.diag([*steps, *[1] * (4 - self.ndim)])
        return replace(self, shape=tuple(shape.tolist()), affine=self.affine @ scaling)

    def moved(self, matrix: np.ndarray) -> "Grid":
        """The same voxels, placed in another world by a 4x4 `matrix` from this one."""
        return Grid(self.shape, np.reshape(matrix, (4, 4)) @ self.affine)

    def holds(self, other: "Grid") -> np.ndarray:
        """Whether each voxel of another grid lies within this one, or in its plane's reach."""
        to_voxels = np.linalg.solve(self.affine, other.affine)
        inside = np.ones(other.shape, bool)
        indices = np.indices(other.shape, np.float32, sparse=True)
        for row, size in zip(to_voxels, self.shape, strict=False):
            if size > 1:
                place = row[3] + sum(a * b for a, b in zip(row, indices, strict=False))
                inside &= np.abs(place - (size - 1) / 2) <= size / 2
        return inside

    @property
    def unit(self) -> str:
        return "mm" if self.placed and not self.is_picture_space else "voxels"

    @property
    def is_in_ras(self) -> bool:
        """Whether its world is the subject's, with a left and a right."""
        return self.unit == "mm" and self.oriented

    @property
    def is_picture_space(self) -> bool:
        """Whether it lies where ITK puts a picture: unit pixels towards left and back from 0."""
        axes = self.affine[:2, :2]
        return (
            self.ndim == 2 and np.allclose(np.sort(axes), [-1, 0]) and not self.affine[:2, 3].any()
        )

    def cropped(self, spans: tuple[slice, ...]) -> "Grid":
        """To spans with a start and a stop; to none, it stays whole."""
        if not spans:
            return self
        shift = np.eye(4)
        shift[: self.ndim, 3] = [span.start for span in spans]
        shape = tuple(span.stop - span.start for span in spans)
        return replace(self, shape=shape, affine=self.affine @ shift)

    def describe(self) -> str:
        text = "x".join(map(str, self.shape)) + " voxels"
        if not self.placed:
            return text
        from nibabel.orientations import aff2axcodes

        sizes = "x".join(f"{size:.4g}" for size in self.spacing)
        orientation = "".join(aff2axcodes(self.affine))
        # Adding zero turns -0 into 0.
        origin = ", ".join(f"{value + 0:.5g}" for value in self.affine[:3, 3])
        return f"{text} of {sizes} mm, {orientation}, origin ({origin})"

    def reorientation_onto(self, target: "Grid") -> Reorientation | None:
        """How to lay this grid's arrays on `target`, or None if the points differ."""
        ndim = self.ndim
        if ndim != target.ndim:
            return None
        if not (self.placed and target.placed) or np.array_equal(self.affine, target.affine):
            return Reorientation(tuple(range(ndim))) if self.shape == target.shape else None
        to_target = np.linalg.solve(target.affine, self.affine)
        axes = to_target[:3, :ndim]
        steps = np.rint(axes)
        if np.abs(axes - steps).max() > AXIS_TOLERANCE:
            return None
        lengths = np.abs(steps)
        one_in_each_column = (lengths.sum(axis=0) == 1).all()
        one_in_each_row = (lengths[:ndim].sum(axis=1) == 1).all()
        if not (one_in_each_column and one_in_each_row):
            return None
        order = tuple(int(axis) for axis in lengths[:ndim].argmax(axis=1))
        if tuple(self.shape[axis] for axis in order) != target.shape:
            return None
        flips = tuple(row for row, axis in enumerate(order) if steps[row, axis] < 0)
        corner = [target.shape[row] - 1 if row in flips else 0 for row in range(3)]
        if np.abs(to_target[:3, 3] - corner).max() > ORIGIN_TOLERANCE:
            return None
        return Reorientation(order, flips)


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
