"""One field for each pair from all the methods': at each place, those that score best there.

    field(x) = sum(w_m(x) field_m(x)) / sum(w_m(x)),    w_m(x) = exp(-log score_m(x) / TEMPERATURE)

The constants were chosen on the design sets of `python -m benchmarks error FOLDER --steps best`.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.delayed import Delayed
from scipy.special import softmax

from regeval.comparison.evaluation import CaseResult, Plan
from regeval.comparison.pairs import score_pairs
from regeval.comparison.reader import Stored, deferred, load
from regeval.comparison.record import SIGNATURE_TOLERANCE, InputRecord
from regeval.comparison.request import Case, Options, Request
from regeval.engine.tasks import compute, task
from regeval.errors import InputError
from regeval.stack.grid import Grid
from regeval.stack.origins import FUSED_MARK, marked_as_own
from regeval.warps.algebra import lazy_fields
from regeval.warps.fields import followed_by, voxel_map
from regeval.warps.jacobian import central_determinant, unfolded
from regeval.warps.resample import linear

TEMPERATURE = 0.2
# Times the best score of the pair. Where the images are blank, a wild field scores as well as any.
FAR_BEHIND = 2
MORE_FOLDS = 2  # times the best method's, which may be true, as at an occlusion
MOST_NEW_FOLDS = 0.01  # of the voxels; beyond it, the methods have matched different things


class _Part(NamedTuple):
    """Of one method: the matrix from where its tool put the moving image, and its weights."""

    to_placed: np.ndarray
    weights: np.ndarray


def _folded_share(field: np.ndarray) -> float:
    return float((central_determinant(field) <= 0).mean())


def _averaged(*fields: Stored, parts: list[_Part], steps: np.ndarray) -> tuple[np.ndarray, float]:
    """With its share of folds beyond what the best method, which comes first, accounts for.

    The weights are at every `steps`-th voxel.
    """
    total: Any = 0
    sums: Any = 0
    for stored, part in zip(fields, parts, strict=True):
        field = followed_by(load(stored), matrix=part.to_placed)
        if len(parts) == 1:
            return field, 0
        if part is parts[0]:
            allowed = MORE_FOLDS * _folded_share(field)
        places = Grid.unplaced(field.shape[:-1]).indices() / np.float32(steps)
        is_known = np.isfinite(field).all(axis=-1)
        weights = (is_known * linear(part.weights, places, extend=True))[..., None]
        total += weights
        sums += weights * np.nan_to_num(field)
    average = np.divide(sums, total, out=np.full_like(sums, np.nan), where=total > 0)
    return average, _folded_share(average) - allowed


def _methods_agree(*fields: Stored, **how: Any) -> bool:
    _, new_folds = _averaged(*fields, **how)
    return new_folds <= MOST_NEW_FOLDS


def _fused(*fields: Stored, **how: Any) -> np.ndarray:
    average, new_folds = _averaged(*fields, **how)
    return average if new_folds <= 0 or np.isnan(average).any() else unfolded(average)


def _weighed(
    work: Callable[..., object], case: Case, results: dict[str, CaseResult], methods: list[str]
) -> tuple[Delayed, dict[str, float]]:
    """The task of doing `work` on these methods' fields, and each one's mean weight."""
    assert case.fixed and case.moving
    grid = case.fixed.grid
    local: list[Any] = [results[method].local_score for method in methods]
    logs = np.array([one.logs for one in local])
    weights = softmax(-logs / TEMPERATURE, axis=0) + np.finfo(np.float32).eps
    inputs: list[Any] = [case.inputs[method] for method in methods]
    as_placed = voxel_map(grid, case.moving.grid)
    parts = []
    for given, own_weights in zip(inputs, weights, strict=True):
        as_its_tool = voxel_map(grid.as_placed(), given.image.grid)
        parts.append(_Part(np.linalg.solve(as_placed, as_its_tool), own_weights))
    fields = deferred([given.field.data for given in inputs])
    shares = dict(zip(methods, weights.reshape(len(methods), -1).mean(axis=1), strict=True))
    return task(work, *fields, parts=parts, steps=local[0].steps), shares


def _best_field(case: Case, results: dict[str, CaseResult], methods: list[str]) -> xr.DataArray:
    assert case.fixed
    grid = case.fixed.grid
    work, shares = _weighed(_fused, case, results, methods)
    of_own_search = sum(shares[method] for method in methods if results[method].is_own)
    notes: dict[str, Any] = {"description": f"displacements in voxels, {FUSED_MARK}"}
    notes |= {} if grid.placed else {"places": case.fixed.image.places}
    field = marked_as_own(lazy_fields([work], grid, [case.name]), of_own_search >= 0.5)
    field = field.assign_coords(file_notes=("subject", np.array([json.dumps(notes)], object)))
    largest_first = sorted(shares, key=shares.__getitem__, reverse=True)
    return field[0].assign_attrs(
        methods={one: round(float(shares[one]), 3) for one in largest_first}
    )


def _part_of(request: Request, methods: Sequence[str], pairs: Sequence[str]) -> Request:
    """With only the options that the score depends on."""
    by_name = {case.name: case for case in request.cases}
    cases = []
    for case in map(by_name.__getitem__, pairs):
        inputs = {one: replace(case.inputs[one], labels=None, probe=None) for one in methods}
        cases.append(replace(case, inputs=inputs, landmarks=None))
    options = Options(scale=request.options.scale, diagnose=False, cache=request.options.cache)
    return Request(cases, options, {method: {} for method in methods})


def _check_unchanged(pair: str, results: dict[str, CaseResult], record: InputRecord) -> None:
    for method, found in results.items():
        changes = np.subtract(found.signature or (), record.signatures[method][pair])
        if np.abs(changes).max() > SIGNATURE_TOLERANCE:
            raise InputError(
                f"the images of pair {pair}, or its field of {method}, have changed since the "
                "comparison was made; compare again"
            )


def fused_fields(scores: xr.DataArray, record: InputRecord) -> dict[str, xr.DataArray]:
    """The pairs are scored again, place by place. The fields are lazy."""
    methods = scores.registration.to_numpy().tolist()
    request = _part_of(record.opened(), methods, scores.pair.to_numpy().tolist())
    evaluation = score_pairs(request, Plan(frozenset({"misregistration", "local_score"}), {}))
    contests = []
    for index, case in enumerate(request.cases):
        results = {method: found.cases[index] for method, found in evaluation.methods.items()}
        _check_unchanged(case.name, results, record)
        own = scores.sel(pair=case.name).to_series().sort_values()
        contests.append((case, results, own.index[own <= FAR_BEHIND * own.min()].tolist()))
    agreements = compute([_weighed(_methods_agree, *contest)[0] for contest in contests])
    return {
        case.name: _best_field(case, results, near_best if agree else near_best[:1])
        for (case, results, near_best), agree in zip(contests, agreements, strict=True)
    }
