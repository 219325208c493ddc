"""The metrics paper's simulated true fields: a random affine for each region, made smooth."""

from collections.abc import Sequence
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage
from scipy.spatial.transform import Rotation

from regeval.core.grid import Grid
from regeval.core.labels import integer_labels
from regeval.core.lazy import each_subject
from regeval.core.stacks import StackLike, as_stack, grid_of, sources_of, subjects_of
from regeval.engine.tasks import compute, task
from regeval.errors import InputError, brief, check_count, check_positive, listed
from regeval.warps.fields import make_fields
from regeval.warps.jacobian import central_determinant


class Variances(NamedTuple):
    """The paper's, by default. It gives no units: we take millimetres and degrees."""

    translation: float = 1.0
    rotation: float = 1.0
    scale: float = 0.1
    shear: float = 0.1

    @classmethod
    def of(cls, given: Sequence[float]) -> "Variances":
        if np.shape(given) != (len(cls._fields),):
            raise InputError(f"give four variances, of {listed(cls._fields)}, not {brief(given)}")
        return cls(*(check_positive("a variance", one, or_zero=True) for one in given))


PAPERS_VARIANCES = Variances()
JACOBIAN_RANGE = (0.125, 8.0)
STEEPEST = 0.5  # mm a millimetre


def _random_affine(
    rng: np.random.Generator, ndim: int, variances: Variances
) -> tuple[np.ndarray, np.ndarray]:
    turns_about = [1, 1, 1] if ndim == 3 else [0, 0, 1]
    angles = rng.normal(0, np.sqrt(variances.rotation), 3) * turns_about
    rotation = Rotation.from_euler("xyz", angles, degrees=True).as_matrix()[:ndim, :ndim]
    shears = rng.normal(0, np.sqrt(variances.shear), (ndim, ndim))
    shear = np.eye(ndim) + np.triu(shears, 1)
    scales = rng.normal(1, np.sqrt(variances.scale), ndim)
    shift = rng.normal(0, np.sqrt(variances.translation), ndim)
    return rotation @ shear * scales, shift


def _too_rough(parts: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Voxels beside a step of over STEEPEST in `parts` (ndim, *grid), which is in millimetres."""
    rough = np.zeros(parts.shape[1:], bool)
    for axis, step in enumerate(spacing):
        steep = np.abs(np.diff(parts, axis=axis + 1)).max(axis=0) > STEEPEST * step
        along = np.moveaxis(rough, axis, 0)
        steep = np.moveaxis(steep, axis, 0)
        along[1:] |= steep
        along[:-1] |= steep
    if not rough.any():
        jacobian = central_determinant(np.moveaxis(parts, 0, -1) / spacing)
        rough = (jacobian < JACOBIAN_RANGE[0]) | (jacobian > JACOBIAN_RANGE[1])
    return rough


def _smooth_where_rough(parts: np.ndarray, brain: np.ndarray, spacing: np.ndarray) -> None:
    """Smooth `parts` (ndim, *grid) in place, inside the brain, until none of it is too rough."""
    for attempt in count():
        rough = _too_rough(parts, spacing)
        if not rough.any():
            return
        # Narrow smoothing only passes a steep step on to the next voxel, so it widens with time.
        reach = 1 + attempt // 25
        width = 2 * reach + 1
        widened = ndimage.maximum_filter(rough, width)
        near = ndimage.uniform_filter(np.asarray(widened, np.float32), width)
        smooth = ndimage.uniform_filter(parts, width, mode="constant", axes=range(1, parts.ndim))
        parts += near * brain * (smooth - parts)


def regional_field(
    labels: np.ndarray,
    *,
    spacing: np.ndarray,
    entropy: list[int],
    variances: Variances,
    brain: np.ndarray | None = None,
) -> np.ndarray:
    """One field in voxels, which is zero outside the `brain`: by default, what the labels fill."""
    rng = np.random.default_rng(entropy)
    spacing = np.asarray(spacing, np.float32)
    points = Grid.unplaced(labels.shape).indices() * spacing
    field = np.zeros_like(points)
    for voxels in ndimage.value_indices(labels, ignore_value=0).values():
        matrix, shift = _random_affine(rng, labels.ndim, variances)
        about_centre = points[voxels] - points[voxels].mean(axis=0)
        field[voxels] = about_centre @ (matrix - np.eye(labels.ndim)).T + shift
    brain = ndimage.binary_fill_holes(labels != 0 if brain is None else brain)
    parts = np.ascontiguousarray(np.moveaxis(field, -1, 0))
    _smooth_where_rough(parts, brain, spacing)
    return np.ascontiguousarray(np.moveaxis(parts, 0, -1) / spacing)


def _subject_field(labels: np.ndarray, *, source: str, **settings: Any) -> np.ndarray:
    return regional_field(integer_labels(labels, source), **settings)


def simulate_fields(
    labels: StackLike, seed: int = 0, *, variances: Sequence[float] = (1, 1, 0.1, 0.1)
) -> xr.DataArray:
    """Simulate a true field for each subject, driven by its own anatomy."""
    maps = as_stack(labels, "labels")
    seed = check_count("seed", seed, 0)
    grid = grid_of(maps)
    shared = {"spacing": grid.spacing, "variances": Variances.of(variances)}
    subjects = zip(each_subject(maps.data), sources_of(maps), strict=True)
    tasks = [
        task(_subject_field, data, source=source, entropy=[seed, index], **shared)
        for index, (data, source) in enumerate(subjects)
    ]
    fields = np.stack(compute(tasks, "Simulating"))
    return make_fields(fields, grid, subjects_of(maps))
