"""What a registration has left undone: how far its patches would move to match the target best.

Unlike a score, this does not depend on how alike two images are at best, so it tells a failed case
from a hard one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from regeval.engine.jit import summing_kernel
from regeval.engine.rows import Row, whole_row
from regeval.engine.tasks import compute, task
from regeval.scores.detail import FineLattice
from regeval.stack.layout import Layout
from regeval.warps.smoothing import cell_sums

PATCH = 5  # scales
REACH = 1.3  # scales
MOST_PATCHES = 160
FAINT = 0.03  # of the detail's mean square


class Residual(NamedTuple):
    """`match` is the patches' mean squared correlation, and `attainable` that if each could move.
    `shifted` has it for each move of the whole image, and `mirrored` for each axis, or zero if that
    mirror does not help the image as a whole. A `distance` under the `resolution`, half of the
    shortest move, cannot be told from zero."""

    distance: float
    match: float
    attainable: float
    shifted: np.ndarray
    mirrored: np.ndarray
    resolution: float = 0

    @property
    def missed(self) -> float:
        return 1 - self.match / self.attainable if self.attainable else 0.0


@summing_kernel
def _squared_correlations(
    target: np.ndarray, padded: np.ndarray, starts: np.ndarray, size: np.ndarray, moves: np.ndarray
) -> np.ndarray:
    """(patches, moves), of finite volumes. A move includes the padding of the second.

    A patch is laid out as the window that it moves in, so each move is one long, vectorised loop.
    """
    out = np.empty((len(starts), len(moves)))
    n_planes = size[0] + padded.shape[0] - target.shape[0]
    n_lines = size[1] + padded.shape[1] - target.shape[1]
    length = size[2] + padded.shape[2] - target.shape[2]
    laid_out = np.empty((3, n_planes * n_lines * length), np.float32)
    centred, in_patch, values = laid_out[0], laid_out[1], laid_out[2]
    for p in range(len(starts)):
        x0, y0, z0 = starts[p, 0], starts[p, 1], starts[p, 2]
        patch = target[x0 : x0 + size[0], y0 : y0 + size[1], z0 : z0 + size[2]]
        window = padded[x0 : x0 + n_planes, y0 : y0 + n_lines, z0 : z0 + length]
        nx, ny, nz = patch.shape
        laid_out[:] = 0
        mean = 0.0
        for a in range(window.shape[0]):
            for b in range(window.shape[1]):
                first = (a * n_lines + b) * length
                for c in range(window.shape[2]):
                    values[first + c] = window[a, b, c]
                for c in range(nz if a < nx and b < ny else 0):
                    centred[first + c] = patch[a, b, c]
                    in_patch[first + c] = 1
                    mean += patch[a, b, c]
        mean /= patch.size
        span = ((nx - 1) * n_lines + ny - 1) * length + nz
        floor = FAINT * patch.size
        patch_squares = np.float32(0)
        for i in range(span):
            centred[i] -= np.float32(mean) * in_patch[i]
            patch_squares += centred[i] * centred[i]
        for m in range(len(moves)):
            moved = values[(moves[m, 0] * n_lines + moves[m, 1]) * length + moves[m, 2] :]
            products = total = squares = np.float32(0)
            for i in range(span):
                value = moved[i] * in_patch[i]
                products += centred[i] * value
                total += value
                squares += value * value
            squares -= total * total / patch.size
            out[p, m] = products * products / ((patch_squares + floor) * (squares + floor))
    return out


def _even_sample(cells: np.ndarray) -> np.ndarray:
    return cells[np.linspace(0, len(cells) - 1, min(len(cells), MOST_PATCHES)).astype(int)]


@dataclass(frozen=True, eq=False)
class Patches:
    """The patches of a lattice that count most, and the `moves` to try, in its steps.

    Those that start `everywhere` are a sample of the whole image, whatever the mask.
    """

    starts: np.ndarray
    everywhere: np.ndarray
    size: np.ndarray
    shares: np.ndarray
    moves: np.ndarray
    spacing: np.ndarray

    @classmethod
    def of(cls, lattice: FineLattice, weights: np.ndarray) -> "Patches":
        steps_a_scale = lattice.scale / lattice.spacing
        size = np.maximum(np.rint(PATCH * steps_a_scale), 1).astype(int)
        shares = cell_sums(weights, size).astype(float)
        cells = _even_sample(np.argwhere(shares > 0.05 * shares.max()))
        everywhere = _even_sample(np.argwhere(np.ones_like(shares))) * size
        reach = np.maximum(np.rint(REACH * steps_a_scale), 1).astype(int)
        moves = np.argwhere(np.ones(2 * reach + 1)) - reach
        # The nearest first, so that it wins a tie.
        moves = moves[np.argsort(np.linalg.norm(moves * lattice.spacing, axis=1), kind="stable")]
        chosen = shares[tuple(cells.T)]
        return cls(cells * size, everywhere, size, chosen / chosen.sum(), moves, lattice.spacing)

    @property
    def lengths(self) -> np.ndarray:
        """Of the moves, in millimetres."""
        return np.linalg.norm(self.moves * self.spacing, axis=1)

    def _correlations(self, target: np.ndarray, image: np.ndarray, moves: np.ndarray) -> np.ndarray:
        reach = np.abs(moves).max(axis=0)
        padded = np.pad(image, np.transpose([reach, reach]))
        layout = Layout.of_arrays(image.ndim)
        volumes = [layout.volume(np.asarray(one, np.float32)) for one in (target, padded)]
        places = layout.by_volume_axes(self.starts), layout.by_volume_axes(self.size, fill=1)
        return _squared_correlations(*volumes, *places, layout.by_volume_axes(moves + reach))

    def _mirrored(self, target: np.ndarray, image: np.ndarray) -> np.ndarray:
        """A mirror must help the whole image too. In a symmetric body it brings the other side into
        a small mask, and that matches well if the fault lies in the mask alone."""
        still = self.moves[:1]
        whole = replace(self, starts=self.everywhere)
        as_it_is = whole._correlations(target, image, still).sum()
        matches = np.zeros(image.ndim)
        for axis in range(image.ndim):
            mirror = np.flip(image, axis)
            if whole._correlations(target, mirror, still).sum() > as_it_is:
                matches[axis] = self.shares @ self._correlations(target, mirror, still)[:, 0]
        return matches

    def residual(self, target: np.ndarray, image: np.ndarray) -> Residual:
        """Of the details of two images. Correlations are squared, so any contrast will do."""
        correlations = self._correlations(target, image, self.moves)
        best = correlations.max(axis=1)
        # A patch that matches nowhere says little about where it belongs.
        votes = self.shares * best + 1e-12
        distance = np.average(self.lengths[correlations.argmax(axis=1)], weights=votes)
        shifted = self.shares @ correlations
        matches = shifted[0], self.shares @ best, shifted, self._mirrored(target, image)
        return Residual(distance, *matches, resolution=float(self.spacing.min()) / 2)


class Agreement(NamedTuple):
    patches: Patches
    subjects: list[Residual]
    with_template: Residual | None


def _standardised(detail: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A mean's detail is fainter than that of one image."""
    return detail / np.float32(np.sqrt(np.vdot(weights, detail**2)) or 1)


def _against_the_rest(
    *, row: Row, total: np.ndarray, patches: Patches, weights: np.ndarray
) -> Residual:
    detail = whole_row(row).reshape(weights.shape)
    return patches.residual(_standardised(total - detail, weights), detail)


def agreement_of(
    details: Sequence[Row],
    members: np.ndarray,
    lattice: FineLattice,
    weights: np.ndarray,
    template: np.ndarray | None,
) -> Agreement:
    """Each of the group's components has its own mean. The largest is held against the template."""
    patches = Patches.of(lattice, weights)
    totals = np.zeros((members.max() + 1, *weights.shape), np.float32)
    for row, component in zip(details, members, strict=True):
        totals[component] += whole_row(row).reshape(weights.shape)
    tasks = [
        task(_against_the_rest, row=row, total=totals[component], patches=patches, weights=weights)
        for row, component in zip(details, members, strict=True)
    ]
    mean = _standardised(totals[np.bincount(members).argmax()], weights)
    with_template = None if template is None else patches.residual(template, mean)
    return Agreement(patches, compute(tasks), with_template)
