"""The message that describes a group: a reference, each image's warp, and its discrepancy.

The receiver warps the reference onto each image's own voxels and adds the discrepancy. Moving
one image changes the reference, and with it every discrepancy; `GroupCode` follows all of that.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from regeval.registration.mdl.codes import (
    LEVELS,
    coded_length,
    data_length,
    fitted_length,
    histogram_length,
    integer_length,
)
from regeval.registration.mdl.resampling import Resampler, Stencil, flat_strides, recount
from regeval.stack.grid import Grid
from regeval.warps.algebra import preimages
from regeval.warps.jacobian import least_corner_determinant
from regeval.warps.splines import ACCURACY, WarpFamily

BINS = 2 * LEVELS
LEAST_JACOBIAN = {False: 0.05, True: 0.5}  # by whether it is constrained; the most is its inverse
AVERAGES = ("mean", "median")
KNOT_CODES = ("flat", "fitted")
BLOCK = 64  # knots
PARTS = ("reference", "warps", "discrepancy histograms", "discrepancy pixels", "hidden pixels")


def _median_and_brackets(
    rows: np.ndarray, count: np.ndarray
) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
    """The median of each voxel's `count` visible values, and the bounds on the two middle values
    once one more has joined them."""
    # With a floor below and the hidden values above, row k is the k-th smallest value.
    hidden_last = np.where(rows < 0, LEVELS, rows)
    bounded = np.pad(hidden_last, [(1, 1), (0, 0)], constant_values=(0, LEVELS))
    ordered = np.sort(bounded, axis=0)

    def at_rank(rank: np.ndarray) -> np.ndarray:
        return np.take_along_axis(ordered, rank[None], axis=0)[0]

    half_down = count // 2
    half_up = (count + 1) // 2
    brackets = [(at_rank(rank), at_rank(rank + 1)) for rank in (half_down, half_up)]
    lower_middle = at_rank(half_up)
    upper_middle = at_rank(np.where(count > 0, half_down + 1, 0))
    return (lower_middle + upper_middle + 1) // 2, brackets


class Consensus:
    """The mean or median of `aligned` (N, voxels), in which -1 is hidden, with one row left open.

    An integer `average` makes that row the reference.
    """

    def __init__(self, aligned: np.ndarray, open_row: int, average: str | int) -> None:
        self.average = average
        self.is_the_reference = average == open_row
        others = np.delete(aligned, open_row, axis=0)
        self.count = (others >= 0).sum(axis=0)
        if average == "mean":
            self.total = np.maximum(others, 0).sum(axis=0)
            alone = (2 * self.total + self.count) // (2 * np.maximum(self.count, 1))
        elif average == "median":
            alone, self.brackets = _median_and_brackets(others, self.count)
        else:
            alone = np.maximum(aligned[int(average)], 0)
        self.alone = alone.astype(np.int16)

    def joined_by(self, row: np.ndarray) -> np.ndarray:
        if self.average == "mean":
            joined = (2 * (self.total + row) + self.count + 1) // (2 * (self.count + 1))
        elif self.average == "median":
            lower_middle, upper_middle = (np.clip(row, *bracket) for bracket in self.brackets)
            joined = (lower_middle + upper_middle + 1) // 2
        else:
            joined = row if self.is_the_reference else self.alone
        return np.where(row < 0, self.alone, joined).astype(np.int16)


class Warper:
    """What sender and receiver have agreed on: how moves become warps, and how to resample."""

    def __init__(self, family: WarpFamily, knot_code: str = "flat") -> None:
        self.family = family
        self.knot_code = knot_code
        self.shape = family.shape
        self.basis = family.basis()
        self.indices = Grid.unplaced(self.shape).indices()
        self.resampler = Resampler(self.shape, cubic=not len(family.knots))

    def displacement(self, moves: np.ndarray) -> np.ndarray:
        """(voxels, ndim), for whole-numbered `moves`, in units of the accuracy."""
        used = np.flatnonzero(moves.any(axis=1))
        total = np.zeros((moves.shape[1], self.basis.shape[1]))
        for first in range(0, len(used), BLOCK):  # few enough to stay in the cache as doubles
            block = used[first : first + BLOCK]
            total += moves[block].T.astype(float) @ self.basis[block]
        return np.ascontiguousarray(total.T)

    def field(self, displacement: np.ndarray) -> np.ndarray:
        """From the reference's frame to the image, in voxels."""
        return np.asarray(displacement * ACCURACY, np.float32).reshape(self.indices.shape)

    def slopes(self, displacement: np.ndarray, voxels: np.ndarray) -> np.ndarray:
        """The field's gradient (voxels, component, axis) at some flat indices."""
        places = np.unravel_index(voxels, self.shape)
        columns = []
        for axis, stride in enumerate(flat_strides(self.shape)):
            is_last = places[axis] == self.shape[axis] - 1
            lower = np.where(is_last, voxels - stride, voxels)
            columns.append(displacement[lower + stride] - displacement[lower])
        return (ACCURACY * np.stack(columns, axis=-1)).astype(np.float32)

    def stencil(self, field: np.ndarray) -> Stencil:
        """How to resample the reference onto the image that `field` leads to."""
        return self.resampler.stencil(preimages(field, self.indices, self.indices - field))

    def _by_stage(self, moves: np.ndarray) -> list[np.ndarray]:
        return np.split(moves, self.family.stages[:-1], axis=1)

    def spreads(self, moves: np.ndarray) -> np.ndarray:
        """For each knot, the root mean square of all moves of its stage, in voxels."""
        stages = self._by_stage(moves)
        spreads = [ACCURACY * np.sqrt(np.mean(stage**2.0)) for stage in stages]
        return np.repeat(spreads, [stage.shape[1] for stage in stages])

    def warps_length(self, moves: np.ndarray) -> float:
        """The knots' places once, and then every image's moves.

        The paper's flat code says which knots moved, and to where in the whole image. The fitted
        one sends the stages from coarse to fine, each under a distribution of its own.
        """
        position = np.log(np.array(self.shape) / ACCURACY).sum()
        places = len(self.family.knots) * position
        if self.knot_code == "fitted":
            return float(places + sum(map(fitted_length, self._by_stage(moves))))
        moved = moves.any(axis=-1).sum(axis=-1)
        each = integer_length(moved) + moved * (np.log(len(self.basis)) + position)
        return float(places + each.sum())


@dataclass(frozen=True, eq=False)
class Pose:
    """One image under one warp. `aligned` is in the reference's frame, and -1 where hidden."""

    moves: np.ndarray
    displacement: np.ndarray
    aligned: np.ndarray
    stencil: Stencil


class GroupCode:
    """The description of quantised `images` (N, *grid), kept up to date as moves are accepted.

    `average` is "mean", "median", or the index of an image that serves as a fixed reference.
    Voxels that are not `visible` take no part in the reference, and are sent as they are.
    """

    def __init__(
        self,
        images: np.ndarray,
        family: WarpFamily,
        average: str | int = "mean",
        moves: np.ndarray | None = None,
        visible: np.ndarray | None = None,
        least_jacobian: float = 0.05,
        knot_code: str = "flat",
    ) -> None:
        self.warper = Warper(family, knot_code)
        self.average = average
        self.least_jacobian = least_jacobian
        self.images = images.reshape(len(images), -1)
        if visible is None:
            visible = np.ones(images.shape, bool)
        self.visible = visible.reshape(self.images.shape)
        hidden_counts = [
            np.bincount(image[~seen], minlength=LEVELS)
            for image, seen in zip(self.images, self.visible, strict=True)
        ]
        self._hidden_length = float(coded_length(np.array(hidden_counts)).sum())
        if moves is None:
            moves = np.zeros((len(images), len(self.warper.basis), images.ndim - 1), np.int32)
        self._set_poses(self.poses_for(moves))

    def _set_poses(self, poses: list[Pose]) -> None:
        self.poses = poses
        self.moves = np.array([pose.moves for pose in poses])
        self._focus: tuple[int, Consensus] | None = None
        self.set_reference(self.consensus_without(0).joined_by(self.poses[0].aligned))

    def poses_for(self, moves: np.ndarray) -> list[Pose]:
        return [self.pose(i, row, self.warper.displacement(row)) for i, row in enumerate(moves)]

    def pose(self, index: int, moves: np.ndarray, displacement: np.ndarray) -> Pose:
        field = self.warper.field(displacement)
        resampler = self.warper.resampler
        forward = resampler.stencil(self.warper.indices + field)
        aligned = resampler.resample(self.images[index], forward)
        if not self.visible[index].all():
            touching = Stencil(forward.starts, np.abs(forward.weights))
            hidden = np.int16(LEVELS - 1) * ~self.visible[index]
            aligned[resampler.resample(hidden, touching) > 0] = -1
        return Pose(moves, displacement, aligned, self.warper.stencil(field))

    def consensus_without(self, index: int) -> Consensus:
        if self._focus is None or self._focus[0] != index:
            aligned = np.array([pose.aligned for pose in self.poses])
            self._focus = (index, Consensus(aligned, index, self.average))
        return self._focus[1]

    def discrepancy(
        self, index: int, reference: np.ndarray, stencil: Stencil
    ) -> tuple[np.ndarray, np.ndarray]:
        """One image's discrepancy, and the histogram of its visible part."""
        visible = self.visible[index]
        predicted = self.warper.resampler.resample(reference, stencil)
        values = self.images[index] - predicted * visible
        return values, np.bincount(values[visible] + LEVELS, minlength=BINS)

    def set_reference(self, reference: np.ndarray) -> None:
        found = [self.discrepancy(i, reference, pose.stencil) for i, pose in enumerate(self.poses)]
        self.discrepancies = np.array([values for values, _ in found])
        self.counts = np.array([counts for _, counts in found])
        self.reference = reference
        self._spare = np.empty_like(self.discrepancies)
        self.parts = self._parts(reference, self.counts, self.moves)

    @property
    def length(self) -> float:
        return float(self.parts.sum())

    def _parts(self, reference: np.ndarray, counts: np.ndarray, moves: np.ndarray) -> np.ndarray:
        return np.array(
            [
                coded_length(np.bincount(reference, minlength=LEVELS)),
                self.warper.warps_length(moves),
                histogram_length(counts).sum(),
                data_length(counts).sum(),
                self._hidden_length,
            ]
        )

    def is_too_far(self, displacement: np.ndarray) -> bool:
        """An image that left the grid would stop spoiling the reference, and never come back."""
        return np.abs(displacement).max() * ACCURACY > max(self.warper.shape) / 4

    def allows(self, displacement: np.ndarray) -> bool:
        if self.is_too_far(displacement):
            return False
        determinants = least_corner_determinant(self.warper.field(displacement))
        most_jacobian = 1 / self.least_jacobian
        return not (determinants.min() < self.least_jacobian or determinants.max() > most_jacobian)

    def try_move(self, index: int, knot: int, step: np.ndarray) -> bool:
        """Move one knot of one image by whole steps, if that shortens the whole description."""
        knot_function = self.warper.basis[knot][:, None]
        displacement = self.poses[index].displacement + knot_function * step.astype(float)
        if not self.allows(displacement):
            return False
        moves = self.moves[index].copy()
        moves[knot] += step
        return self.try_pose(index, self.pose(index, moves, displacement))

    def try_pose(self, index: int, pose: Pose) -> bool:
        """Give one image this pose, if that shortens the description."""
        moves = self.moves.copy()
        moves[index] = pose.moves
        reference = self.consensus_without(index).joined_by(pose.aligned)
        # The other images' discrepancies change only where the reference does.
        resampler = self.warper.resampler
        changed = resampler.windows_touching(reference != self.reference)
        discrepancies = self._spare
        counts = self.counts.copy()
        for i, other in enumerate(self.poses):
            if i != index:
                recount(
                    reference,
                    changed,
                    *other.stencil,
                    resampler.window,
                    resampler.bits,
                    self.images[i],
                    self.visible[i],
                    self.discrepancies[i],
                    discrepancies[i],
                    counts[i],
                )
        discrepancies[index], counts[index] = self.discrepancy(index, reference, pose.stencil)
        parts = self._parts(reference, counts, moves)
        if parts.sum() >= self.length:
            return False
        self.poses[index] = pose
        self.moves = moves
        self.reference = reference
        self.parts = parts
        self.counts = counts
        self._spare = self.discrepancies
        self.discrepancies = discrepancies
        return True

    def try_poses(self, proposals: Mapping[int, Pose]) -> bool:
        """Give several images their poses together, if that shortens the description."""
        before = self.poses
        length = self.length
        self._set_poses([proposals.get(index, pose) for index, pose in enumerate(before)])
        if self.length >= length:
            self._set_poses(before)
        return self.length < length


def decode(
    reference: np.ndarray,
    knots: np.ndarray,
    moves: np.ndarray,
    discrepancies: np.ndarray,
    visible: np.ndarray | bool = True,
) -> np.ndarray:
    """The receiver's side: the quantised images, exactly, from the message alone."""
    warper = Warper(WarpFamily(reference.shape, knots))
    fields = (warper.field(warper.displacement(row)) for row in moves)
    stencils = [warper.stencil(field) for field in fields]
    predictions = np.array([warper.resampler.resample(reference, stencil) for stencil in stencils])
    return predictions.reshape(discrepancies.shape) * visible + discrepancies
