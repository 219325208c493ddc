"""Shortening a group's description: one image and one knot at a time, then the reference."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy import ndimage

from regeval.registration.mdl.codes import LEVELS
from regeval.registration.mdl.message import GroupCode
from regeval.warps.jacobian import determinants_and_cofactors
from regeval.warps.knots import ACCURACY
from regeval.warps.resample import linear

PROBES = 1200  # voxels that a knot's local cost looks at
SUPPORT = 0.03  # a knot's reach ends where it moves voxels by less than this share
HISTOGRAM_SMOOTHING = 4.0  # levels
LEAST_GAIN = 20.0  # nats, about a knot's own cost, before the whole length is worked out
DIRECT_SEARCH = 10**6  # knots times the group's voxels, up to which a direct search is affordable


class Proposer:
    """Suggests a move from a cheap local cost: the one image against the others' reference."""

    def __init__(self, code: GroupCode) -> None:
        self.code = code
        ndim = len(code.warper.shape)
        self.directions = np.array(
            [d for d in product((-1, 0, 1), repeat=ndim) if 0 < np.abs(d).sum() <= 4 - ndim]
        )
        self.probes = []
        for function in code.warper.basis:
            support = np.flatnonzero(np.abs(function) > SUPPORT)
            chosen = np.sort(np.random.default_rng(0).permutation(support)[:PROBES])
            reach = np.count_nonzero(function > 0.5) ** (1 / ndim)
            self.probes.append((chosen, len(support) / len(chosen), reach))

    def _code_lengths(self, index: int) -> np.ndarray:
        """The cost of each discrepancy, smoothed, and without the background's spike at zero."""
        counts = self.code.counts[index] + 0.5
        counts[LEVELS] = (counts[LEVELS - 1] + counts[LEVELS + 1]) / 2
        return -np.log(ndimage.gaussian_filter1d(counts, HISTOGRAM_SMOOTHING))

    def propose(self, index: int, knot: int, shared: np.ndarray | None = None) -> np.ndarray | None:
        """The image's voxels stay put and the reference slides beneath them, as in the code.

        Against a `shared` reference the search goes on down to the accuracy.
        """
        code, (chosen, weight, reach) = self.code, self.probes[knot]
        warper, pose, others = code.warper, code.poses[index], code.consensus_without(index)
        chosen = chosen[(pose.aligned[chosen] >= 0) & (others.count[chosen] > 0)]
        reference = np.asarray(others.alone if shared is None else shared, np.float32).reshape(
            warper.shape
        )
        here = warper.indices.reshape(len(pose.aligned), -1)[chosen]
        volumes, cofactors = determinants_and_cofactors(warper.slopes(pose.displacement, chosen))
        shares = np.float32(ACCURACY) * warper.basis[knot, chosen] / volumes
        slides = (shares[:, None, None] * cofactors).transpose(1, 0, 2).reshape(here.shape[1], -1)
        lengths, bins = self._code_lengths(index), pose.aligned[chosen] + np.float32(LEVELS + 0.5)

        def costs(steps: np.ndarray) -> np.ndarray:
            points = here - (np.asarray(steps, np.float32) @ slides).reshape(
                len(steps), *here.shape
            )
            return (
                weight
                * lengths[(bins - linear(reference, points, extend=True)).astype(int)]
                @ volumes
            )

        step = np.zeros(len(warper.shape), int)
        start = best = costs(step[None])[0]
        stride = max(int(reach / 8 / ACCURACY), 8)
        while stride >= (3 if shared is None else 1):
            trials = step + stride * self.directions
            found = costs(trials)
            if found.min() < best:
                step, best = trials[found.argmin()], found.min()
            else:
                stride //= 2
        return step if start - best > LEAST_GAIN * (shared is None) else None


def _polish(code: GroupCode, index: int, knot: int, strides: tuple[int, ...]) -> Iterator[None]:
    """Search one knot's position under the whole length, with no local cost between."""
    units = np.eye(code.moves.shape[-1], dtype=int)
    for stride in strides:
        while any(
            code.try_move(index, knot, sign * stride * unit) for unit in units for sign in (1, -1)
        ):
            yield


def improve_image(code: GroupCode, proposer: Proposer, index: int, knots: range) -> Iterator[None]:
    """Visit one image's knots in turn, and yield after each accepted move."""
    if code.average == index:
        return
    for knot in knots:
        step = proposer.propose(index, knot)
        if step is not None and (
            code.try_move(index, knot, step) or code.try_move(index, knot, step // 2)
        ):
            yield
        if not len(code.warper.family.knots):
            yield from _polish(code, index, knot, (8, 4, 2, 1))
        elif code.images.size * len(knots) <= DIRECT_SEARCH:
            yield from _polish(code, index, knot, (20, 8))


def realign_together(code: GroupCode, proposer: Proposer) -> Iterator[None]:
    """Propose new translations for all images at once, each against one smoothed reference.

    Under a median, two images that agree with each other hold one another in a wrong place.
    """
    if len(code.warper.family.knots) or code.average != "median":
        return
    shared = ndimage.gaussian_filter(
        np.asarray(code.reference, np.float32).reshape(code.warper.shape), 0.7
    )
    moves = code.moves.copy()
    for index, own in enumerate(moves):
        step = proposer.propose(index, 0, shared)
        own += 0 if step is None else step
    if code.try_all(moves):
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
        after = code.discrepancy(index, trial, pose.stencil)[0]
        gain += np.bincount(
            owners, odds[after + LEVELS] - odds[code.discrepancies[index] + LEVELS], len(gain)
        )
    return np.where(gain > 0, trial, code.reference)


def refine_reference(code: GroupCode, n_sweeps: int = 3) -> Iterator[None]:
    """Optimise the reference's own pixels under the description length; yield at each gain."""
    parities = code.warper.indices.reshape(len(code.reference), -1).astype(int) % 2
    lattices = [(parities == parity).all(axis=1) for parity in np.unique(parities, axis=0)]
    for _ in range(n_sweeps):
        for lattice, change in product(
            lattices, [*(p.aligned for p in code.poses[:8]), 8, -8, 3, -3, 1, -1]
        ):
            before, length = code.reference, code.length
            candidate = np.where(change < 0, before, change) if np.ndim(change) else before + change
            code.set_reference(_better_pixels(code, lattice, np.clip(candidate, 0, LEVELS - 1)))
            if code.length < length:
                yield
            else:
                code.set_reference(before)
