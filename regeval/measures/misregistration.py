"""Misregistration, which ranks the fields of pairs: misfit, checked against a reference.

    log misregistration = log mismatch + distortion weight x distortion + weight x discrepancy

Between unlike contrasts a bent field matches better than the true one, so mismatch misleads, and
the discrepancy from the reference leads. Between like ones the reference is stiffer than a good
method, and counts for little.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from regeval.core.grid import Grid
from regeval.measures.error.reference import PairSearch, Reference, resolvable
from regeval.measures.misfit.detail import FineLattice, strain_of
from regeval.measures.misfit.group import MisfitTerms
from regeval.warps.fields import transformed

SLIGHT = 8  # resolutions: the discrepancy grows as a distance's square below, and as its log above
SURE = 4  # resolutions: the longest round trip of a match at the edge of the overlap
MOTION_EMPHASIS = 2  # the extra weight of a point that the reference deforms by its mean


class Weights(NamedTuple):
    """Of the discrepancy, between like and between unlike contrasts."""

    like: float
    unlike: float


# Printed by benchmarks/pair_calibration.py.
WEIGHTS = Weights(like=0.8, unlike=2.0)


class Parts(NamedTuple):
    """`patches` has each one's weight, and its sums of mismatch, strain and discrepancy.

    Log mismatch is counted from the `baseline`. `likeness` runs from 0 to 1, for equal contrasts.
    """

    patches: np.ndarray
    baseline: float
    likeness: float = 0.0
    has_reference: bool = False

    def terms(self, weights: Weights = WEIGHTS) -> MisfitTerms:
        """With the discrepancy as a part of the mismatch."""
        sizes, mismatch, strain, discrepancy = self.patches
        weight = np.interp(self.likeness**2, [0, 1], [weights.unlike, weights.like])
        patches = np.array([sizes, mismatch + weight * discrepancy, strain])
        _, log_mismatch, distortion = patches.sum(axis=1, keepdims=True)
        return MisfitTerms(self.baseline + log_mismatch, distortion, 1.0, patches)


def softly_logged(ratios: np.ndarray) -> np.ndarray:
    """Half the square of a small ratio, and the log of a large one."""
    return np.log1p(np.square(ratios)) / 2


def _lattice_points(lattice: FineLattice) -> np.ndarray:
    return Grid.unplaced(lattice.shape).indices() * lattice.strides.astype(np.float32)


def _lengths(vectors: np.ndarray, lattice: FineLattice) -> np.ndarray:
    """In millimetres, of vectors in the lattice's steps."""
    return np.linalg.norm(vectors * lattice.spacing.astype(np.float32), axis=-1)


def distance_moved(reference: Reference, lattice: FineLattice) -> np.ndarray:
    """How far a search moves each point of a lattice, in millimetres."""
    points = _lattice_points(lattice)
    vectors = (reference.found.warp(points) - points) / lattice.strides.astype(np.float32)
    return _lengths(resolvable(vectors, lattice.spacing), lattice)


class ReferenceField:
    """What a search has found, at the points of a lattice and in its steps."""

    def __init__(self, search: PairSearch, reference: Reference, lattice: FineLattice) -> None:
        warp = reference.found.warp
        strides = lattice.strides.astype(np.float32)
        points = _lattice_points(lattice)
        matches = warp(points)
        self._lattice = lattice
        self._resolution = reference.resolution
        self.likeness = reference.found.matcher.gradient_weight
        self._vectors = (matches - points) / strides
        self._deformation = (matches - transformed(points, warp.pose)) / strides
        reach = np.rint(reference.blocks.step / strides).astype(int)
        surplus = reference.agreement - reference.least_agreement
        by_block = np.stack([surplus, reference.round_trip], axis=-1, dtype=np.float32)
        surplus, round_trip = np.moveaxis(reference.blocks.interpolate(by_block, points), -1, 0)
        # A search draws what has no partner into the overlap, but not both ways.
        is_covered = search.is_covered(matches)
        is_inner = ndimage.minimum_filter(is_covered, 4 * reach + 1)
        self.is_covered = is_inner | (is_covered & (round_trip < SURE * self._resolution))
        self.is_judged = self.is_covered & (surplus > 0)
        window = [*(2 * reach + 1), 1]
        self._least = ndimage.minimum_filter(self._deformation, window)
        self._most = ndimage.maximum_filter(self._deformation, window)

    def emphasis(self, weights: np.ndarray) -> np.ndarray:
        """Methods differ where the anatomy deforms, and what lies still would dilute that."""
        lengths = self.is_covered * _lengths(self._deformation, self._lattice)
        return 1 + lengths * float(MOTION_EMPHASIS / (np.vdot(weights, lengths) + self._resolution))

    def known(self, vectors: np.ndarray) -> np.ndarray:
        """A field, with the reference in the place of NaN."""
        return np.where(np.isfinite(vectors), vectors, self._vectors)

    def discrepancy(self, vectors: np.ndarray) -> np.ndarray:
        """Zero where the reference matches too poorly to judge."""
        gaps = resolvable(vectors - self._vectors, self._lattice.spacing)
        distances = _lengths(gaps, self._lattice)
        return self.is_judged * softly_logged(distances / (SLIGHT * self._resolution))

    def strain(self, vectors: np.ndarray, pose: np.ndarray) -> np.ndarray:
        """Of what a field does beyond the range of the reference's moves within a block.

        Where organs slide, that range holds the motion of both, so a sharp edge costs nothing.
        """
        deformation = vectors - self._vectors + self._deformation
        shared = np.clip(deformation, self._least, self._most)
        return strain_of(vectors - shared, pose, self._lattice.spacing, self._lattice.resolved)
