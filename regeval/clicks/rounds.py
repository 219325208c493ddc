"""One round of clicking: suggesting its points, and the settlement once they are back."""

import math

import numpy as np
import pandas as pd
import xarray as xr

from regeval.clicks import sampling
from regeval.clicks.candidates import find_candidates
from regeval.clicks.inputs import Inputs
from regeval.clicks.names import is_drawn_elsewhere
from regeval.clicks.sampling import N_POINTS
from regeval.clicks.table import last_number, merged, point_table, points_of, still_valid
from regeval.comparison.record import record_of
from regeval.comparison.registry import decided_by, is_a_whole_comparison, length_unit
from regeval.comparison.stats.ranking import DIM, case_dim, in_order, leaders
from regeval.errors import InputError, warn

MOST_ADVISED = 300  # further clicks; beyond that the methods are as good as equal
MOST_SKIPPED = 1 / 3
WILD = 8  # voxels from every prediction
COMPARISON = "comparison"  # the key of a settlement's encoding
# Those along `point` stand in the order of the table's columns.
_LONG_NAMES = {
    "landmark_error": "target registration error (TRE) at the clicks, as a mean over the region",
    "landmark_error_stderr": "standard error of that TRE",
    "difference": "difference in TRE from the other method",
    "difference_low": "lower confidence limit of the difference, on these cases",
    "difference_high": "upper confidence limit of the difference, on these cases",
    "new_cases_low": "lower confidence limit of the difference, on new cases",
    "new_cases_high": "upper confidence limit of the difference, on new cases",
    "click_error": "distance from the method's prediction to the click",
    "unbeaten": "whether the method has the lowest TRE, or is not significantly behind",
    DIM: "registration method",
    "against": "method that it is compared with",
    "point": "suggested point",
    "case": "case whose fixed image has the point",
    "moving_case": "subject in which the point is sought",
    **{axis: f"voxel index of the point along {axis}" for axis in "ijk"},
    "chance": "chance of being drawn, relative to drawing evenly",
    **{f"moving_{axis}": f"voxel index of the click along {axis}" for axis in "ijk"},
    "comment": "comment of the person who clicked",
}


def comparison_and_settlement(result: object) -> tuple[object, xr.Dataset | None]:
    """A settlement carries its comparison. Any other result is taken for a comparison."""
    if isinstance(result, xr.Dataset) and "n_clicks" in result.attrs and "click_error" in result:
        return result.encoding.get(COMPARISON), result
    return result, None


def clicks_of(settlement: xr.Dataset) -> pd.DataFrame:
    """The table that it was made from."""
    columns = [name for name, one in settlement.variables.items() if one.dims == ("point",)]
    names = [name for name in _LONG_NAMES if name in columns]
    return pd.DataFrame({name: settlement[name].to_numpy() for name in names})


class ClickingRound:
    """A comparison, its inputs, and the settlement of the rounds so far."""

    def __init__(self, result: xr.Dataset) -> None:
        """From a comparison, or from a settlement."""
        comparison, earlier = comparison_and_settlement(result)
        if isinstance(comparison, xr.Dataset) and {DIM, "against"} <= set(comparison.dims):
            # A selection of methods stands for a comparison of those.
            comparison = comparison.sel(against=comparison[DIM].to_numpy())
        if not isinstance(comparison, xr.Dataset) or not is_a_whole_comparison(comparison):
            raise InputError(
                "points need the result of compare or compare_pairs, with all its cases"
            )
        if comparison.sizes[DIM] < 2:
            raise InputError("only one method was scored, so there is nothing to settle")
        if comparison.ranked_by in ("specificity", "misalignment"):
            raise InputError("points are carried by the fields, so every method needs its fields")
        record = record_of(comparison)
        if record is None:
            raise InputError(
                "this result does not record its inputs. Compare again; to come back to it later, "
                "use regeval compare --out"
            )
        self.comparison = comparison
        self.inputs = Inputs(record)
        self.earlier = earlier
        self.earlier_clicks = [] if earlier is None else [clicks_of(earlier)]
        self.methods: list[str] = comparison[DIM].to_numpy().tolist()
        # The leaders are those that the comparison could not tell apart, or else its first two.
        measure = decided_by(comparison)
        tied = leaders(comparison, measure)
        self.leaders = tied if len(tied) > 1 else in_order(comparison, measure)[:2]
        # The next points follow the disagreement of the contenders.
        self.contenders = self.leaders
        if earlier is not None and earlier.unbeaten.sum() > 1:
            self.contenders = earlier[DIM].to_numpy()[earlier.unbeaten.to_numpy() > 0].tolist()

    def suggested(self, n: int = N_POINTS, seed: int = 0) -> pd.DataFrame:
        """Numbered on from the earlier rounds' points."""
        points, preference, disagreement = find_candidates(self.inputs, self.contenders)
        chances = sampling.chances_of(points.case, disagreement, preference)
        n_before = max(map(last_number, self.earlier_clicks), default=0)
        rows = sampling.draw(points.case, chances, n, np.random.default_rng([seed, n_before]))
        return point_table(self.inputs, points.select(rows), chances[rows], n_before + 1)

    def _estimates(self, table: pd.DataFrame) -> tuple[np.ndarray, sampling.Estimates]:
        inputs = self.inputs
        clicked = table[table.moving_i.notna()]
        points = points_of(inputs, clicked)
        ends = inputs.predictions(points, self.methods, fills=True)
        misses = ends - clicked[inputs.click_columns].to_numpy(float)
        n_wild = np.count_nonzero(np.linalg.norm(misses, axis=-1).min(axis=0) > WILD)
        if 2 * n_wild > len(clicked):
            warn(
                f"{n_wild} of {len(clicked)} clicks lie over {WILD} voxels from every method's "
                "prediction. Are they the moving images' voxel indices, along the files' own axes?"
            )
        errors = inputs.lengths(points, misses)
        distances = (inputs.lengths(points, one - ends) for one in ends)
        owners = np.column_stack(points[: 2 if inputs.is_group else 1])
        how = clicked.chance.to_numpy(), owners, len(inputs.cases), self.comparison.confidence
        n_drawn = max(len(table), last_number(table))  # rows may have been deleted
        return errors, sampling.estimate_from_clicks(
            errors, distances, *how, 1 - len(clicked) / n_drawn
        )

    def _outcome(self, found: sampling.Estimates, tied: list[int], n_clicks: int) -> dict:
        """`tied` starts with the best."""
        best, *rivals = tied
        n_failed = self.comparison.n_failed.to_numpy()
        has_won = not rivals and n_failed[best] == n_failed.min()
        outcome: dict = {"winner": self.methods[best] if has_won else "", "n_more_clicks": 0}
        if n_clicks < sampling.LEAST_CLICKS:
            return outcome | {"n_more_clicks": N_POINTS - n_clicks}
        if not rivals:
            return outcome
        gaps, margins = found.differences[rivals, best], found.margins[rivals, best]
        n_more = max(
            sampling.clicks_needed(gap, margin, n_clicks, self.comparison.confidence)
            for gap, margin in zip(gaps, margins, strict=True)
        )
        outcome["equal_within"] = float((gaps + margins).max())
        return outcome | ({"n_more_clicks": n_more} if n_more <= MOST_ADVISED else {})

    def _n_rounds(self, n_clicks: int) -> int:
        """A second look at as many clicks is no new round."""
        if self.earlier is None:
            return 1
        n_rounds = int(self.earlier.n_rounds) + int(n_clicks > self.earlier.n_clicks)
        if n_rounds > sampling.N_ROUNDS:
            warn(
                f"this is round {n_rounds}, and the intervals allow for {sampling.N_ROUNDS}. Each "
                "further look makes a chance winner a little likelier"
            )
        return n_rounds

    def settled(self, table: pd.DataFrame) -> xr.Dataset:
        """By a checked table, and the earlier rounds' clicks."""
        table = merged([*self.earlier_clicks, table])
        is_clicked = table.moving_i.notna().to_numpy()
        n_clicks = int(is_clicked.sum())
        n_skipped = len(table) - n_clicks
        if not n_clicks:
            raise InputError(f"none of the {len(table)} points has been clicked")
        if n_skipped > MOST_SKIPPED * len(table):
            warn(
                f"{n_skipped} of {len(table)} points were skipped, so the result is about the "
                "places where a match could be found"
            )
        if n_elsewhere := sum(is_drawn_elsewhere(name, self.inputs.record) for name in table.point):
            warn(
                f"{n_elsewhere} of {len(table)} points were drawn from another set of cases than "
                "this comparison has, so the result is about where they were drawn"
            )
        errors, found = self._estimates(table)
        by_point = np.full((len(errors), len(table)), math.nan)
        by_point[:, is_clicked] = errors
        tied = sampling.unbeaten(found, list(map(self.methods.index, self.leaders)))
        pair = DIM, "against"
        lengths = {
            "landmark_error": (DIM, found.errors),
            "landmark_error_stderr": (DIM, found.stderrs),
            "difference": (pair, found.differences),
            "difference_low": (pair, found.differences - found.margins),
            "difference_high": (pair, found.differences + found.margins),
            "new_cases_low": (pair, found.differences - found.new_case_margins),
            "new_cases_high": (pair, found.differences + found.new_case_margins),
            "click_error": ((DIM, "point"), by_point),
        }
        settlement = xr.Dataset(lengths, {DIM: self.methods, "against": self.methods})
        for name in lengths:
            settlement[name].attrs["units"] = length_unit(self.comparison)
        settlement["unbeaten"] = DIM, np.isin(np.arange(len(errors)), tied)
        settlement.coords.update({name: ("point", table[name].tolist()) for name in table})
        for name in map(str, settlement.variables):
            settlement[name].attrs["long_name"] = _LONG_NAMES[name]
        settlement.attrs = self._outcome(found, tied, n_clicks) | {
            "n_clicks": n_clicks,
            "n_skipped": n_skipped,
            "n_rounds": self._n_rounds(n_clicks),
            "n_cases": len(self.inputs.cases),
            "case_kind": case_dim(self.comparison),
            "confidence": self.comparison.confidence,
            "length_unit": length_unit(self.comparison),
            "comparison": self.inputs.record.identity,
        }
        settlement.encoding[COMPARISON] = self.comparison
        return settlement


def carried_over(earlier: xr.Dataset, comparison: xr.Dataset) -> xr.Dataset | None:
    """A stored settlement, for the comparison that its folder now holds, if any click applies."""
    review = ClickingRound(comparison)
    if earlier.attrs.get("comparison") == review.inputs.record.identity:
        settlement = earlier.copy()
        settlement.attrs = {key: one for key, one in earlier.attrs.items() if "regeval" not in key}
        settlement.encoding[COMPARISON] = comparison
        return settlement
    table = still_valid(review.inputs, clicks_of(earlier))
    n_clicks = int(table.moving_i.notna().sum())
    if n_lost := earlier.n_clicks - n_clicks:
        warn(
            f"{n_lost} of the {earlier.n_clicks} settled clicks no longer apply, since their "
            "images or masks have changed, or are not compared"
        )
    return review.settled(table).assign_attrs(n_rounds=earlier.n_rounds) if n_clicks else None
