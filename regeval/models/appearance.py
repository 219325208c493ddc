"""The appearance model of Cootes, Edwards and Taylor (1998), and its scores in image space."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import xarray as xr

from regeval.core.neighbours import Direction, Settings, Tally, estimate
from regeval.core.texture import (
    RELATIVE_ZERO,
    mode_variances,
    principal_parameters,
)
from regeval.engine.tasks import compute, task
from regeval.errors import InputError, check_positive
from regeval.kernels.normals import standard_normals
from regeval.kernels.shuffle import FAR, Neighbourhoods
from regeval.stack.grid import Grid
from regeval.stack.group import Group
from regeval.stack.stacks import each_subject, grid_of, make_stack, subjects_of, with_data
from regeval.warps.algebra import fit_affine, preimages
from regeval.warps.fields import endpoints, transformed, voxel_map
from regeval.warps.pull import subject_points
from regeval.warps.resample import linear

POSES = ("affine", "similarity", "none")
FOREGROUND = 0.1  # of the way from the mean texture's darkest value to its bright level

BLOCK_VALUES = 2**18
TASK_SAMPLES = 250  # each task finds its own nearest samples, and prunes better the more it sees
MEASURES: tuple[Direction, ...] = ("specificity", "generalisation")


def _fit_similarity(points: np.ndarray, images: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Procrustes' rotation and scale, which are found in millimetres."""
    source = (points - points.mean(axis=0)) * spacing
    target = (images - images.mean(axis=0)) * spacing
    u, sizes, vt = np.linalg.svd(target.T @ source)
    signs = np.ones(len(sizes))
    signs[-1] = np.sign(np.linalg.det(u @ vt))  # no reflection
    rotation = (u * signs) @ vt
    in_millimetres = rotation * (sizes @ signs) / (source**2).sum()
    matrix = np.eye(len(spacing) + 1)
    matrix[:-1, :-1] = in_millimetres * spacing / spacing[:, None]
    matrix[:-1, -1] = images.mean(axis=0) - matrix[:-1, :-1] @ points.mean(axis=0)
    return matrix


def _texture(
    image: np.ndarray, field: np.ndarray, *, matrix: np.ndarray, source: str
) -> tuple[np.ndarray, float, float]:
    """The shape-free image at zero mean and unit variance, and the mean and deviation it had."""
    if not np.isfinite(field).all():
        raise InputError(f"the field for {source} holds NaN, so its shape cannot be modelled")
    points = subject_points(field, matrix, image.shape, source)
    values = linear(np.nan_to_num(image), points, extend=True)
    mean = values.mean(dtype=float)
    deviation = values.std(dtype=float)
    if deviation <= 1e-6 * abs(mean):
        raise InputError(f"{source}: the image is constant, so it shows nothing")
    return np.asarray((values - mean) / deviation, np.float32), mean, deviation


def _without_pose(
    image: np.ndarray,
    field: np.ndarray,
    *,
    matrix: np.ndarray,
    grid: Grid,
    foreground: np.ndarray,
    pose: str,
) -> tuple[np.ndarray, np.ndarray]:
    """The subject's shape as a displacement, and its image, both with its pose undone."""
    indices = grid.indices()
    ends = endpoints(field)
    fitted = np.eye(grid.ndim + 1)
    if pose != "none":
        pairs = indices[foreground].astype(float), ends[foreground].astype(float)
        fitted = fit_affine(*pairs) if pose == "affine" else _fit_similarity(*pairs, grid.spacing)
    shape = transformed(ends, np.linalg.inv(fitted)) - indices
    points = transformed(indices, matrix @ fitted)
    return shape, linear(np.nan_to_num(image), points, extend=True)


def _stacked_results(tasks: list) -> list[np.ndarray]:
    """One array, subject first, for each of the values that the subjects' tasks return."""
    results = compute(tasks)
    return [np.array(values) for values in zip(*results, strict=True)]


def _scaled_products(centred: np.ndarray, least_variance: float) -> np.ndarray:
    """Inner products of unit total variance; none where the variation is only rounding."""
    rows = centred.reshape(len(centred), -1)
    n_blocks = rows.size // 2**22 + 1
    blocks = (block.astype(float) for block in np.array_split(rows, n_blocks, axis=1))
    products = np.sum([block @ block.T for block in blocks], axis=0)
    variance = np.trace(products) / rows.size
    if variance > least_variance:
        return products / np.trace(products) * (len(rows) - 1)
    return 0 * products


class AppearanceFit:
    """The modes of shape and texture together, of images that are paired with their fields."""

    def __init__(self, images: Group, fields: xr.DataArray, n_modes: int | None, pose: str) -> None:
        grid = grid_of(fields)
        matrices = [voxel_map(grid, member.grid, member.source) for member in images]
        subjects = list(zip(images, each_subject(fields.data), matrices, strict=True))

        texture_tasks = [
            task(_texture, member.data, field, matrix=matrix, source=member.source)
            for member, field, matrix in subjects
        ]
        textures, means, deviations = _stacked_results(texture_tasks)
        self._mean_texture = textures.mean(axis=0)
        dark, bright = np.percentile(self._mean_texture, [1, 99.5])
        foreground = self._mean_texture >= dark + FOREGROUND * (bright - dark)

        settings = {"grid": grid, "foreground": foreground, "pose": pose}
        pose_tasks = [
            task(_without_pose, member.data, field, matrix=matrix, **settings)
            for member, field, matrix in subjects
        ]
        shapes, posed = _stacked_results(pose_tasks)
        self._mean_shape = shapes.mean(axis=0)
        self._indices = grid.indices()

        posed = ((posed.T - means) / deviations).T.astype(np.float32, order="C")
        self.images: xr.DataArray = make_stack(posed, grid, subjects_of(fields))
        shapes -= self._mean_shape
        textures -= self._mean_texture

        # Fields are arbitrary in the background, so only the foreground's shape counts.
        shape_products = _scaled_products(shapes[:, foreground], 1e-6)
        texture_products = _scaled_products(textures, RELATIVE_ZERO)
        self.parameters = principal_parameters(shape_products + texture_products, n_modes)
        self.variances = mode_variances(self.parameters)
        eigenvalues = (self.parameters**2).sum(axis=0)
        weights = np.asarray(self.parameters / eigenvalues, np.float32).T
        self._shape_modes = np.tensordot(weights, shapes, axes=1)
        self._texture_modes = np.tensordot(weights, textures, axes=1)

    def synthesise(self, parameters: np.ndarray) -> np.ndarray:
        """The images at some parameters: shape `(M, *grid)`.

        Parameters
        ----------
        parameters
            Shape (M, modes), or (modes,) for one image. Modes left off the end are at 0.
        """
        parameters = np.atleast_2d(np.asarray(parameters, np.float32))
        n_modes = parameters.shape[1]
        if n_modes > len(self.variances) or not np.isfinite(parameters).all():
            raise InputError(
                f"parameters must be finite, for at most the model's {len(self.variances)} modes"
            )
        shapes = np.tensordot(parameters, self._shape_modes[:n_modes], axes=1)
        images = np.tensordot(parameters, self._texture_modes[:n_modes], axes=1)
        for shape, image in zip(shapes, images, strict=True):
            shape += self._mean_shape
            sources = preimages(shape, self._indices, self._indices - shape)
            image[:] = linear(image + self._mean_texture, sources, extend=True)
        return images

    def sample(self, n_samples: int, rng: np.random.Generator) -> np.ndarray:
        """Draw images from the model: shape `(n_samples, *grid)`.

        Parameters
        ----------
        n_samples
            How many to draw.
        rng
            The source of their Gaussian parameters.
        """
        normals = rng.standard_normal((n_samples, len(self.variances)))
        return self.synthesise(normals * np.sqrt(self.variances))

    def project(self, n_modes: int | None = None) -> xr.DataArray:
        """Each training image as the model represents it.

        Parameters
        ----------
        n_modes
            How many of the first modes to use. By default all are used.
        """
        tasks = [task(self.synthesise, parameters=row[:n_modes]) for row in self.parameters]
        return with_data(self.images, np.concatenate(compute(tasks)))


def shuffle_scores(
    training: np.ndarray,
    draw: Callable[[range], np.ndarray],
    n_samples: int,
    radii: Sequence[float],
    power: float = 1,
) -> xr.Dataset:
    """Both measures at each radius, for samples that `draw` makes from their numbers."""
    radii = sorted({check_positive("a radius", radius) for radius in np.atleast_1d(radii).tolist()})
    if not radii:
        raise InputError("at least one radius is needed")
    searches = [
        Settings(measure, n_samples, power=power).checked(len(training)) for measure in MEASURES
    ]
    n_samples = searches[0].n_samples
    layout = Neighbourhoods(training.shape[1:], radii)
    step = max(BLOCK_VALUES // layout.size, 1)

    def tally_samples(images: np.ndarray, samples: range) -> list[list[Tally]]:
        tallies = [[Tally(search, len(images)) for _ in layout.ends] for search in searches]
        row_best = np.full((len(layout.ends), len(images)), FAR)
        for first in range(0, len(samples), step):
            block = layout.laid_out(draw(samples[first : first + step]))
            distances = layout.nearest_distances(images, block, row_best)
            for by_radius in tallies:
                for tally, matrix in zip(by_radius, distances, strict=True):
                    tally.add_matrix(matrix)
        return tallies

    laid_out = task(layout.laid_out, images=training)
    n_tasks = 2 * math.ceil(n_samples / (2 * TASK_SAMPLES))
    bounds = np.linspace(0, n_samples, n_tasks + 1).astype(int)
    tasks = [task(tally_samples, laid_out, samples=range(*span)) for span in pairwise(bounds)]
    parts = compute(tasks, "Synthesising")
    variables: dict[str, tuple] = {}
    for m, measure in enumerate(MEASURES):
        found = [estimate([part[m][r] for part in parts]) for r in range(len(radii))]
        variables[measure] = ("radius", [one.value for one in found])
        variables[f"{measure}_stderr"] = ("radius", [one.stderr for one in found])
        if measure == "specificity":
            counts = np.array([one.per_subject for one in found])
    return xr.Dataset(
        {**variables, "voronoi_count": (("radius", "subject"), counts)},
        coords={"radius": ("radius", radii, {"units": "voxels"})},
        attrs={"n_samples": n_samples, "power": searches[0].power},
    )


def model_samples(model: AppearanceFit, n_modes: int, seed: int, samples: range) -> np.ndarray:
    normals = standard_normals(seed, samples.start, samples.stop, n_modes)
    return model.synthesise(normals * np.sqrt(model.variances[:n_modes]))
