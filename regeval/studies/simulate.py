"""Simulated cohorts: one labelled template, varied in shape, contrast, bias and noise."""

import numpy as np
import xarray as xr
from scipy import ndimage

from regeval.engine.tasks import compute, task
from regeval.stack.grid import Grid
from regeval.stack.stacks import grid_of, make_stack
from regeval.warps import resample

SLICE_LEVEL = 88  # the template's axial slice through the caudate, putamen and thalamus
SLICE_SPREAD = 1.5  # mm between subjects, which varies the structures that a slice shows
SHAPE_SCALES = ((24.0, 2.0), (8.0, 1.0))  # mm: the smoothness and the size of each random flow
POSE_SPREAD = 0.025
POSE_SHIFT = 1.5  # mm
GAIN_SPREAD = 0.15
GAMMA_SPREAD = 0.1
BIAS_SPREAD = 0.04
NOISE = 0.015
LATTICE = 4.0  # mm between the nodes of the random fields


def _smooth_noise(rng: np.random.Generator, shape: tuple[int, ...], width: float) -> np.ndarray:
    noise = ndimage.gaussian_filter(rng.standard_normal(shape), width / LATTICE, mode="wrap")
    return (noise - noise.mean()) / noise.std()


def _random_flow(rng: np.random.Generator, lattice: tuple[int, ...]) -> np.ndarray:
    """Smooth vectors (*lattice, ndim) in millimetres, summed over SHAPE_SCALES."""
    flow = np.zeros((*lattice, len(lattice)))
    for width, size in SHAPE_SCALES:
        components = [_smooth_noise(rng, lattice, width) for _ in lattice]
        flow += size * np.stack(components, axis=-1)
    return flow


def _flowed(points: np.ndarray, flow: np.ndarray) -> np.ndarray:
    step = np.asarray(flow / 4, np.float32)
    for _ in range(4):  # small steps along a smooth flow do not fold
        points = points + resample.linear(step, points / LATTICE, extend=True)
    return points


def _posed(rng: np.random.Generator, points: np.ndarray, centre: np.ndarray) -> np.ndarray:
    ndim = len(centre)
    pose = np.eye(ndim) + POSE_SPREAD * rng.standard_normal((ndim, ndim))
    shift = POSE_SHIFT * rng.standard_normal(ndim)
    return (points - centre) @ pose + centre + shift


def _scanned(rng: np.random.Generator, anatomy: np.ndarray, bias: np.ndarray) -> np.ndarray:
    """The image, with a random contrast, noise and gain."""
    gamma = np.exp(GAMMA_SPREAD * rng.standard_normal())
    clean = anatomy**gamma
    in_foreground = clean > 0.01
    noise = NOISE * rng.standard_normal(clean.shape) * in_foreground
    noisy = clean * np.exp(BIAS_SPREAD * bias) + noise
    gain = 200 * np.exp(GAIN_SPREAD * rng.standard_normal())
    return (gain * np.abs(noisy)).astype(np.float32)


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
    shape = tuple(int(size / voxel_size) for size in source.shape[:ndim])
    grid = Grid(shape, affine)
    intensities = template.to_numpy()[0] / 255
    if voxel_size > 1:
        intensities = ndimage.gaussian_filter(intensities, (voxel_size - 1) / 2)
    regions = atlas.to_numpy()[0]
    extent = intensities.shape[:ndim]
    lattice = tuple(int(size / LATTICE) + 2 for size in extent)

    def subject(index: int) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng([seed, index])
        points = grid.indices() * voxel_size
        bias = resample.linear(_smooth_noise(rng, lattice, 40.0), points / LATTICE, extend=True)
        points = _flowed(points, _random_flow(rng, lattice))
        points = _posed(rng, points, centre=np.array(extent) / 2)
        if ndim == 2:
            level = SLICE_LEVEL + SLICE_SPREAD * rng.standard_normal()
            points = np.concatenate([points, np.full((*shape, 1), level)], axis=-1)
        image = _scanned(rng, resample.linear(intensities, points), bias)
        return image, resample.nearest(regions, points)

    tasks = [task(subject, index) for index in range(n_subjects)]
    images, labels = zip(*compute(tasks, "Simulating"), strict=True)
    names = [f"simulated-{index:03d}" for index in range(n_subjects)]
    return (
        make_stack(np.stack(images), grid, names),
        make_stack(np.stack(labels), grid, names),
    )


def slices_at(template: xr.DataArray, levels: list[float], size: int) -> xr.DataArray:
    """Square 8-bit slices of a 1 mm volume, with room round the brain for it to be shifted."""
    volume = template.to_numpy()[0]
    pixel_size = 1.1 * max(volume.shape[:2]) / size
    width = max(pixel_size - 1, 0) / 2
    smooth = ndimage.gaussian_filter(volume, (width, width, 0))
    grid = Grid((size, size), grid_of(template).affine @ np.diag([pixel_size, pixel_size, 1, 1]))
    points = (grid.indices() - (size - 1) / 2) * pixel_size + (np.array(volume.shape[:2]) - 1) / 2
    planes = [np.dstack([points, np.full(grid.shape, level)]) for level in levels]
    slices = np.rint([resample.linear(smooth, plane) for plane in planes])
    return make_stack(slices.astype(np.uint8), grid, [f"z = {level:g}" for level in levels])
