"""Simulated cohorts: one labelled template, varied in shape, contrast, bias and noise."""

import numpy as np
import xarray as xr
from scipy import ndimage

from regeval.core.grid import Grid
from regeval.core.stacks import grid_of, make_stack
from regeval.engine.tasks import compute, task
from regeval.warps import resample

SLICE_LEVEL = 88  # the template's axial slice through the caudate, putamen and thalamus
SLICE_SPREAD = 1.5  # mm between subjects, which varies the structures that a slice shows
SHAPE_SCALES = ((24.0, 2.0), (8.0, 1.0))  # mm: the smoothness and the size of each random flow
POSE_SPREAD = 0.025
POSE_SHIFT = 1.5  # mm
GAIN_SPREAD, GAMMA_SPREAD, BIAS_SPREAD, NOISE = 0.15, 0.1, 0.04, 0.015
LATTICE = 4.0  # mm between the nodes of the random fields


def _smooth_noise(rng: np.random.Generator, shape: tuple[int, ...], width: float) -> np.ndarray:
    noise = ndimage.gaussian_filter(rng.standard_normal(shape), width / LATTICE, mode="wrap")
    return (noise - noise.mean()) / noise.std()


def _subject(
    *, template: np.ndarray, atlas: np.ndarray, grid: Grid, voxel_size: float, entropy: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    rng, ndim = np.random.default_rng(entropy), grid.ndim
    lattice = tuple(int(size / LATTICE) + 2 for size in template.shape[:ndim])
    points = grid.indices() * voxel_size
    bias = resample.linear(_smooth_noise(rng, lattice, 40.0), points / LATTICE, extend=True)
    flow = sum(
        size * np.stack([_smooth_noise(rng, lattice, width) for _ in range(ndim)], axis=-1)
        for width, size in SHAPE_SCALES
    )
    for _ in range(4):  # small steps along a smooth flow do not fold
        points = points + resample.linear(
            np.asarray(flow / 4, np.float32), points / LATTICE, extend=True
        )
    centre = np.array(template.shape[:ndim]) / 2
    pose = np.eye(ndim) + POSE_SPREAD * rng.standard_normal((ndim, ndim))
    points = (points - centre) @ pose + centre + POSE_SHIFT * rng.standard_normal(ndim)
    if ndim == 2:
        level = np.full((*grid.shape, 1), SLICE_LEVEL + SLICE_SPREAD * rng.standard_normal())
        points = np.concatenate([points, level], axis=-1)
    clean = resample.linear(template, points) ** np.exp(GAMMA_SPREAD * rng.standard_normal())
    noisy = clean * np.exp(BIAS_SPREAD * bias) + NOISE * rng.standard_normal(grid.shape) * (
        clean > 0.01
    )
    image = 200 * np.exp(GAIN_SPREAD * rng.standard_normal()) * np.abs(noisy)
    return image.astype(np.float32), resample.nearest(atlas, points)


def simulate_cohort(
    template: xr.DataArray,
    atlas: xr.DataArray,
    n_subjects: int,
    ndim: int,
    voxel_size: float,
    seed: int,
) -> tuple[xr.DataArray, xr.DataArray]:
    """Images and labels from a 1 mm template. Subject i is the same in a cohort of any size."""
    source = grid_of(template)
    affine = source.affine @ np.diag([voxel_size] * ndim + [1.0] * (4 - ndim))
    if ndim == 2:
        affine[:, 3] += SLICE_LEVEL * affine[:, 2]
    grid = Grid(tuple(int(size / voxel_size) for size in source.shape[:ndim]), affine)
    intensities = template.to_numpy()[0] / 255
    if voxel_size > 1:
        intensities = ndimage.gaussian_filter(intensities, (voxel_size - 1) / 2)
    settings = {"template": intensities, "atlas": atlas.to_numpy()[0], "grid": grid}
    tasks = [
        task(_subject, voxel_size=voxel_size, entropy=[seed, i], **settings)
        for i in range(n_subjects)
    ]
    images, labels = zip(*compute(tasks, "Simulating"), strict=True)
    names = [f"simulated-{index:03d}" for index in range(n_subjects)]
    return (
        make_stack(np.stack(images), grid, names),
        make_stack(np.stack(labels), grid, names),
    )
