"""Shortening a group's description: by moving one knot at a time, or all at once by descent.

Nothing here decides: a proposal is kept only if the true description gets shorter.
"""

from collections.abc import Callable, Iterator
from itertools import product

import numpy as np
from scipy import linalg, ndimage, optimize

from regeval.engine.tasks import compute, sent_once, task
from regeval.registration.mdl.codes import LEVELS
from regeval.registration.mdl.message import GroupCode, Pose
from regeval.warps.jacobian import determinants_and_cofactors
from regeval.warps.resample import linear
from regeval.warps.splines import ACCURACY

PROBES = 1200  # voxels that a knot's local cost looks at
SUPPORT = 0.03  # a knot's reach ends where it moves voxels by less than this share
HISTOGRAM_SMOOTHING = 4.0  # levels
LEAST_GAIN = 20.0  # nats, about a knot's own cost, before the whole length is worked out
DIRECT_SEARCH = 10**6  # knots times the group's voxels, up to which a direct search is affordable
N_REFINEMENTS = 3  # sweeps over the reference's pixels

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


class _Probes:
    """A sample of the `voxels` that one knot moves, each of which stands for `weight` voxels.

    `reach` is the width, in voxels, of what moves by over half as much as the knot.
    """

    def __init__(self, function: np.ndarray, ndim: int) -> None:
        support = np.flatnonzero(np.abs(function) > SUPPORT)
        shuffled = np.random.default_rng(0).permutation(support)
        self.voxels = np.sort(shuffled[:PROBES])
        self.weight = len(support) / len(self.voxels)
        self.reach = np.count_nonzero(function > 0.5) ** (1 / ndim)


class KnotSearch:
    """Proposes moves from a cheap local cost: the one image against the others' reference."""

    def __init__(self, code: GroupCode) -> None:
        self.code = code
        ndim = len(code.warper.shape)
        most_axes = 2 if ndim == 2 else 1  # diagonals are tried in 2D only
        neighbours = product((-1, 0, 1), repeat=ndim)
        self.directions = np.array([d for d in neighbours if 0 < np.abs(d).sum() <= most_axes])
        self.probes = [_Probes(function, ndim) for function in code.warper.basis]

    def _code_lengths(self, index: int) -> np.ndarray:
        """The cost of each discrepancy, smoothed, and without the background's spike at zero."""
        counts = self.code.counts[index] + 0.5
        counts[LEVELS] = (counts[LEVELS - 1] + counts[LEVELS + 1]) / 2
        return -np.log(ndimage.gaussian_filter1d(counts, HISTOGRAM_SMOOTHING))

    def _local_costs(
        self, index: int, knot: int, shared: np.ndarray | None
    ) -> Callable[[np.ndarray], np.ndarray]:
        """A function from trial steps (T, ndim) of one knot to their costs in nats."""
        warper = self.code.warper
        pose = self.code.poses[index]
        others = self.code.consensus_without(index)
        voxels = self.probes[knot].voxels
        seen_by_both = (pose.aligned[voxels] >= 0) & (others.count[voxels] > 0)
        voxels = voxels[seen_by_both]
        levels = others.alone if shared is None else shared
        reference = np.asarray(levels, np.float32).reshape(warper.shape)
        here = warper.indices.reshape(len(pose.aligned), -1)[voxels]
        volumes, cofactors = determinants_and_cofactors(warper.slopes(pose.displacement, voxels))
        shares = np.float32(ACCURACY) * warper.basis[knot, voxels] / volumes
        slides = shares[:, None, None] * cofactors
        slides = slides.transpose(1, 0, 2).reshape(here.shape[1], -1)
        lengths = self._code_lengths(index)
        shifted_levels = pose.aligned[voxels] + np.float32(LEVELS + 0.5)

        def costs(steps: np.ndarray) -> np.ndarray:
            slid = np.asarray(steps, np.float32) @ slides
            points = here - slid.reshape(len(steps), *here.shape)
            bins = (shifted_levels - linear(reference, points, extend=True)).astype(int)
            return self.probes[knot].weight * lengths[bins] @ volumes

        return costs

    def _propose(self, index: int, knot: int, shared: np.ndarray | None) -> np.ndarray | None:
        """The image's voxels stay put and the reference slides beneath them, as in the code.

        Against a `shared` reference the search goes on down to the accuracy.
        """
        costs = self._local_costs(index, knot, shared)
        least_stride = 3 if shared is None else 1
        least_gain = LEAST_GAIN if shared is None else 0.0
        step = np.zeros(len(self.code.warper.shape), int)
        start = best = costs(step[None])[0]
        stride = max(int(self.probes[knot].reach / 8 / ACCURACY), 8)
        while stride >= least_stride:
            trials = step + stride * self.directions
            found = costs(trials)
            if found.min() < best:
                step = trials[found.argmin()]
                best = found.min()
            else:
                stride //= 2
        return step if start - best > least_gain else None

    def _polish(self, index: int, knot: int, strides: tuple[int, ...]) -> Iterator[None]:
        """Search one knot's position under the whole length, with no local cost between."""
        units = np.eye(self.code.moves.shape[-1], dtype=int)
        for stride in strides:
            steps = [sign * stride * unit for unit in units for sign in (1, -1)]
            while any(self.code.try_move(index, knot, step) for step in steps):
                yield

    def improve_image(self, index: int, n_knots: int) -> Iterator[None]:
        """Visit one image's first knots in turn, and yield after each accepted move."""
        code = self.code
        if code.average == index:
            return
        for knot in range(n_knots):
            step = self._propose(index, knot, None)
            trials = () if step is None else (step, step // 2)
            if any(code.try_move(index, knot, trial) for trial in trials):
                yield
            if not len(code.warper.family.knots):
                yield from self._polish(index, knot, (8, 4, 2, 1))
            elif code.images.size * n_knots <= DIRECT_SEARCH:
                yield from self._polish(index, knot, (20, 8))

    def realign_together(self) -> Iterator[None]:
        """Propose new translations for all images at once, each against one smoothed reference.

        Under a median, two images that agree with each other hold one another in a wrong place.
        """
        code = self.code
        if len(code.warper.family.knots) or code.average != "median":
            return
        reference = np.asarray(code.reference, np.float32).reshape(code.warper.shape)
        shared = ndimage.gaussian_filter(reference, 0.7)
        moves = code.moves.copy()
        for index, row in enumerate(moves):
            step = self._propose(index, 0, shared)
            if step is not None:
                row += step
        if not code.is_too_far(moves) and code.try_poses(dict(enumerate(code.poses_for(moves)))):
            yield


def _better_pixels(code: GroupCode, lattice: np.ndarray, candidate: np.ndarray) -> np.ndarray:
    """Take the candidate's value at those pixels where the present histograms code it shorter.

    Each cell has one corner on the lattice, so the pixels can be judged apart.
    """
    trial = np.where(lattice, candidate, code.reference)
    counts = np.bincount(code.reference, minlength=LEVELS) + 0.5
    gain = np.log(counts[trial] / counts[code.reference])
    for index, pose in enumerate(code.poses):
        corners = pose.stencil.starts[:, None] + code.warper.resampler.inner_window
        owners = corners[lattice[corners]]
        odds = np.log(code.counts[index] + 0.5)
        before = code.discrepancies[index]
        after = code.discrepancy(index, trial, pose.stencil)[0]
        voxel_gains = odds[after + LEVELS] - odds[before + LEVELS]
        gain += np.bincount(owners, voxel_gains, len(gain))
    return np.where(gain > 0, trial, code.reference)


def refine_reference(code: GroupCode) -> Iterator[None]:
    """Optimise the reference's own pixels under the description length; yield at each gain."""
    parities = code.warper.indices.reshape(len(code.reference), -1).astype(int) % 2
    lattices = [(parities == parity).all(axis=1) for parity in np.unique(parities, axis=0)]
    for _ in range(N_REFINEMENTS):
        images = [pose.aligned for pose in code.poses[:8]]
        changes: list[np.ndarray | int] = [*images, 8, -8, 3, -3, 1, -1]
        for lattice, change in product(lattices, changes):
            before = code.reference
            length = code.length
            # A change is an aligned image, whose visible values are tried, or a number of levels.
            changed = np.where(change < 0, before, change) if np.ndim(change) else before + change
            candidate = np.clip(changed, 0, LEVELS - 1)
            code.set_reference(_better_pixels(code, lattice, candidate))
            if code.length < length:
                yield
            else:
                code.set_reference(before)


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
