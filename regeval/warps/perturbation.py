"""Random warps: the texture paper's perturbations, and the metrics paper's true fields."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count, product
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from regeval.engine.tasks import compute, task
from regeval.errors import InputError, brief, check_positive, listed
from regeval.stack.grid import Grid
from regeval.stack.labels import integer_labels
from regeval.stack.stacks import each_subject, grid_of, sources_of, subjects_of
from regeval.warps.algebra import preimages
from regeval.warps.fields import make_fields
from regeval.warps.jacobian import (
    central_determinant,
    determinants_and_cofactors,
    least_corner_determinant,
)
from regeval.warps.pull import warp
from regeval.warps.splines import ClampedPlate

# The texture paper's perturbations.
SAFE_DISPLACEMENT = 3.0  # every warp is made fit for this, so smaller ones share its shape
KNOT_REACH = 0.9  # in radii; a knot at the clamped rim would tear the image
AIMED_DETERMINANT = 0.3
LEAST_DETERMINANT = 0.1
N_PROBES = 1500
MOST_REPAIRS = 40
MOST_STRAIN = {2: 0.09, 3: 0.07}  # mean displacement in the ball, in radii, by dimension

# The metrics paper's true fields.
JACOBIAN_RANGE = (0.125, 8.0)
STEEPEST = 0.5  # mm a millimetre


@dataclass(frozen=True, eq=False)
class RandomWarp:
    """A spline whose mean displacement over the whole grid is one voxel."""

    spline: ClampedPlate
    moves: np.ndarray
    unit_field: np.ndarray

    def push(self, displacement: float) -> np.ndarray:
        return self.unit_field * np.float32(displacement)

    def pull(self, displacement: float) -> np.ndarray:
        """The field that resamples an image as if it were pushed forward."""
        indices = Grid.unplaced(self.unit_field.shape[:-1]).indices()
        return preimages(self.push(displacement), indices) - indices


def _spread_knots(rng: np.random.Generator, count: int, ndim: int) -> np.ndarray:
    """Uniform knots, less any that fall close to an earlier one: close knots fold."""
    spacing = 1.1 * count ** (-1 / ndim)
    knots = np.empty((0, ndim))
    while len(knots) < count:
        direction = rng.standard_normal((1, ndim))
        direction /= np.linalg.norm(direction, axis=1)
        candidate = KNOT_REACH * (direction * rng.random(1) ** (1 / ndim))
        if (np.linalg.norm(knots - candidate, axis=1) >= spacing).all():
            knots = np.concatenate([knots, candidate])
        spacing *= 0.9999  # so that a crowded ball cannot stall the draw
    return knots


def _unfolded_moves(
    spline: ClampedPlate,
    moves: np.ndarray,
    uniform: np.ndarray,
    suspects: np.ndarray,
    ball_mean: float,
) -> np.ndarray:
    """Descend from `moves` until no probe is squeezed, at a mean of `ball_mean` in the ball.

    The probes are one corner of each `uniform` voxel and every corner of the `suspects`.
    """
    ndim = moves.shape[1]
    corners = np.array(list(product((-1, 1), repeat=ndim)))
    probes = np.concatenate([np.repeat(suspects, len(corners), axis=0), uniform])
    sides = np.resize(corners, probes.shape)
    here = spline.basis(probes)
    basis = here[-len(uniform) :]
    # The matrix (probes * ndim, knots) from moves to differences towards each probe's sides.
    steps = [sides * unit for unit in np.eye(ndim)]
    differences = [(spline.basis(probes + step) - here) * step.sum(1)[:, None] for step in steps]
    slopes = np.stack(differences, axis=1).reshape(-1, len(spline.knots))

    def squeeze(flat: np.ndarray) -> tuple[float, np.ndarray]:
        trial = flat.reshape(moves.shape)
        vectors = basis @ trial
        lengths = np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-12
        scale = ball_mean / lengths.mean()
        gradients = scale * (slopes @ trial).reshape(-1, ndim, ndim)
        determinants, cofactors = determinants_and_cofactors(gradients)
        shortfall = np.maximum(AIMED_DETERMINANT - determinants, 0)
        by_gradients = (shortfall[:, None, None] * cofactors).reshape(-1, ndim)
        by_moves = -2 * scale * slopes.T @ by_gradients
        by_scale = (by_moves * trial).sum() / lengths.sum() * basis.T @ (vectors / lengths)
        return shortfall @ shortfall, (by_moves - by_scale).ravel()

    found = minimize(squeeze, moves.ravel(), jac=True, method="L-BFGS-B", options={"maxiter": 200})
    return found.x.reshape(moves.shape)


def _ball_radius(distances: np.ndarray, largest: float) -> float:
    """The inscribed radius, or more where so small a ball could not move that far unfolded."""
    radius = max((min(distances.shape) - 1) / 2, 1)
    while largest > MOST_STRAIN[distances.ndim] * radius * (distances < radius).mean():
        radius *= 1.05
    return radius


def _squeezed_points(drawn: RandomWarp, indices: np.ndarray, largest: float) -> np.ndarray:
    """Where the push is squeezed at a mean of up to `largest`, or else where its pull folds."""
    # The determinant is not monotonic in the scale, so smaller scales are checked too.
    scales = largest * np.array([0.25, 0.5, 0.75, 1])
    least = np.min([least_corner_determinant(drawn.push(scale)) for scale in scales], axis=0)
    if least.min() < LEAST_DETERMINANT:
        return indices[least < LEAST_DETERMINANT]
    pull = drawn.pull(largest)
    folded = least_corner_determinant(pull) <= 0
    return (indices + pull)[folded]


def random_warp(
    shape: tuple[int, ...], entropy: list[int], largest: float, n_knots: int = 25
) -> RandomWarp:
    """Draw a warp that does not fold at a mean of `largest` voxels, or of SAFE_DISPLACEMENT.

    Independent Gaussian moves of the knots mostly fold at 3 pixels. They are kept if they do
    not, and are otherwise moved downhill on a penalty for small Jacobians until they do not.
    """
    rng = np.random.default_rng(entropy)
    largest = max(largest, SAFE_DISPLACEMENT)
    indices = Grid.unplaced(shape).indices()
    centre = (np.array(shape) - 1) / 2
    distances = np.linalg.norm(indices - centre, axis=-1)
    radius = _ball_radius(distances, largest)
    inside = distances < radius
    for attempt in range(MOST_REPAIRS):
        if attempt % 4 == 0:
            knots = centre + radius * _spread_knots(rng, n_knots, len(shape))
            spline = ClampedPlate(centre, radius, knots)
            moves = rng.standard_normal(knots.shape)
            uniform = rng.choice(indices[inside], N_PROBES)
            suspects = np.rint(knots)  # the 3D spline has a cusp at each knot
        else:
            moves = _unfolded_moves(spline, moves, uniform, suspects, largest / inside.mean())
        field = spline.displacement(moves, indices)
        size = np.linalg.norm(field, axis=-1).mean()
        drawn = RandomWarp(spline, moves / size, (field / size).astype(np.float32))
        squeezed = _squeezed_points(drawn, indices, largest)
        if not len(squeezed):
            return drawn
        suspects = np.concatenate([suspects, rng.permutation(squeezed)[:100]])
    raise InputError(
        f"found no unfolded warp of {n_knots} knots and a mean displacement of {largest:g} voxels "
        f"on a grid of shape {shape}; use fewer knots or a smaller displacement"
    )


def perturbed(
    images: xr.DataArray, labels: xr.DataArray | None, displacement: float, n_knots: int, seed: int
) -> xr.Dataset:
    """Push each image, and its labels, through its own random clamped-plate spline."""
    grid = grid_of(images)
    subjects = subjects_of(images)

    def push_and_pull(index: int) -> tuple[np.ndarray, np.ndarray]:
        drawn = random_warp(grid.shape, [seed, index], displacement, n_knots)
        return drawn.push(displacement), drawn.pull(displacement)

    tasks = [task(push_and_pull, index) for index in range(len(subjects))]
    pushes, pulls = zip(*compute(tasks, "Drawing warps"), strict=True)
    push = make_fields(np.stack(pushes), grid, subjects)
    pull = make_fields(np.stack(pulls), grid, subjects)
    variables = {"images": warp(images, pull, interpolation="linear"), "push": push, "pull": pull}
    if labels is not None:
        interpolation = "linear" if "label" in labels.dims else "nearest"
        variables["labels"] = warp(labels, pull, interpolation=interpolation)
    attrs = {"displacement": displacement, "n_knots": n_knots, "seed": seed}
    return xr.Dataset(variables, attrs=attrs)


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


def regional_fields(maps: xr.DataArray, seed: int, variances: Variances) -> xr.DataArray:
    """Simulate a true field for each subject, driven by its own label map."""
    grid = grid_of(maps)
    simulate = partial(task, regional_field, spacing=grid.spacing, variances=variances)
    subjects = zip(each_subject(maps.data), sources_of(maps), strict=True)
    checked = [task(integer_labels, data, source=source) for data, source in subjects]
    tasks = [simulate(labels, entropy=[seed, index]) for index, labels in enumerate(checked)]
    fields = np.stack(compute(tasks, "Simulating"))
    return make_fields(fields, grid, subjects_of(maps))
