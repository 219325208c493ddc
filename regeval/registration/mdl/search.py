"""Shortening a group's description: one image and one knot at a time, then the reference."""

from collections.abc import Callable, Iterator
from itertools import product

import numpy as np
from scipy import ndimage

from regeval.registration.mdl.codes import LEVELS
from regeval.registration.mdl.message import GroupCode
from regeval.warps.jacobian import determinants_and_cofactors
from regeval.warps.resample import linear
from regeval.warps.splines import ACCURACY

PROBES = 1200  # voxels that a knot's local cost looks at
SUPPORT = 0.03  # a knot's reach ends where it moves voxels by less than this share
HISTOGRAM_SMOOTHING = 4.0  # levels
LEAST_GAIN = 20.0  # nats, about a knot's own cost, before the whole length is worked out
DIRECT_SEARCH = 10**6  # knots times the group's voxels, up to which a direct search is affordable
N_REFINEMENTS = 3  # sweeps over the reference's pixels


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
