"""What lies around each matched point in a subject's own image.

A registration can make the matched intensities agree by bending; it cannot bend their
surroundings, which are read at fixed offsets in the original.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage
from scipy.linalg import polar

from regeval.core.grid import Grid
from regeval.core.stacks import as_mask, grid_of, make_stack, subjects_of
from regeval.engine.tasks import compute, each_subject, task
from regeval.errors import InputError, check_positive
from regeval.models.gram import gram_of
from regeval.warps.algebra import overall_affine
from regeval.warps.fields import transformed, voxel_map
from regeval.warps.groups import Subject
from regeval.warps.pull import subject_points
from regeval.warps.resample import linear, nearest
from regeval.warps.working import FOREGROUND, WorkingImage, working_image

SCALES_A_RADIUS = 9  # the scale is this much smaller than the head: about 4 mm for a human brain
LEAST_SCALE = 2  # voxels
OFFSETS = (0.5, 1.0, 1.5)  # in scales, both ways along each axis
SMOOTHING, LATTICE = 0.175, 0.75  # in scales
FAINT = 0.05  # of the bright level: fainter contrast is not amplified
LEAST_STRENGTH = 0.8  # of the original's contrast: dwelling on flat parts gains nothing below this


@dataclass(frozen=True, eq=False)
class _Contrast(WorkingImage):
    head: np.ndarray


def _head_radius(image: np.ndarray, *, grid: Grid, source: str) -> float:
    """The root mean square distance of the foreground from its centre, along one axis."""
    coarse = working_image(
        image, grid=grid, source=source, voxel_size=(grid.spacing * grid.shape).max() / 128
    )
    points = np.argwhere(coarse.values > FOREGROUND) * coarse.spacing
    return float(np.sqrt(points.var(axis=0).mean()))


def natural_scale(subjects: list[Subject]) -> float:
    """In millimetres. It comes from the originals alone, so it is the same for every method."""
    sample = sorted(subjects, key=lambda subject: subject.name)[:: -(-len(subjects) // 40)]
    radii = compute([task(_head_radius, s.data, grid=s.grid, source=s.source) for s in sample])
    finest = np.median([subject.grid.spacing.min() for subject in subjects])
    return float(max(np.median(radii) / SCALES_A_RADIUS, LEAST_SCALE * finest))


def _local_contrast(image: np.ndarray, *, grid: Grid, source: str, scale: float) -> _Contrast:
    """Detail over its local strength, which evens out bias, gain and strong edges."""
    working = working_image(
        image, grid=grid, source=source, voxel_size=scale / (3 if grid.ndim == 2 else 1.8)
    )
    widths = scale / working.spacing
    detail = working.values - ndimage.gaussian_filter(working.values, widths)
    contrast = detail / np.sqrt(ndimage.gaussian_filter(detail**2, widths) + np.float32(FAINT**2))
    contrast, head = (
        ndimage.gaussian_filter(contrast, SMOOTHING * widths),
        working.values > FOREGROUND,
    )
    contrast /= np.sqrt((contrast**2).sum(dtype=float) / head.sum())
    return _Contrast(contrast, grid, working.to_original, head)


def _turned_axes(field: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Rows of one millimetre, in reference voxels, turned as the whole field turns the head."""
    linear_part = overall_affine(field)[:-1, :-1] * spacing[:, None] / spacing
    turn = polar(linear_part)[0] if np.linalg.det(linear_part) > 0.01 else np.eye(len(spacing))
    return turn.T / spacing


def _coverage(contrast: WorkingImage, points: np.ndarray, scale: float) -> float:
    """The share of the image's contrast that has a matched point in its neighbourhood."""
    cell = np.maximum(np.rint(2 * scale / contrast.spacing), 1).astype(int)
    energy = contrast.values.astype(float) ** 2
    for axis, size in enumerate(cell):
        energy = np.add.reduceat(energy, np.arange(0, energy.shape[axis], size), axis)
    numbers = np.arange(1, energy.size + 1).reshape(energy.shape)
    reached = np.unique(nearest(numbers, (points + 0.5) / cell - 0.5))
    return float(energy.ravel()[reached[reached > 0] - 1].sum() / energy.sum())


def _surroundings(
    field: np.ndarray,
    *,
    contrast: _Contrast,
    source: str,
    grid: Grid,
    lattice: tuple[slice, ...],
    inside: np.ndarray,
    scale: float,
) -> tuple[np.ndarray, float, float]:
    """Values (points, offsets) round the matches of the lattice's points; their mean square
    for each match in the head, which is 1 over the whole original; and their coverage."""
    to_subject, to_working = (
        voxel_map(grid, contrast.grid, source),
        np.linalg.inv(contrast.to_original),
    )
    points = transformed(
        subject_points(field, to_subject, contrast.grid.shape, source)[lattice], to_working
    )
    axes = np.float32(
        scale * _turned_axes(field, grid.spacing) @ (to_working @ to_subject)[:-1, :-1].T
    )
    offsets = np.concatenate([sign * size * axes for size in OFFSETS for sign in (1, -1)])
    # The same jitter for all subjects makes every field interpolate, and so blur, alike.
    jitter = (np.random.default_rng(0).random(points.shape, np.float32) - 0.5)[inside] @ axes / 2
    values = linear(contrast.values, (points[inside] + jitter)[:, None] + offsets)
    in_head = max(np.count_nonzero(nearest(contrast.head, points[inside])), 1)
    return (
        values,
        (values**2).sum(dtype=float) / len(offsets) / in_head,
        _coverage(contrast, points, scale),
    )


@dataclass(frozen=True, eq=False)
class Context:
    """The originals' local contrast, made once for any number of registrations."""

    contrasts: list[_Contrast]
    sources: list[str]
    scale: float

    @classmethod
    def of(cls, subjects: list[Subject], scale: float | None = None) -> "Context":
        scale = natural_scale(subjects) if scale is None else check_positive("scale", scale)
        tasks = [
            task(_local_contrast, s.data, grid=s.grid, source=s.source, scale=scale)
            for s in subjects
        ]
        return cls(
            compute(tasks, "Reading originals"), [subject.source for subject in subjects], scale
        )

    def products(self, fields: xr.DataArray, mask: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """The N x N inner products of the subjects' surroundings, and each subject's coverage.

        What a field never reaches counts as matching nothing, so dwelling on an easy part of
        the image does not pay.
        """
        grid, mask = grid_of(fields), as_mask(mask, fields)
        strides = np.maximum(np.rint(LATTICE * self.scale / grid.spacing), 1).astype(int)
        lattice = tuple(
            slice((size - 1) % step // 2, None, step)
            for size, step in zip(grid.shape, strides, strict=True)
        )
        inside = (np.ones(grid.shape, bool) if mask is None else mask)[lattice]
        if not inside.any():
            raise InputError(f"the mask is too small for a scale of {self.scale:.3g} mm")
        settings = {"grid": grid, "lattice": lattice, "inside": inside, "scale": self.scale}
        rows = zip(each_subject(fields.data), self.contrasts, self.sources, strict=True)
        found = [
            task(_surroundings, field, contrast=c, source=s, **settings) for field, c, s in rows
        ]
        shape = (int(inside.sum()), 2 * grid.ndim * len(OFFSETS))
        values, strengths, coverage = zip(*compute(found, "Matching"), strict=True)
        gram = gram_of(
            make_stack(np.array(values), Grid.unplaced(shape), subjects_of(fields)), None
        )
        shares = np.sqrt(coverage) / np.where(gram.deviations > 0, gram.deviations, np.inf)
        correlations = gram.covariance * np.outer(shares, shares)
        np.fill_diagonal(correlations, 1)
        sizes = np.sqrt(np.maximum(strengths, LEAST_STRENGTH))
        return correlations * np.outer(sizes, sizes), np.array(coverage)
