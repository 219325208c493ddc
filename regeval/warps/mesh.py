"""Piecewise-affine warps on a body-centred lattice: triangles in 2D, tetrahedra in 3D.

The nodes are the corners and the centres of a lattice of boxes. A triangle joins a box's centre
to one of its sides. A tetrahedron joins two neighbouring centres to an edge of the face between.
"""

from functools import cached_property
from itertools import permutations, product

import numpy as np
from scipy import sparse

from regeval.warps.jacobian import determinants_and_cofactors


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
