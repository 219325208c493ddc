"""Estimating the error of any number of fields of one pair, from its two images."""

import weakref
from functools import partial
from typing import Any

import numpy as np

from regeval.matching.search import GOOD_MATCH, PairSearch, Reference
from regeval.scores.error_map import ErrorMap, ErrorSamples
from regeval.scores.outcome import MIRRORED, NO_MATCH, OWN_SEARCH
from regeval.scores.witnesses import Alignment
from regeval.stack.grid import Grid
from regeval.warps.resample import linear

LEAST_GUESSES = 20  # blocks
SAME_GUESS = 0.15  # of a round trip's error; other methods' fields lay at least 0.46 away
SAME_NOISE = 0.5  # of the search's own detail


class ErrorEstimator(PairSearch):
    """Searches one pair once, and then judges each field by itself.

    `rigid` says that the anatomy is known to be rigid.
    """

    def __init__(
        self,
        fixed: np.ndarray,
        fixed_grid: Grid,
        moving: np.ndarray,
        moving_grid: Grid,
        *,
        rigid: bool = False,
    ) -> None:
        super().__init__(fixed, fixed_grid, moving, moving_grid)
        self._rigid = rigid
        self._alignments: dict[bytes, Alignment] = {}

    def _alignment_for(self, reference: Reference) -> Alignment:
        """Weak fits that both start from the field may agree for that reason, so they come last."""
        first = None if reference.is_confirmed else self._first
        for candidate in filter(None, (first, reference)):
            key = candidate.start.tobytes()
            if key not in self._alignments:
                # In a cycle, its pyramids would outlive the pair until garbage is collected.
                self._alignments[key] = Alignment(weakref.proxy(self), candidate, self._rigid)
            if self._alignments[key].model.is_confirmed:
                break
        return self._alignments[key]

    def _search_within(self, alignment: Alignment, *region: Any) -> tuple[ErrorSamples, str]:
        """A map holds this method, and with it the estimator that the alignment needs."""
        return alignment.search_within(*region)

    def has_made(self, field: np.ndarray) -> bool:
        """Whether a field follows the search even where that is guessing, as only its own does."""
        reference = self.reference_for(field)
        if reference is None:
            return False
        centres = reference.blocks.centres()
        round_trips = reference.round_trip * self.in_foreground(centres)
        is_guess = round_trips > max(np.quantile(round_trips, 0.85), 2 * reference.resolution)
        strides = self.matcher.fixed[0].strides
        vectors = linear(self.thinned(field), centres / strides, extend=True)
        both = vectors, reference.found.warp(centres) - centres
        gaps = self.millimetres(both[0] - both[1])[is_guess] / round_trips[is_guess]
        if len(gaps) < LEAST_GUESSES or not np.median(gaps) < SAME_GUESS:
            return False
        # A true field can lie as near by chance, but does not share the search's noise.
        its, ours = ((one - reference.blocks.smoothed(one, 1))[is_guess] for one in both)
        return bool(np.linalg.norm(its - ours) < SAME_NOISE * np.linalg.norm(ours))

    def estimate(
        self,
        field: np.ndarray,
        mask: np.ndarray | None = None,
        *,
        is_own: bool = False,
        may_search: bool = True,
    ) -> ErrorMap:
        """`field` (*grid, ndim) has pull displacements in the fixed image's voxels, or NaN.

        It may be `thinned_for_search`. The maps heed a search within the `mask`. The field
        `is_own` if regeval's search made it. Unless it `may_search` from the field's pose, it has
        only the search from the headers'.
        """
        if self.obstacle:
            return ErrorMap(self.foreground, self.obstacle)
        strides = self.matcher.fixed[0].strides
        vectors = self.thinned(field)
        if not np.isfinite(vectors).all(axis=-1).any():
            return ErrorMap(self.foreground, "the field holds nothing but NaN")
        reference = self.reference_for(field) if may_search else self._first
        if reference is None:
            return ErrorMap(self.foreground, "the images do not overlap")
        if not reference.is_confirmed and reference.found.correlation >= GOOD_MATCH:
            return ErrorMap(self.foreground, "the images match in too many ways")
        alignment = self._alignment_for(reference)
        model = alignment.model
        resolution = alignment.reference.resolution
        if not model.is_confirmed:
            return ErrorMap(self.foreground, NO_MATCH)

        samples = alignment.samples(vectors)
        if not samples.is_judged.any():
            return ErrorMap(self.foreground, "no part of the images matches", resolution)
        has_second_witness = model.name != "deformable" and len(model.fits) > 1
        doubt = OWN_SEARCH if is_own and not has_second_witness else ""
        return ErrorMap(
            self.anatomy,
            resolution=resolution,
            samples=samples,
            strides=strides,
            model=model.name,
            doubt=MIRRORED if alignment.is_mirrored else doubt,
            mask=mask,
            local_search=partial(self._search_within, alignment),
        )
