"""Random clamped-plate spline warps of a known mean displacement, to perturb a registration."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import xarray as xr
from scipy.optimize import minimize

from regeval.core.grid import Grid
from regeval.core.labels import as_labels
from regeval.core.partners import paired_with
from regeval.core.stacks import StackLike, as_stack, grid_of, on_grid_of, subjects_of
from regeval.engine.tasks import compute, task
from regeval.errors import InputError, check_count, check_positive
from regeval.warps.fields import make_fields
from regeval.warps.inverse import preimages
from regeval.warps.jacobian import determinants_and_cofactors, least_corner_determinant
from regeval.warps.pull import warp
from regeval.warps.splines import ClampedPlate

SAFE_DISPLACEMENT = 3.0  # every warp is made fit for this, so smaller ones share its shape
KNOT_REACH = 0.9  # in radii; a knot at the clamped rim would tear the image
AIMED_DETERMINANT = 0.3
LEAST_DETERMINANT = 0.1
N_PROBES = 1500
MOST_REPAIRS = 40
MOST_STRAIN = {2: 0.09, 3: 0.07}  # mean displacement in the ball, in radii, by dimension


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


def _in_unit_ball(rng: np.random.Generator, count: int, ndim: int) -> np.ndarray:
    directions = rng.standard_normal((count, ndim))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return directions * rng.random((count, 1)) ** (1 / ndim)


def _spread_knots(rng: np.random.Generator, count: int, ndim: int) -> np.ndarray:
    """Uniform knots, less any that fall close to an earlier one: close knots fold."""
    spacing = 1.1 * count ** (-1 / ndim)
    knots = np.empty((0, ndim))
    while len(knots) < count:
        candidate = KNOT_REACH * _in_unit_ball(rng, 1, ndim)
        if (np.linalg.norm(knots - candidate, axis=1) >= spacing).all():
            knots = np.concatenate([knots, candidate])
        spacing *= 0.9999  # so that a crowded ball cannot stall the draw
    return knots


def _one_sided_slopes(
    spline: ClampedPlate, probes: np.ndarray, here: np.ndarray, sides: np.ndarray
) -> np.ndarray:
    """The matrix (probes * ndim, knots) from moves to differences towards each probe's `sides`."""
    differences = []
    for unit in np.eye(probes.shape[1]):
        there = spline.basis(probes + sides * unit)
        signs = (sides @ unit)[:, None]
        differences.append((there - here) * signs)
    return np.stack(differences, axis=1).reshape(-1, len(spline.knots))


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
    slopes = _one_sided_slopes(spline, probes, here, sides)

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


def _push_and_pull(
    *, shape: tuple[int, ...], entropy: list[int], displacement: float, n_knots: int
) -> tuple[np.ndarray, np.ndarray]:
    drawn = random_warp(shape, entropy, displacement, n_knots)
    return drawn.push(displacement), drawn.pull(displacement)


def perturb(
    stack: StackLike,
    displacement: float,
    labels: StackLike | None = None,
    *,
    n_knots: int = 25,
    seed: int = 0,
) -> xr.Dataset:
    """Push each image, and its labels, through its own random clamped-plate spline."""
    images = as_stack(stack)
    grid = grid_of(images)
    subjects = subjects_of(images)
    displacement = check_positive("displacement", displacement, or_zero=True)
    seed = check_count("seed", seed, 0)
    n_knots = check_count("n_knots", n_knots, 1)
    if labels is not None:
        labels = paired_with(as_labels(labels), images, "labels")
        labels = on_grid_of(labels, images)
    settings = {"shape": grid.shape, "displacement": displacement, "n_knots": n_knots}
    tasks = [task(_push_and_pull, entropy=[seed, i], **settings) for i in range(len(subjects))]
    pushes, pulls = zip(*compute(tasks, "Drawing warps"), strict=True)
    push = make_fields(np.stack(pushes), grid, subjects)
    pull = make_fields(np.stack(pulls), grid, subjects)
    variables = {"images": warp(images, pull, interpolation="linear"), "push": push, "pull": pull}
    if labels is not None:
        interpolation = "linear" if "label" in labels.dims else "nearest"
        variables["labels"] = warp(labels, pull, interpolation=interpolation)
    attrs = {"displacement": displacement, "n_knots": n_knots, "seed": seed}
    return xr.Dataset(variables, attrs=attrs)
