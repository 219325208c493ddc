"""Piecewise-affine registration on ever finer meshes: to a reference, or to the evolving mean.

The cost is the sum of absolute differences, plus each cell's strain and a barrier against its
collapse. L-BFGS moves all nodes at once.
"""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.optimize import minimize

from regeval.core.grid import Grid
from regeval.engine.cache import cached_task
from regeval.engine.tasks import compute, progress, task
from regeval.warps.jacobian import determinants_and_cofactors
from regeval.warps.mesh import Mesh
from regeval.warps.resample import linear, linear_with_slopes
from regeval.warps.smoothing import shrunk
from regeval.warps.unfold import unfolded
from regeval.warps.working import level_steps

# The mesh's box and the images' stride, in voxels.
LEVELS = {2: ((32, 4), (16, 2), (8, 1), (5, 1)), 3: ((16, 4), (8, 2), (5, 1))}
PAIRWISE_STEPS = 24
GROUPWISE_ROUNDS, GROUPWISE_STEPS = 3, 8
STRAIN_WEIGHT = {2: 0.08, 3: 0.02}  # slices do not show the same anatomy, and need more restraint
BARRIER_WEIGHT, BARRIER_FROM, LEAST_VOLUME = 3.0, 0.3, 0.05
ROUNDED_BELOW = 0.02  # |difference| is rounded off this near zero, so that it has a slope


@dataclass(frozen=True)
class Level:
    shape: tuple[int, ...]
    box: tuple[float, ...]
    steps: tuple[int, ...]


def _levels(shape: tuple[int, ...], spacing: np.ndarray) -> list[Level]:
    return [
        Level(
            shape,
            tuple(np.maximum(box * spacing.min() / spacing, 2).tolist()),
            tuple(level_steps(shape, spacing, stride).tolist()),
        )
        for box, stride in LEVELS[len(shape)]
    ]


@lru_cache(maxsize=8)
def _geometry(level: Level) -> tuple[Mesh, np.ndarray, sparse.csr_array]:
    """The mesh, the level's own voxel indices (P, ndim), and the basis at those voxels."""
    mesh = Mesh(level.shape, np.array(level.box))
    shape = tuple(-(-size // step) for size, step in zip(level.shape, level.steps, strict=True))
    indices = Grid.unplaced(shape).indices().reshape(-1, len(shape))
    return mesh, indices, mesh.basis(indices * level.steps)


def uninverted(mesh: Mesh, moves: np.ndarray, safe: np.ndarray) -> np.ndarray:
    """Draw the nodes of collapsed cells back towards `safe` moves, which collapse none."""
    shares = np.ones((len(moves), 1), np.float32)
    while True:
        blend = safe + shares * (moves - safe)
        collapsed = np.unique(mesh.cells[mesh.volume_ratios(blend) < LEAST_VOLUME])
        if not shares[collapsed].any():
            return blend
        shares[collapsed] = np.where(shares[collapsed] > 0.02, 0.85 * shares[collapsed], 0)


def _fit(
    *,
    fixed: np.ndarray,
    moving: np.ndarray,
    start: np.ndarray,
    level: Level,
    stiffness: float,
    n_steps: int,
) -> np.ndarray:
    """Better moves than `start`, for images that are already at the level's stride."""
    mesh, indices, basis = _geometry(level)
    to_level, target = 1 / np.array(level.steps, np.float32), fixed.ravel()
    # Costs are a node's worth, which gives L-BFGS steps of about a voxel from the start.
    voxel_weight, cell_weight = len(start) / len(target), len(start) / len(mesh.cells)
    strain_weight = STRAIN_WEIGHT[mesh.ndim] * stiffness**2

    def cost(flat: np.ndarray) -> tuple[float, np.ndarray]:
        moves = flat.reshape(start.shape).astype(np.float32)
        # Off the voxel centres, where the interpolant has no slope.
        values, slopes = linear_with_slopes(
            moving, basis @ (moves * to_level) + indices + np.float32(1e-4)
        )
        values = values - target
        absolute = np.sqrt(values**2 + np.float32(ROUNDED_BELOW**2))
        by_image = (basis.T @ (slopes * (values / absolute)[:, None])) * to_level
        gradients = mesh.gradients(moves)
        volumes, cofactors = determinants_and_cofactors(gradients)
        squeeze = np.maximum(np.float32(BARRIER_FROM) - volumes, 0)
        shape_cost = strain_weight * np.vdot(gradients, gradients) + BARRIER_WEIGHT * (
            squeeze @ squeeze
        )
        by_cell = (
            2 * strain_weight * gradients
            - (2 * BARRIER_WEIGHT * squeeze)[:, None, None] * cofactors
        )
        by_shape = mesh.slopes.T @ by_cell.reshape(-1, mesh.ndim)
        total = voxel_weight * absolute.sum(dtype=float) + cell_weight * float(shape_cost)
        return total, (voxel_weight * by_image + cell_weight * by_shape).ravel().astype(float)

    options = {"maxiter": n_steps, "maxcor": 6}
    found = minimize(
        cost, start.ravel().astype(float), jac=True, method="L-BFGS-B", options=options
    )
    return uninverted(mesh, found.x.reshape(start.shape).astype(np.float32), start)


def _carried_over(moves: np.ndarray, previous: Level | None, level: Level) -> np.ndarray:
    """The moves that the previous level's warp gives the nodes of this level."""
    mesh = _geometry(level)[0]
    still = np.zeros(mesh.nodes.shape, np.float32)
    if previous is None:
        return still
    return uninverted(mesh, _geometry(previous)[0].basis(mesh.nodes) @ moves, still)


def _pulled(*, image: np.ndarray, moves: np.ndarray, level: Level) -> np.ndarray:
    _, indices, basis = _geometry(level)
    return linear(
        image, indices + basis @ (moves / np.asarray(level.steps, np.float32)), extend=True
    ).reshape(image.shape)


def _dense(*, moves: np.ndarray, level: Level) -> np.ndarray:
    # Voxels straddle cells, so their finite differences can fold where no cell does.
    return unfolded((_geometry(level)[2] @ moves).reshape(*level.shape, -1))


def pairwise_moves(
    fixed: np.ndarray, moving: np.ndarray, spacing: np.ndarray, stiffness: float
) -> tuple[np.ndarray, Level]:
    moves, previous = np.empty(0), None
    for level in _levels(fixed.shape, spacing):
        steps = np.array(level.steps)
        start, previous = _carried_over(moves, previous, level), level
        moves = _fit(
            fixed=shrunk(fixed, steps),
            moving=shrunk(moving, steps),
            start=start,
            level=level,
            stiffness=stiffness,
            n_steps=PAIRWISE_STEPS,
        )
    return moves, level


def register_pairwise(
    *, fixed: np.ndarray, moving: np.ndarray, spacing: np.ndarray, stiffness: float
) -> np.ndarray:
    """The unfolded field that pulls `moving` onto `fixed`, which share a grid."""
    moves, level = pairwise_moves(fixed, moving, spacing, stiffness)
    return _dense(moves=moves, level=level)


def register_groupwise(
    images: list[np.ndarray], spacing: np.ndarray, stiffness: float, cache: Path | None
) -> list[np.ndarray]:
    """Each image's unfolded field to the evolving mean, with the mean move held at zero.

    An image is fitted to the mean of the others, since its own share would hold it in place.
    """
    levels = _levels(images[0].shape, spacing)
    moves = [np.empty(0)] * len(images)
    with progress(None, "Groupwise rounds", len(levels) * GROUPWISE_ROUNDS) as bar:
        for previous, level in zip([None, *levels], levels, strict=False):
            mesh = _geometry(level)[0]
            small = [shrunk(image, np.array(level.steps)) for image in images]
            moves = [_carried_over(move, previous, level) for move in moves]
            settings = {"level": level, "stiffness": stiffness, "n_steps": GROUPWISE_STEPS}
            for _ in range(GROUPWISE_ROUNDS):
                pulled = compute(
                    [
                        task(_pulled, image=i, moves=m, level=level)
                        for i, m in zip(small, moves, strict=True)
                    ]
                )
                total = np.sum(pulled, axis=0)
                others = [(total - own) / np.float32(len(images) - 1) for own in pulled]
                fits = zip(others, small, moves, strict=True)
                moves = compute(
                    [
                        cached_task(cache, _fit, fixed=f, moving=i, start=m, **settings)
                        for f, i, m in fits
                    ]
                )
                drift = np.mean(moves, axis=0)
                moves = [uninverted(mesh, move - drift, move) for move in moves]
                bar.update()
    return compute([task(_dense, moves=move, level=levels[-1]) for move in moves])
