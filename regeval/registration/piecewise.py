"""Piecewise-affine registration on ever finer meshes: to a reference, or to the evolving mean.

The cost is the sum of absolute differences, plus each cell's strain and a barrier against its
collapse. L-BFGS moves all nodes at once.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.optimize import minimize

from regeval.core.grid import Grid
from regeval.engine.cache import cached_task
from regeval.engine.tasks import compute, progress, task
from regeval.registration.masks import Aligned, shared_weights
from regeval.warps.jacobian import determinants_and_cofactors
from regeval.warps.mesh import Mesh
from regeval.warps.resample import linear_with_slopes
from regeval.warps.unfold import unfolded
from regeval.warps.working import level_steps

# The mesh's box and the images' stride, in voxels.
LEVELS = {2: ((32, 4), (16, 2), (8, 1), (5, 1)), 3: ((16, 4), (8, 2), (5, 1))}
PAIRWISE_STEPS = 24
GROUPWISE_ROUNDS = 3
GROUPWISE_STEPS = 8
STRAIN_WEIGHT = {2: 0.08, 3: 0.02}  # slices do not show the same anatomy, and need more restraint
BARRIER_WEIGHT = 3.0
BARRIER_FROM = 0.3
LEAST_VOLUME = 0.05
ROUNDED_BELOW = 0.02  # |difference| is rounded off this near zero, so that it has a slope


@dataclass(frozen=True)
class Level:
    shape: tuple[int, ...]
    box: tuple[float, ...]
    steps: tuple[int, ...]


def _levels(shape: tuple[int, ...], spacing: np.ndarray) -> list[Level]:
    levels = []
    for box, stride in LEVELS[len(shape)]:
        sides = np.maximum(box * spacing.min() / spacing, 2)
        steps = level_steps(shape, spacing, stride)
        levels.append(Level(shape, tuple(sides.tolist()), tuple(steps.tolist())))
    return levels


@lru_cache(maxsize=8)
def _geometry(level: Level) -> tuple[Mesh, np.ndarray, sparse.csr_array]:
    """The mesh, the level's own voxel indices (P, ndim), and the basis at those voxels."""
    mesh = Mesh(level.shape, np.array(level.box))
    sizes_and_steps = zip(level.shape, level.steps, strict=True)
    shape = tuple(math.ceil(size / step) for size, step in sizes_and_steps)
    indices = Grid.unplaced(shape).indices().reshape(-1, len(shape))
    return mesh, indices, mesh.basis(indices * level.steps)


def uninverted(mesh: Mesh, moves: np.ndarray, safe: np.ndarray) -> np.ndarray:
    """Draw the nodes of collapsed cells back towards `safe` moves, which collapse none."""
    shares = np.ones((len(moves), 1), np.float32)
    while True:
        blend = safe + shares * (moves - safe)
        is_collapsed = mesh.volume_ratios(blend) < LEAST_VOLUME
        collapsed = np.unique(mesh.cells[is_collapsed])
        if not shares[collapsed].any():
            return blend
        shares[collapsed] = np.where(shares[collapsed] > 0.02, 0.85 * shares[collapsed], 0)


def _image_cost(
    moves: np.ndarray,
    target: np.ndarray,
    moving: np.ndarray,
    indices: np.ndarray,
    basis: sparse.csr_array,
    to_level: np.ndarray,
    weights: np.ndarray | None,
) -> tuple[float, np.ndarray]:
    """The sum of absolute differences from the flat `target`, and its gradient by the moves."""
    # Off the voxel centres, where the interpolant has no slope.
    points = basis @ (moves * to_level) + indices + np.float32(1e-4)
    values, slopes = linear_with_slopes(moving, points)
    differences = values - target
    absolute = np.sqrt(differences**2 + np.float32(ROUNDED_BELOW**2))
    by_voxel = slopes * (differences / absolute)[:, None]
    if weights is not None:
        absolute *= weights
        by_voxel *= weights[:, None]
    return absolute.sum(dtype=float), (basis.T @ by_voxel) * to_level


def _shape_cost(moves: np.ndarray, mesh: Mesh, strain_weight: float) -> tuple[float, np.ndarray]:
    """The cells' strain and barrier, and their gradient by the moves."""
    gradients = mesh.gradients(moves)
    volumes, cofactors = determinants_and_cofactors(gradients)
    squeeze = np.maximum(np.float32(BARRIER_FROM) - volumes, 0)
    strain = strain_weight * np.vdot(gradients, gradients)
    barrier = BARRIER_WEIGHT * (squeeze @ squeeze)
    by_strain = 2 * strain_weight * gradients
    by_barrier = (2 * BARRIER_WEIGHT * squeeze)[:, None, None] * cofactors
    by_cell = (by_strain - by_barrier).reshape(-1, mesh.ndim)
    return float(strain + barrier), mesh.slopes.T @ by_cell


def _fit(
    *,
    fixed: Aligned,
    moving: Aligned,
    start: np.ndarray,
    level: Level,
    stiffness: float,
    n_steps: int,
) -> np.ndarray:
    """Better moves than `start`, for images that are already at the level's stride."""
    mesh, indices, basis = _geometry(level)
    to_level = 1 / np.array(level.steps, np.float32)
    target = fixed.image.ravel()
    # Held still during a fit, or else it would pay to move the subject's mask out of the way.
    moved_mask = (
        None if moving.mask is None else _pulled(image=moving, moves=start, level=level).mask
    )
    shared = shared_weights(fixed.mask, moved_mask)
    weights = None if shared is None else shared.ravel()
    # Costs are a node's worth, which gives L-BFGS steps of about a voxel from the start.
    voxel_weight = len(start) / len(target)
    cell_weight = len(start) / len(mesh.cells)
    strain_weight = STRAIN_WEIGHT[mesh.ndim] * stiffness**2

    def cost(flat: np.ndarray) -> tuple[float, np.ndarray]:
        moves = flat.reshape(start.shape).astype(np.float32)
        image_cost, by_image = _image_cost(
            moves, target, moving.image, indices, basis, to_level, weights
        )
        shape_cost, by_shape = _shape_cost(moves, mesh, strain_weight)
        total = voxel_weight * image_cost + cell_weight * shape_cost
        gradient = voxel_weight * by_image + cell_weight * by_shape
        return total, gradient.ravel().astype(float)

    options = {"maxiter": n_steps, "maxcor": 6}
    flat_start = start.ravel().astype(float)
    found = minimize(cost, flat_start, jac=True, method="L-BFGS-B", options=options)
    moves = found.x.reshape(start.shape).astype(np.float32)
    return uninverted(mesh, moves, start)


def _carried_over(moves: np.ndarray, previous: Level | None, level: Level) -> np.ndarray:
    """The moves that the previous level's warp gives the nodes of this level."""
    mesh = _geometry(level)[0]
    still = np.zeros(mesh.nodes.shape, np.float32)
    if previous is None:
        return still
    coarser_mesh = _geometry(previous)[0]
    return uninverted(mesh, coarser_mesh.basis(mesh.nodes) @ moves, still)


def _pulled(*, image: Aligned, moves: np.ndarray, level: Level) -> Aligned:
    _, indices, basis = _geometry(level)
    level_moves = moves / np.asarray(level.steps, np.float32)
    points = indices + basis @ level_moves
    return image.at(points.reshape(*image.image.shape, -1))


def _dense(*, moves: np.ndarray, level: Level) -> np.ndarray:
    _, _, basis = _geometry(level)
    field = (basis @ moves).reshape(*level.shape, -1)
    # Voxels straddle cells, so their finite differences can fold where no cell does.
    return unfolded(field)


def pairwise_moves(
    fixed: Aligned, moving: Aligned, spacing: np.ndarray, stiffness: float
) -> tuple[np.ndarray, Level]:
    moves = np.empty(0)
    previous = None
    for level in _levels(fixed.image.shape, spacing):
        steps = np.array(level.steps)
        start = _carried_over(moves, previous, level)
        moves = _fit(
            fixed=fixed.shrunk(steps),
            moving=moving.shrunk(steps),
            start=start,
            level=level,
            stiffness=stiffness,
            n_steps=PAIRWISE_STEPS,
        )
        previous = level
    return moves, level


def register_pairwise(
    *, fixed: Aligned, moving: Aligned, spacing: np.ndarray, stiffness: float
) -> np.ndarray:
    """The unfolded field that pulls `moving` onto `fixed`, which share a grid."""
    moves, level = pairwise_moves(fixed, moving, spacing, stiffness)
    return _dense(moves=moves, level=level)


def _means_of_the_others(pulled: list[Aligned]) -> list[Aligned]:
    masks = [subject.mask for subject in pulled if subject.mask is not None]
    if not masks:
        total = np.sum([subject.image for subject in pulled], axis=0)
        return [
            Aligned((total - subject.image) / np.float32(len(pulled) - 1)) for subject in pulled
        ]
    weighted = [subject.image * mask for subject, mask in zip(pulled, masks, strict=True)]
    total = np.sum(weighted, axis=0)
    total_weight = np.sum(masks, axis=0)
    means = []
    for image, mask in zip(weighted, masks, strict=True):
        weight = np.maximum(total_weight - mask, np.float32(1e-3))
        means.append(Aligned((total - image) / weight, np.minimum(weight, 1)))
    return means


def _groupwise_round(
    images: list[Aligned],
    moves: list[np.ndarray],
    level: Level,
    stiffness: float,
    cache: Path | None,
) -> list[np.ndarray]:
    """Fit each image, at the level's stride, to the mean of the others; then remove the drift."""
    pulls = [
        task(_pulled, image=image, moves=start, level=level)
        for image, start in zip(images, moves, strict=True)
    ]
    others = _means_of_the_others(compute(pulls))
    settings = {"level": level, "stiffness": stiffness, "n_steps": GROUPWISE_STEPS}
    fits = [
        cached_task(cache, _fit, fixed=mean, moving=image, start=start, **settings)
        for mean, image, start in zip(others, images, moves, strict=True)
    ]
    fitted = compute(fits)
    drift = np.mean(fitted, axis=0)
    mesh = _geometry(level)[0]
    return [uninverted(mesh, result - drift, result) for result in fitted]


def register_groupwise(
    images: list[Aligned], spacing: np.ndarray, stiffness: float, cache: Path | None
) -> list[np.ndarray]:
    """Each image's unfolded field to the evolving mean, with the mean move held at zero.

    An image is fitted to the mean of the others, since its own share would hold it in place.
    """
    levels = _levels(images[0].image.shape, spacing)
    moves = [np.empty(0)] * len(images)
    with progress(None, "Groupwise rounds", len(levels) * GROUPWISE_ROUNDS) as bar:
        for previous, level in zip([None, *levels], levels, strict=False):
            small = [image.shrunk(np.array(level.steps)) for image in images]
            moves = [_carried_over(move, previous, level) for move in moves]
            for _ in range(GROUPWISE_ROUNDS):
                moves = _groupwise_round(small, moves, level, stiffness, cache)
                bar.update()
    return compute([task(_dense, moves=move, level=levels[-1]) for move in moves])
