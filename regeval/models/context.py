"""What lies around each matched point in a subject's own image.

A registration can make the matched intensities agree by bending; it cannot bend their
surroundings, which are read at fixed offsets in the original.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import polar

from regeval.core.texture import gram_of_rows
from regeval.engine.rows import Row
from regeval.stack.grid import Grid
from regeval.warps.algebra import fit_affine, sparse_voxels
from regeval.warps.fields import transformed, voxel_map
from regeval.warps.resample import linear_around, nearest
from regeval.warps.smoothing import blurred, cell_sums
from regeval.warps.working import WorkingImage, local_detail, working_image

SCALES_A_RADIUS = 9  # the scale is this much smaller than the foreground: about 4 mm for a brain
LEAST_SCALE = 2  # voxels
OFFSETS = (0.5, 1.0, 1.5)  # in scales, both ways along each axis
SMOOTHING = 0.175  # in scales
LATTICE = 0.75  # in scales
LEAST_STRENGTH = 0.8  # of the original's contrast: dwelling on flat parts gains nothing below this


def foreground_radius(image: np.ndarray, grid: Grid, source: str) -> float:
    """The root mean square distance of the foreground from its centre, along one axis."""
    voxel_size = (grid.spacing * grid.shape).max() / 128
    coarse = working_image(image, grid=grid, source=source, voxel_size=voxel_size, order="K")
    foreground = coarse.foreground()
    variances = []
    for axis, step in enumerate(coarse.spacing):
        counts = foreground.sum(tuple(set(range(foreground.ndim)) - {axis}), np.int32)
        places = step * np.arange(len(counts))
        centre = np.average(places, weights=counts)
        variances.append(np.average((places - centre) ** 2, weights=counts))
    return float(np.sqrt(np.mean(variances)))


def scale_for(radius: float, finest_spacing: float) -> float:
    return float(max(radius / SCALES_A_RADIUS, LEAST_SCALE * finest_spacing))


def scale_of_grid(grid: Grid) -> float:
    """As if the foreground took up most of it, for when no original is known."""
    radius = 0.23 * np.sqrt(np.mean((grid.spacing * grid.shape) ** 2))
    return scale_for(radius, grid.spacing.min())


class Contrast(NamedTuple):
    """A working `image` whose values are the local contrast, and its original `foreground`."""

    image: WorkingImage
    foreground: np.ndarray


def local_contrast(working: WorkingImage, scale: float) -> Contrast:
    widths = scale / working.spacing
    contrast = blurred(local_detail(working.values, widths), SMOOTHING * widths)
    foreground = working.foreground()
    contrast /= np.sqrt((contrast**2).sum(dtype=float) / foreground.sum())
    return Contrast(replace(working, values=contrast), foreground)


class Matches(NamedTuple):
    """All that the score needs of a field: its vectors on the lattice, and on `sparse_voxels`."""

    on_lattice: np.ndarray
    sparse: np.ndarray


@dataclass(frozen=True, eq=False)
class Lattice:
    """The points of the reference `grid` round whose matches the contrast is read."""

    grid: Grid
    scale: float

    @property
    def spans(self) -> tuple[slice, ...]:
        strides = np.maximum(np.rint(LATTICE * self.scale / self.grid.spacing), 1).astype(int)
        pairs = zip(self.grid.shape, strides.tolist(), strict=True)
        return tuple(slice((size - 1) % stride // 2, size, stride) for size, stride in pairs)

    @property
    def n_offsets(self) -> int:
        return 2 * len(OFFSETS) * self.grid.ndim

    @cached_property
    def indices(self) -> np.ndarray:
        axes = [np.arange(s.start, s.stop, s.step, dtype=np.float32) for s in self.spans]
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)

    @cached_property
    def jitter(self) -> np.ndarray:
        """(points, ndim). Shared by all subjects, it makes every field interpolate alike."""
        draws = np.random.default_rng(0).random(self.indices.shape, np.float32)
        return (draws - 0.5).reshape(-1, self.grid.ndim)

    def matches(self, field: np.ndarray) -> Matches:
        on_lattice = np.array(field[self.spans], np.float32, order="C")
        return Matches(on_lattice, field[tuple(sparse_voxels(self.grid.shape).T)])


def _turned_axes(affine: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Rows of one millimetre, in reference voxels, turned as the whole field turns the anatomy."""
    linear_part = affine[:-1, :-1] * spacing[:, None] / spacing
    turn = polar(linear_part)[0] if np.linalg.det(linear_part) > 0.01 else np.eye(len(spacing))
    return turn.T / spacing


def _coverage(contrast: WorkingImage, points: np.ndarray, scale: float) -> float:
    """The share of the image's contrast that has a matched point in its neighbourhood."""
    cell = np.maximum(np.rint(2 * scale / contrast.spacing), 1).astype(int)
    energy = cell_sums(np.square(contrast.values, dtype=float), cell)
    numbers = np.arange(1, energy.size + 1).reshape(energy.shape)
    visits = nearest(numbers, (points + 0.5) / cell - 0.5)
    reached = np.bincount(visits.ravel(), minlength=energy.size + 1)[1:] > 0
    return float(energy.ravel()[reached].sum() / energy.sum())


class Surroundings(NamedTuple):
    """`strength` is the readings' mean square a foreground match: 1 over a whole original."""

    readings: Row
    mean: float
    strength: float
    coverage: float


class ContextScope(NamedTuple):
    """The points of a `lattice` that are `counted`.

    `unmapped` flags the vectors that some field of the comparison lacks, and so none may use.
    """

    lattice: Lattice
    counted: np.ndarray
    unmapped: Matches | None


def surroundings_of(contrast: Contrast, matches: Matches, scope: ContextScope) -> Surroundings:
    """Read round the matches of the points that are counted."""
    image, foreground = contrast
    lattice, counted, unmapped = scope
    known = slice(None) if unmapped is None else ~unmapped.sparse
    voxels = sparse_voxels(lattice.grid.shape)[known]
    affine = fit_affine(voxels, voxels + matches.sparse[known])
    indices = lattice.indices
    ends = indices + matches.on_lattice
    if unmapped is not None:  # a gap is not held against any field's coverage
        ends[unmapped.on_lattice] = transformed(indices[unmapped.on_lattice], affine)
    to_working = np.linalg.solve(image.to_original, voxel_map(lattice.grid, image.grid))
    points = transformed(ends, to_working)

    in_reference = lattice.scale * _turned_axes(affine, lattice.grid.spacing)
    axes = (in_reference @ to_working[:-1, :-1].T).astype(np.float32)
    offsets = np.concatenate([sign * size * axes for size in OFFSETS for sign in (1, -1)])
    chosen = slice(None) if counted.all() else counted.ravel()
    centres = points.reshape(-1, len(axes))[chosen]
    jittered = centres + lattice.jitter[chosen] @ axes / 2
    readings, total, squares = linear_around(image.values, jittered, offsets)
    in_foreground = max(int(np.count_nonzero(nearest(foreground, centres))), 1)
    return Surroundings(
        readings.ravel(),
        mean=total / readings.size,
        strength=squares / len(offsets) / in_foreground,
        coverage=_coverage(image, points, lattice.scale),
    )


def unmoved_coverage(image: WorkingImage, lattice: Lattice) -> float:
    """That of a field that moves nothing."""
    to_working = np.linalg.solve(image.to_original, voxel_map(lattice.grid, image.grid))
    return _coverage(image, transformed(lattice.indices, to_working), lattice.scale)


def context_products(subjects: Sequence[Surroundings]) -> np.ndarray:
    """The N x N inner products of the subjects' surroundings.

    What a field never reaches counts as matching nothing, so dwelling on an easy part of the
    image does not pay.
    """
    rows, means, strengths, coverage = zip(*subjects, strict=True)
    gram = gram_of_rows(rows, np.array(means), np.ones(len(rows[0]), bool))
    shares = np.sqrt(coverage) / np.where(gram.deviations > 0, gram.deviations, np.inf)
    correlations = gram.covariance * np.outer(shares, shares)
    np.fill_diagonal(correlations, 1)
    sizes = np.sqrt(np.maximum(strengths, LEAST_STRENGTH))
    return correlations * np.outer(sizes, sizes)
