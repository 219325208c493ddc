"""What misfit needs of one subject: its detail at the matched points, and its field's strain."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from regeval.engine.jit import kernel
from regeval.engine.rows import Row, RowStore
from regeval.stack.grid import Grid
from regeval.stack.layout import Layout
from regeval.warps.algebra import fit_affine
from regeval.warps.fields import voxel_map
from regeval.warps.pull import pull_image
from regeval.warps.smoothing import blurred
from regeval.warps.working import WorkingImage, local_detail, scale_and_shift, working_image

BROADEST = 3.0  # scales: what is broader than this is bias, and not anatomy
SMOOTHING = 0.6  # voxels of the finest axis
# Organs differ in size, so a true field stretches. One that fits noise curls as well.
STRETCH_WEIGHT = 0.1
POSE_POINTS = 16  # along each axis


def working_voxel_size(scale: float, ndim: int) -> float:
    return scale / (3 if ndim == 2 else 1.8)


@dataclass(frozen=True, eq=False)
class Detail:
    """An original's local detail, with a mean square of 1 over its foreground.

    `fineness` is its mean squared gradient, per square millimetre. Blur lowers it.
    """

    working: WorkingImage
    values: np.ndarray
    foreground: np.ndarray
    fineness: float

    @classmethod
    def of(
        cls, image: np.ndarray, grid: Grid, scale: float, seen: np.ndarray | None = None
    ) -> "Detail":
        """Of the voxels that are `seen`, so that the edge of the rest is not taken for anatomy."""
        voxel_size = working_voxel_size(scale, grid.ndim)
        working = working_image(image, grid=grid, source="an image", voxel_size=voxel_size)
        if seen is not None and not seen.all():
            steps = np.diag(working.to_original)[:-1].astype(int)
            inner = ndimage.minimum_filter(seen.view(np.uint8), 2 * steps - 1)
            still = np.zeros((*working.values.shape, grid.ndim), np.float32)
            mask = pull_image(inner, still, working.to_original, "nearest")
            working = replace(working, mask=mask.astype(np.float32))
        return detail_of(working, scale)

    @cached_property
    def intensity(self) -> np.ndarray:
        return _smoothed(self.working.values, self.working.spacing)


def _smoothed(values: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    return blurred(values, SMOOTHING * spacing.min() / spacing)


def detail_of(working: WorkingImage, scale: float) -> Detail:
    spacing = working.spacing
    values = local_detail(working.values, BROADEST * scale / spacing, working.mask)
    values = _smoothed(values, spacing)
    foreground = working.foreground()
    inside = values * foreground
    values /= np.sqrt(np.vdot(inside, inside) / foreground.sum()) or 1
    steps = [np.diff(values, axis=axis) / size for axis, size in enumerate(spacing.tolist())]
    fineness = sum(float(np.vdot(step, step)) for step in steps) / foreground.sum()
    return Detail(working, values, foreground.view(np.uint8), fineness)


@dataclass(frozen=True, eq=False)
class FineLattice:
    """The points of the reference `grid`, about as far apart as a working image's voxels."""

    grid: Grid
    scale: float

    @property
    def strides(self) -> np.ndarray:
        wanted = working_voxel_size(self.scale, self.grid.ndim) / self.grid.spacing
        most = np.array(self.grid.shape) // 4
        return np.maximum(np.minimum(np.rint(wanted), most), 1).astype(int)

    @property
    def spans(self) -> tuple[slice, ...]:
        return tuple(slice(None, None, stride) for stride in self.strides.tolist())

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(np.ceil(np.divide(self.grid.shape, self.strides)).astype(int).tolist())

    @property
    def spacing(self) -> np.ndarray:
        return self.grid.spacing * self.strides

    @property
    def resolved(self) -> np.ndarray:
        """From 0 to 1 along each axis. Where anatomy passes from one thick slice to the next, a
        true field jumps by that thickness within a few pixels, which is no sign of over-fitting."""
        sizes = self.grid.spacing
        wanted = max(working_voxel_size(self.scale, self.grid.ndim), sizes.min())
        return np.minimum(wanted / sizes, 1) ** 2

    @cached_property
    def _jitter(self) -> np.ndarray:
        """Shared by all subjects, it makes every field interpolate, and so blur, alike."""
        draws = np.random.default_rng(0).random((self.grid.ndim, *self.shape), np.float32)
        return draws - np.float32(0.5)

    def turned_jitter(self, pose: np.ndarray) -> np.ndarray:
        """(*shape, ndim), as it lies in a subject of this `pose`."""
        return np.moveaxis(np.tensordot(pose.astype(np.float32), self._jitter, 1), 0, -1)

    def blurred(self, values: np.ndarray, scales: float) -> np.ndarray:
        """Values at these points, smoothed by a Gaussian that is this many `scales` wide."""
        return blurred(values, scales * self.scale / self.spacing)

    def map_to(self, grid: Grid) -> np.ndarray:
        """The matrix from these points' indices to a grid's voxels."""
        to_grid = scale_and_shift(self.strides, np.zeros(self.grid.ndim))
        return voxel_map(self.grid, grid) @ to_grid

    def still(self) -> np.ndarray:
        """The `vectors` of the identity."""
        return np.moveaxis(np.zeros((self.grid.ndim, *self.shape), np.float32), 0, -1)

    def vectors(self, field: np.ndarray) -> np.ndarray:
        """A field at these points, and in their steps. Each component lies whole in memory."""
        components = np.array(np.moveaxis(field[self.spans], -1, 0), np.float32, order="C")
        for component, stride in zip(components, self.strides.tolist(), strict=True):
            component /= stride
        return np.moveaxis(components, 0, -1)


@kernel
def _squared_gradients(
    planes: np.ndarray, undo: np.ndarray, scaling: np.ndarray, weight: float, out: np.ndarray
) -> None:
    """Differences are between neighbours, since central ones would miss a zigzag."""
    n_planes, n_lines, length = out.shape
    slopes = np.zeros((3, 3, length), np.float32)
    gaps = np.empty((3, 3, length), np.float32)
    first = 3 - len(planes)
    for a in range(n_planes):
        for b in range(n_lines):
            low_a, low_b = max(min(a, n_planes - 2), 0), max(min(b, n_lines - 2), 0)
            high_a, high_b = min(low_a + 1, n_planes - 1), min(low_b + 1, n_lines - 1)
            for i in range(first, 3):
                part = planes[i - first]
                line, ahead = part[a, b], part[a, b, 1:]
                for c in range(length):
                    slopes[i, 0, c] = part[high_a, b, c] - part[low_a, b, c]
                    slopes[i, 1, c] = part[a, high_b, c] - part[a, low_b, c]
                for c in range(length - 1):
                    slopes[i, 2, c] = ahead[c] - line[c]
                slopes[i, 2, length - 1] = slopes[i, 2, max(length - 2, 0)]
            for i in range(3):
                for j in range(3):
                    gain = scaling[i, j]
                    by_x, by_y, by_z = undo[i, 0] * gain, undo[i, 1] * gain, undo[i, 2] * gain
                    at_rest = (undo[i, j] - np.float32(i == j)) * gain
                    for c in range(length):
                        turned = by_x * slopes[0, j, c] + by_y * slopes[1, j, c]
                        gaps[i, j, c] = at_rest + turned + by_z * slopes[2, j, c]
            total = out[a, b]
            total[:] = 0
            for i in range(3):
                for j in range(3):
                    for c in range(length):
                        stretch = gaps[i, j, c] + gaps[j, i, c]
                        rotation = gaps[i, j, c] - gaps[j, i, c]
                        total[c] += np.float32(0.25) * (weight * stretch**2 + rotation**2)


def pose_of(vectors: np.ndarray, in_foreground: np.ndarray) -> np.ndarray:
    """The linear part of the affine nearest to the field, where it lands in the foreground."""
    strides = np.maximum(np.array(in_foreground.shape) // POSE_POINTS, 1)
    sample = tuple(slice(None, None, stride) for stride in strides.tolist())
    chosen = in_foreground[sample] > 0
    points = np.argwhere(chosen) * strides
    if len(points) <= 4 * len(strides):
        return np.eye(len(strides))
    pose = fit_affine(points, points + vectors[sample][chosen])[:-1, :-1]
    return pose if np.linalg.cond(pose) < 100 else np.eye(len(strides))


def strain_of(
    vectors: np.ndarray, pose: np.ndarray, spacing: np.ndarray, resolved: np.ndarray | float = 1
) -> np.ndarray:
    """log(1 + |rotation|² + STRETCH_WEIGHT |stretch|²) at each point of a field.

    Stretch and rotation are the symmetric and the skew part of the field's gradient in
    millimetres, once its overall `pose` is taken out. Motion along each axis counts as far as it
    is `resolved`.

    >>> along_x = Grid.unplaced((4, 4)).indices() * np.float32([2, 0])
    >>> round(float(np.exp(strain_of(along_x, np.eye(2), np.ones(2)).mean())), 3)
    1.4
    """
    ndim = len(spacing)
    layout = Layout.of_arrays(ndim)
    undo = np.eye(3, dtype=np.float32)
    undo[-ndim:, -ndim:] = np.linalg.inv(pose)
    planes = layout.planes(vectors)
    out = np.empty(planes.shape[1:], np.float32)
    moves, steps = (layout.by_volume_axes(sizes, 1) for sizes in (resolved * spacing, spacing))
    scaling = np.divide.outer(np.float32(moves), np.float32(steps))
    _squared_gradients(planes, undo, scaling, np.float32(STRETCH_WEIGHT), out)
    out += 1  # NumPy's log1p is not vectorised, and its precision near zero is not needed
    return np.log(out, out=out).reshape(vectors.shape[:-1])


class WarpedDetail(NamedTuple):
    """Rows over the fine lattice, which are zero where the field is NaN."""

    detail: Row
    in_foreground: Row
    strain: Row
    fineness: float
    intensity: Row | None = None


def warp_detail(
    detail: Detail,
    vectors: np.ndarray,
    lattice: FineLattice,
    store: RowStore,
    *,
    with_intensity: bool = False,
) -> WarpedDetail:
    """By a field's `lattice.vectors`."""
    working = detail.working
    matrix = np.linalg.solve(working.to_original, lattice.map_to(working.grid))
    in_foreground = pull_image(detail.foreground, vectors, matrix, "nearest")
    pose = pose_of(vectors, in_foreground)
    strain = strain_of(vectors, pose, lattice.spacing, lattice.resolved)
    vectors = np.add(vectors, lattice.turned_jitter(pose), out=np.empty_like(vectors))

    def kept(values: np.ndarray) -> Row:
        values[~np.isfinite(values)] = 0
        return store.keep(values.ravel())

    intensity = None
    if with_intensity:
        intensity = kept(
            pull_image(detail.intensity, vectors, matrix, "linear", working.background)
        )
    return WarpedDetail(
        detail=kept(pull_image(detail.values, vectors, matrix, "linear")),
        in_foreground=store.keep(in_foreground.ravel()),
        strain=kept(strain),
        fineness=detail.fineness,
        intensity=intensity,
    )


def detail_on_grid(image: np.ndarray, lattice: FineLattice, store: RowStore) -> WarpedDetail:
    """Of an image that lies on the lattice's grid already. A blank one has no detail."""
    if not np.fmin.reduce(image, axis=None) < np.fmax.reduce(image, axis=None):
        blank = np.zeros(np.prod(lattice.shape), np.float32)
        return WarpedDetail(store.keep(blank), store.keep(blank), store.keep(blank), 0.0)
    detail = Detail.of(image, lattice.grid, lattice.scale)
    return warp_detail(detail, lattice.still(), lattice, store)
