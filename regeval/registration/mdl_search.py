"""Shortening a group's description: one image and one knot at a time, then the reference."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from regeval.measures.codes import LEVELS
from regeval.registration.mdl_code import GroupCode
from regeval.warps.knots import ACCURACY
from regeval.warps.resample import linear

PROBES = 1200  # voxels that a knot's local cost looks at
SUPPORT = 0.03  # a knot's reach ends where it moves voxels by less than this share
TYPICAL_DIFFERENCE = 8.0  # levels; the local cost is the code length under a heavy-tailed law
LEAST_GAIN = 4.0  # nats that the local cost must promise before the whole length is worked out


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

    def propose(self, index: int, knot: int) -> np.ndarray | None:
        code, (chosen, weight, reach) = self.code, self.probes[knot]
        warper, pose, others = code.warper, code.poses[index], code.consensus_without(index)
        chosen = chosen[(pose.aligned[chosen] >= 0) & (others.count[chosen] > 0)]
        image = code.images[index].reshape(warper.shape).astype(np.float32)
        here = np.float32(
            warper.indices.reshape(len(pose.aligned), -1)[chosen]
            + pose.displacement[chosen] * ACCURACY
        )
        shares, target = (
            np.float32(ACCURACY) * warper.basis[knot, chosen, None],
            others.alone[chosen],
        )

        def costs(steps: np.ndarray) -> np.ndarray:
            values = linear(image, here + shares * np.float32(steps)[:, None], extend=True)
            return weight * np.log1p(((values - target) / np.float32(TYPICAL_DIFFERENCE)) ** 2).sum(
                axis=1
            )

        step = np.zeros(len(warper.shape), int)
        start = best = costs(step[None])[0]
        stride = max(int(reach / 8 / ACCURACY), 8)
        while stride >= 3:
            trials = step + stride * self.directions
            found = costs(trials)
            if found.min() < best:
                step, best = trials[found.argmin()], found.min()
            else:
                stride //= 2
        return step if start - best > LEAST_GAIN else None


def _polish(code: GroupCode, index: int) -> Iterator[None]:
    """A translation is cheap enough to search under the whole length, down to the accuracy."""
    units = np.eye(code.moves.shape[-1], dtype=int)
    for stride in (8, 4, 2, 1):
        while any(
            code.try_move(index, 0, sign * stride * unit) for unit in units for sign in (1, -1)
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
        yield from _polish(code, index)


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
