"""Proposing all of an image's knots at once, by descent on a smooth stand-in for the length.

Nothing here decides: a proposal is kept only if the true description gets shorter.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg, ndimage, optimize

from regeval.engine.tasks import compute, sent_once, task
from regeval.registration.mdl.message import GroupCode, Pose
from regeval.warps.jacobian import determinants_and_cofactors
from regeval.warps.resample import linear
from regeval.warps.splines import ACCURACY

N_STEPS = 12
SOFTNESS = 0.7  # of the mean absolute discrepancy: where the cost turns from square to linear
BLUR = 0.01  # of the knots' spacing, so that a coarse stage sees coarse structure
FIRST_SPREAD = 0.06  # of the knots' spacing: the least that the moves are expected to have
# Neighbouring voxels are not independent evidence, so unrestrained proposals end in longer codes.
MEMBRANE = 0.3  # nats a voxel, for a squared gradient of one
MARGIN = 1.25  # the Jacobian is pushed back this far within its limits
LEAST_AIMED_AT = 0.25  # and within this and its inverse, however wide they are
WALL = 30.0  # nats a voxel, for a Jacobian that is twice too large
MOST_PROBES = 12_000  # voxels

QUANTUM = 4  # of the accuracy: finer moves cost more to send than they save
SHARES = (1, 0.7, 0.4, 0.2)  # of a proposed step, until one keeps within the Jacobian's limits


def _ahead(axis: int, ndim: int) -> tuple[slice, ...]:
    """Each cell's corner that lies one step along an axis from its first."""
    return tuple(slice(1, None) if other == axis else slice(-1) for other in range(ndim))


def _slopes(field: np.ndarray) -> np.ndarray:
    """Forward differences (voxels, component, axis), in the cells of a lattice."""
    ndim = field.shape[-1]
    cells = (slice(-1),) * ndim
    steps = [field[_ahead(axis, ndim)] - field[cells] for axis in range(ndim)]
    return np.stack(steps, axis=-1).reshape(-1, ndim, ndim)


def _spread_back(by_slopes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The transpose of `_slopes`."""
    ndim = len(shape)
    cells = (slice(-1),) * ndim
    parts = by_slopes.reshape(*(size - 1 for size in shape), ndim, ndim)
    out = np.zeros((*shape, ndim), np.float32)
    for axis in range(ndim):
        out[cells] -= parts[..., axis]
        out[_ahead(axis, ndim)] += parts[..., axis]
    return out


def _with_gradient(image: np.ndarray, blur: float) -> np.ndarray:
    """(*grid, 1 + ndim)."""
    smooth = ndimage.gaussian_filter(np.asarray(image, np.float32), blur)
    return np.stack([smooth, *np.gradient(smooth)], axis=-1)


class Landscape:
    """What the proposals of all images share, for one reference and the knots in play.

    It is sampled at the `points` of a lattice. Moves here are in voxels. `whitening` takes a step
    under which the cost curves alike in all directions to one of the moves.
    """

    def __init__(self, code: GroupCode, n_knots: int) -> None:
        shape = code.warper.shape
        ndim = len(shape)
        stride = int(np.ceil((np.prod(shape) / MOST_PROBES) ** (1 / ndim)))
        self.stride = min(stride, min(shape) - 1)
        lattice = (slice(None, None, self.stride),) * ndim
        self.points = code.warper.indices[lattice]
        basis = code.warper.basis[:n_knots].reshape(n_knots, *shape)[:, *lattice]
        self.basis = basis.reshape(n_knots, -1)
        self.least_jacobian = code.least_jacobian
        spacings = code.warper.family.spacings()[:n_knots]
        self.blur = BLUR * float(spacings[-1])
        layers = _with_gradient(code.reference.reshape(shape), self.blur)[lattice]
        self.reference = layers[..., 0]
        errors = np.abs(code.discrepancies[code.visible & (code.discrepancies != 0)])
        self.usual_error = max(float(errors.mean()), 1) if errors.size else 1.0
        spreads = np.maximum(code.warper.spreads(code.moves)[:n_knots], FIRST_SPREAD * spacings)
        self.precisions = np.repeat(spreads**-2.0, ndim)

        gradients = layers[..., 1:].reshape(-1, ndim) * np.float32(self.stride ** (ndim / 2))
        changes = (self.basis[:, None] * gradients.T).reshape(n_knots * ndim, -1)
        curvature = changes @ changes.T / self.usual_error**2 + np.diag(self.precisions)
        factor = linalg.cholesky(curvature + 1e-5 * np.diag(np.diag(curvature)))
        self.whitening = linalg.solve_triangular(factor, np.eye(len(factor))).astype(np.float32)

    def _discrepancy(
        self, image: np.ndarray, seen: np.ndarray | None, field: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """Its nats under Laplace's distribution, and their gradient by the field."""
        ends = self.points + field
        sampled = linear(image, ends, extend=True)
        errors = (sampled[..., 0] - self.reference) / np.float32(self.usual_error)
        costs = np.sqrt(errors**2 + np.float32(SOFTNESS**2))
        pulls = errors / costs / np.float32(self.usual_error)
        if seen is not None:
            shares = linear(seen, ends, extend=True)
            costs *= shares
            pulls *= shares
        return float(costs.sum(dtype=float)), pulls[..., None] * sampled[..., 1:]

    def _strain(self, field: np.ndarray) -> tuple[float, np.ndarray]:
        """A penalty for steepness and for Jacobians near their limits, and its gradient."""
        gradients = _slopes(field) / self.stride
        determinants, cofactors = determinants_and_cofactors(gradients)
        least = MARGIN * max(self.least_jacobian, LEAST_AIMED_AT)
        excess = np.minimum(determinants / least - 1, 0) + np.maximum(determinants * least - 1, 0)
        penalty = WALL * (excess @ excess) + MEMBRANE * np.vdot(gradients, gradients)
        by_determinant = (
            2 * WALL * excess * np.where(excess < 0, 1 / least, least).astype(np.float32)
        )
        by_gradients = by_determinant[:, None, None] * cofactors + 2 * MEMBRANE * gradients
        return float(penalty), _spread_back(by_gradients / self.stride, field.shape[:-1])

    def descend(self, image: np.ndarray, visible: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """Better moves for one image, in units of the accuracy, and not yet whole."""
        smooth = _with_gradient(image, self.blur)
        seen = None if visible.all() else np.asarray(visible, np.float32)
        start = np.float32(ACCURACY * moves).ravel()
        n_voxels_each = self.stride**image.ndim

        def moved(step: np.ndarray) -> np.ndarray:
            return start + self.whitening @ np.float32(step)

        def cost(step: np.ndarray) -> tuple[float, np.ndarray]:
            parameters = moved(step)
            field = (parameters.reshape(moves.shape).T @ self.basis).T.reshape(self.points.shape)
            field = np.ascontiguousarray(field)
            nats, by_field = self._discrepancy(smooth, seen, field)
            penalty, by_strain = self._strain(field)
            by_moves = (self.basis @ (by_field + by_strain).reshape(-1, image.ndim)).ravel()
            total = n_voxels_each * (nats + penalty) + self.precisions @ parameters**2 / 2
            gradient = n_voxels_each * by_moves + np.float32(self.precisions) * parameters
            return total, np.asarray(gradient @ self.whitening, float)

        options = {"maxiter": N_STEPS, "maxfun": 2 * N_STEPS}
        found = optimize.minimize(cost, 0.0 * start, jac=True, method="L-BFGS-B", options=options)
        return moved(found.x).reshape(moves.shape) / ACCURACY


def _proposal(landscape: Landscape, code: GroupCode, *, index: int) -> Pose | None:
    shape = code.warper.shape
    before = code.moves[index]
    in_play = slice(len(landscape.basis))
    image = code.images[index].reshape(shape)
    found = landscape.descend(image, code.visible[index].reshape(shape), before[in_play])
    for share in SHARES:
        moves = before.copy()
        steps = np.rint(share * (found - before[in_play]) / QUANTUM)
        moves[in_play] += QUANTUM * steps.astype(moves.dtype)
        displacement = code.warper.displacement(moves)
        if steps.any() and code.allows(displacement):
            return code.pose(index, moves, displacement)
    return None


def sweep(code: GroupCode, n_knots: int) -> Iterator[None]:
    """Propose for every image against the present reference; yield after each accepted step.

    All proposals are taken together if that is shorter, and else one by one where it is.
    """
    shared = sent_once(code)
    landscape = task(Landscape, shared, n_knots=n_knots)
    movers = [index for index in range(len(code.images)) if index != code.average]
    found = compute([task(_proposal, landscape, shared, index=index) for index in movers])
    proposals = {index: pose for index, pose in zip(movers, found, strict=True) if pose}
    if code.try_poses(proposals):
        yield
        return
    for index, pose in proposals.items():
        if code.try_pose(index, pose):
            yield
