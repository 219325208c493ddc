"""How long each method took on each case: as `register` measured it, or as the user says.

Times differ from run to run, so they ride in a result's encoding, and its variables stay the same.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from regeval.comparison.request import Request
from regeval.comparison.stats.ranking import DIM, case_dim, n_cases
from regeval.errors import InputError, check_choice, check_positive, listed
from regeval.io.transforms.dense import registration_summary
from regeval.stack.inputs import items_of
from regeval.stack.origins import RUN_TIME

RUN_TIMES = "regeval_run_times"  # a key of a result's encoding, and an attribute of results.nc


def measured_in_memory(fields: Mapping[str, Any] | None) -> dict[str, float]:
    """By method, the mean over the fields that `register` has just returned."""
    times = {}
    for method, given in (fields or {}).items():
        encodings = [getattr(one, "encoding", {}) for one in items_of(given)]
        seconds: list[Any] = [encoding.get(RUN_TIME) for encoding in encodings]
        if None not in seconds:
            times[str(method)] = float(np.mean(seconds))
    return times


def measured_on_disk(request: Request) -> dict[str, float]:
    """By method, from the folders that `regeval register` wrote."""
    times = {}
    for method in request.methods:
        fields = [given.field for given in request.inputs_of(method) if given.field]
        files = {Path(field.source).parent: Path(field.source) for field in fields}.values()
        seconds: list[Any] = [registration_summary(file).get(RUN_TIME) for file in files]
        if seconds and all(isinstance(one, float) for one in seconds):
            times[method] = float(np.mean(seconds))
    return times


def checked_run_times(given: Any, methods: list[str], cases: list[str]) -> dict[str, list[float]]:
    """Seconds by method and by case, from one number, a list, or a mapping by the cases' names."""
    if not isinstance(given, Mapping):
        raise InputError('give the run times by method, in seconds, as in {"ants": 95}')
    times = {}
    for method, seconds in given.items():
        check_choice("method", method, methods)
        what = f"the run time of {method}"
        if hasattr(seconds, "items"):
            by_name = {str(case): value for case, value in seconds.items()}
            if lacking := [case for case in cases if case not in by_name]:
                raise InputError(f"{what} is missing for {listed(lacking)}")
            seconds = [by_name[case] for case in cases]
        elif np.ndim(seconds) == 0:
            seconds = [seconds] * len(cases)
        if len(seconds) != len(cases):
            raise InputError(f"{what} has {len(seconds)} values, for {len(cases)} cases")
        times[method] = [check_positive(what, one, or_zero=True) for one in seconds]
    return times


def add_run_times(result: xr.Dataset, given: Any) -> None:
    """They take the place of any that the result has for those methods."""
    names = (result[dim].to_numpy().tolist() for dim in (DIM, case_dim(result)))
    if times := checked_run_times(given, *names):
        result.encoding = result.encoding | {RUN_TIMES: result.encoding.get(RUN_TIMES, {}) | times}


def run_times_of(result: xr.Dataset) -> xr.DataArray:
    """By method and by case, in seconds; NaN where they are not known."""
    times = result.encoding.get(RUN_TIMES, {})
    coords = {dim: result[dim].to_numpy() for dim in (DIM, case_dim(result))}
    unknown = [np.nan] * n_cases(result)
    return xr.DataArray([times.get(method, unknown) for method in coords[DIM]], coords)
