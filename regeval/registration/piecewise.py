"""Piecewise-affine registration on ever finer meshes: to a reference, or to the evolving mean.

The nodes are the corners and the centres of a lattice of boxes. A triangle joins a box's centre
to one of its sides. A tetrahedron joins two neighbouring centres to an edge of the face between.

The cost is the sum of absolute differences, plus each cell's strain and a barrier against its
collapse. L-BFGS moves all nodes at once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from itertools import permutations, product
from pathlib import Path

import numpy as np
from dask.delayed import Delayed
from scipy import sparse
from scipy.optimize import minimize

from regeval.engine.cache import cached_task
from regeval.engine.tasks import compute, progress, task
from regeval.stack.grid import Grid
from regeval.warps.jacobian import determinants_and_cofactors, unfolded
from regeval.warps.resample import linear_with_slopes
from regeval.warps.working import Aligned, level_steps, shared_weights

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


class Mesh:
    """A mesh over a grid of `shape`, with boxes of `spacing` voxels along each axis."""

    def __init__(self, shape: tuple[int, ...], spacing: np.ndarray) -> None:
        self.ndim = len(shape)
        extent = np.array(shape) - 1
        self.spacing = np.broadcast_to(spacing, self.ndim).astype(float)
        self.boxes = np.maximum(np.ceil(extent / self.spacing), 1).astype(int)
        self.origin = (extent - self.boxes * self.spacing) / 2
        corners = np.argwhere(np.ones(self.boxes + 1))
        # Tetrahedra at the border reach to the centres of boxes outside.
        self._rim = self.ndim - 2
        centres = np.argwhere(np.ones(self.boxes + 2 * self._rim)) + 0.5 - self._rim
        self.nodes = self.origin + np.concatenate([corners, centres]) * self.spacing

    def _corner(self, box: np.ndarray) -> np.ndarray:
        return np.ravel_multi_index(tuple(box.T), tuple(self.boxes + 1))

    def _centre(self, box: np.ndarray) -> np.ndarray:
        counts = tuple(self.boxes + 2 * self._rim)
        n_corners = np.prod(self.boxes + 1)
        return n_corners + np.ravel_multi_index(tuple((box + self._rim).T), counts)

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nodes of each point's cell and its barycentric weights, both (P, ndim + 1)."""
        inside = np.clip((points - self.origin) / self.spacing, 0, self.boxes)
        box = np.minimum(inside.astype(int), self.boxes - 1)
        offset = inside - box - 0.5
        order = np.argsort(-np.abs(offset), axis=1)
        ranked = np.take_along_axis(offset, order, axis=1)
        units = np.eye(self.ndim, dtype=int)
        # The cell's edge on the box runs along the axis on which the point is most central.
        edge = units[order[:, -1]]
        low = box + (offset > 0) * (1 - edge)
        nodes = [self._corner(low), self._corner(low + edge), self._centre(box)]
        largest = np.abs(ranked[:, 0])
        middle = np.abs(ranked[:, -2])
        along = ranked[:, -1]
        weights = [middle - along, middle + along, 1 - largest - middle]
        if self.ndim == 3:
            side = np.where(ranked[:, :1] > 0, 1, -1)
            neighbour = box + units[order[:, 0]] * side
            nodes.append(self._centre(neighbour))
            weights.append(largest - middle)
        return np.stack(nodes, axis=1), np.stack(weights, axis=1)

    def _node_matrix(self, nodes: np.ndarray, weights: np.ndarray) -> sparse.csr_array:
        """A matrix (rows, nodes) in which each row weights the ndim + 1 nodes of one cell."""
        starts = np.arange(0, nodes.size + 1, self.ndim + 1, dtype=np.int32)
        values = weights.ravel().astype(np.float32)
        columns = nodes.ravel().astype(np.int32)
        shape = (len(starts) - 1, len(self.nodes))
        return sparse.csr_array((values, columns, starts), shape=shape)

    def basis(self, points: np.ndarray) -> sparse.csr_array:
        """The matrix (P, nodes) from the nodes' moves to the displacement of `points`."""
        nodes, weights = self.locate(points.reshape(-1, self.ndim))
        return self._node_matrix(nodes, weights)

    @cached_property
    def cells(self) -> np.ndarray:
        """Each cell's nodes, shape (cells, ndim + 1)."""
        centres = np.argwhere(np.ones(self.boxes)) + 0.5
        # A point in one cell of a box; its mirror images lie in all the others.
        within = (0.4, 0.0) if self.ndim == 2 else (0.4, 0.2, 0.0)
        signs = np.array(list(product((-1, 1), repeat=self.ndim)))
        mirrored = [sign * order for sign in signs for order in permutations(within)]
        offsets = np.unique(mirrored, axis=0)
        probes = (centres[:, None] + offsets).reshape(-1, self.ndim)
        found = self.locate(self.origin + probes * self.spacing)[0]
        # Both boxes of a tetrahedron find it; its edge and the sum of its centres identify it.
        n_nodes = len(self.nodes)
        edge_keys = found[:, 0] * n_nodes + found[:, 1]
        keys = edge_keys * 2 * n_nodes + found[:, 2:].sum(axis=1)
        first_found = np.unique(keys, return_index=True)[1]
        return found[first_found]

    @cached_property
    def slopes(self) -> sparse.csr_array:
        """The matrix (cells * ndim, nodes) from moves to each cell's derivative along each axis."""
        edges = self.nodes[self.cells[:, 1:]] - self.nodes[self.cells[:, :1]]
        inverse = np.linalg.inv(edges)
        entries = np.concatenate([-inverse.sum(axis=2, keepdims=True), inverse], axis=2)
        columns = np.broadcast_to(self.cells[:, None], entries.shape)
        matrix = self._node_matrix(columns, entries)
        matrix.data[np.abs(matrix.data) < 1e-9] = 0
        matrix.eliminate_zeros()
        return matrix

    def gradients(self, moves: np.ndarray) -> np.ndarray:
        """The displacement gradient in each cell, shape (cells, ndim, ndim)."""
        return (self.slopes @ moves.astype(np.float32)).reshape(-1, self.ndim, self.ndim)

    def volume_ratios(self, moves: np.ndarray) -> np.ndarray:
        """Each cell's Jacobian determinant, which is negative where the cell is inverted."""
        return determinants_and_cofactors(self.gradients(moves))[0]


@dataclass(frozen=True)
class MeshLevel:
    """For images of `shape`: the sides of the mesh's boxes, and the images' strides, in voxels."""

    shape: tuple[int, ...]
    box: tuple[float, ...]
    steps: tuple[int, ...]


def _levels(shape: tuple[int, ...], spacing: np.ndarray) -> list[MeshLevel]:
    levels = []
    for box, stride in LEVELS[len(shape)]:
        sides = np.maximum(box * spacing.min() / spacing, 2)
        steps = level_steps(shape, spacing, stride)
        levels.append(MeshLevel(shape, tuple(sides.tolist()), tuple(steps.tolist())))
    return levels


@lru_cache(maxsize=8)
def _geometry(level: MeshLevel) -> tuple[Mesh, np.ndarray, sparse.csr_array]:
    """The mesh, the level's own voxel indices (P, ndim), and the basis at those voxels."""
    mesh = Mesh(level.shape, np.array(level.box))
    shape = tuple(np.ceil(np.divide(level.shape, level.steps)).astype(int))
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
    moves: np.ndarray, level: MeshLevel, fixed: Aligned, moving: np.ndarray
) -> tuple[float, np.ndarray]:
    """The sum of absolute differences, weighted by the mask of `fixed`, and its gradient."""
    _, indices, basis = _geometry(level)
    to_level = 1 / np.array(level.steps, np.float32)
    # Off the voxel centres, where the interpolant has no slope.
    points = basis @ (moves * to_level) + indices + np.float32(1e-4)
    values, slopes = linear_with_slopes(moving, points)
    differences = values - fixed.image.ravel()
    absolute = np.sqrt(differences**2 + np.float32(ROUNDED_BELOW**2))
    by_voxel = slopes * (differences / absolute)[:, None]
    if fixed.mask is not None:
        absolute *= fixed.mask.ravel()
        by_voxel *= fixed.mask.reshape(-1, 1)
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
    fixed: Aligned,
    moving: Aligned,
    start: np.ndarray,
    level: MeshLevel,
    stiffness: float,
    n_steps: int,
) -> np.ndarray:
    """Better moves than `start`, for images that are already at the level's stride."""
    mesh = _geometry(level)[0]
    if moving.mask is not None:
        # Held still during a fit, or else it would pay to move the subject's mask out of the way.
        moved = _pulled(image=moving, moves=start, level=level)
        fixed = fixed._replace(mask=shared_weights(fixed.mask, moved.mask))
    # Costs are a node's worth, which gives L-BFGS steps of about a voxel from the start.
    voxel_weight = len(start) / fixed.image.size
    cell_weight = len(start) / len(mesh.cells)
    strain_weight = STRAIN_WEIGHT[mesh.ndim] * stiffness**2

    def cost(flat: np.ndarray) -> tuple[float, np.ndarray]:
        moves = flat.reshape(start.shape).astype(np.float32)
        image_cost, by_image = _image_cost(moves, level, fixed, moving.image)
        shape_cost, by_shape = _shape_cost(moves, mesh, strain_weight)
        total = voxel_weight * image_cost + cell_weight * shape_cost
        gradient = voxel_weight * by_image + cell_weight * by_shape
        return total, gradient.ravel().astype(float)

    options = {"maxiter": n_steps, "maxcor": 6}
    flat_start = start.ravel().astype(float)
    found = minimize(cost, flat_start, jac=True, method="L-BFGS-B", options=options)
    moves = found.x.reshape(start.shape).astype(np.float32)
    return uninverted(mesh, moves, start)


def _carried_over(moves: np.ndarray, previous: MeshLevel | None, level: MeshLevel) -> np.ndarray:
    """The moves that the previous level's warp gives the nodes of this level."""
    mesh = _geometry(level)[0]
    still = np.zeros(mesh.nodes.shape, np.float32)
    if previous is None:
        return still
    coarser_mesh = _geometry(previous)[0]
    return uninverted(mesh, coarser_mesh.basis(mesh.nodes) @ moves, still)


def _pulled(*, image: Aligned, moves: np.ndarray, level: MeshLevel) -> Aligned:
    _, indices, basis = _geometry(level)
    level_moves = moves / np.asarray(level.steps, np.float32)
    points = indices + basis @ level_moves
    return image.at(points.reshape(*image.image.shape, -1))


def _dense(*, moves: np.ndarray, level: MeshLevel) -> np.ndarray:
    _, _, basis = _geometry(level)
    field = (basis @ moves).reshape(*level.shape, -1)
    # Voxels straddle cells, so their finite differences can fold where no cell does.
    return unfolded(field)


def pairwise_moves(
    fixed: Aligned, moving: Aligned, spacing: np.ndarray, stiffness: float
) -> tuple[np.ndarray, MeshLevel]:
    levels = _levels(fixed.image.shape, spacing)
    moves = np.empty(0)
    for previous, level in zip([None, *levels], levels, strict=False):
        small = [image.shrunk(np.array(level.steps)) for image in (fixed, moving)]
        start = _carried_over(moves, previous, level)
        moves = _fit(small[0], small[1], start, level, stiffness, PAIRWISE_STEPS)
    return moves, level


def register_pairwise(
    fixed: Aligned, moving: Aligned, spacing: np.ndarray, stiffness: float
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
    images: list[Aligned], moves: list[np.ndarray], level: MeshLevel, fit: Callable[..., Delayed]
) -> list[np.ndarray]:
    """Fit each image, at the level's stride, to the mean of the others; then remove the drift."""
    pulls = [
        task(_pulled, image=image, moves=start, level=level)
        for image, start in zip(images, moves, strict=True)
    ]
    others = _means_of_the_others(compute(pulls))
    fits = [
        fit(fixed=mean, moving=image, start=start, level=level)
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
    fit = partial(cached_task, cache, _fit, stiffness=stiffness, n_steps=GROUPWISE_STEPS)
    moves = [np.empty(0)] * len(images)
    with progress(None, "Groupwise rounds", len(levels) * GROUPWISE_ROUNDS) as bar:
        for previous, level in zip([None, *levels], levels, strict=False):
            small = [image.shrunk(np.array(level.steps)) for image in images]
            moves = [_carried_over(move, previous, level) for move in moves]
            for _ in range(GROUPWISE_ROUNDS):
                moves = _groupwise_round(small, moves, level, fit)
                bar.update()
    return compute([task(_dense, moves=move, level=levels[-1]) for move in moves])
