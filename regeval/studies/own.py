"""A researcher's own measures and distance, scored beside the papers' in any of the studies."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from regeval.api.specificity import specificity
from regeval.comparison.evaluation import WarpedCase
from regeval.engine.functions import UserFunction
from regeval.engine.tasks import compute, sent_once, task
from regeval.errors import InputError, check_count
from regeval.stack.group import Group, GroupLike
from regeval.stack.inputs import FunctionLike
from regeval.stack.stacks import each_subject, grid_of

DIM = "own_measure"

Functions = FunctionLike | Sequence[FunctionLike] | Mapping[str, FunctionLike]


def listed_entries(given: Any) -> list[Any]:
    """Plain papermill gives a list as one text, with commas."""
    if isinstance(given, str):
        return [entry.strip() for entry in given.split(",") if entry.strip()]
    return [given] if callable(given) else list(given)


def named_functions(given: Functions, role: str) -> dict[str, UserFunction]:
    if isinstance(given, Mapping):
        return {name: UserFunction.of(one, role, name) for name, one in given.items()}
    functions = [UserFunction.of(one, role) for one in listed_entries(given)]
    by_name = {function.name: function for function in functions}
    if len(by_name) < len(functions):
        raise InputError(f"two of the {role}s have one name; give them as a dict, by other names")
    return by_name


def _measure(
    fixed: np.ndarray,
    moving: np.ndarray,
    warped: np.ndarray,
    field: np.ndarray,
    *,
    measure: UserFunction,
    name: str,
    spacing: np.ndarray,
) -> float:
    images = (np.array(one, np.float32) for one in (fixed, moving, warped, field))
    fixed, moving, warped, field = images
    known = np.isfinite(fixed)
    case = WarpedCase(name, fixed, moving, warped, field, known, np.ones_like(known), spacing)
    return measure.number(f"subject {name}", case)


@dataclass(frozen=True)
class OwnMeasures:
    """Functions of a case, and distances for specificity with `n_samples`. Any may be absent."""

    measures: dict[str, UserFunction]
    distances: dict[str, UserFunction]
    n_samples: int

    @classmethod
    def of(cls, measures: Functions, distance: Functions, n_samples: int) -> "OwnMeasures":
        distances = named_functions(distance, "distance").items()
        return cls(
            named_functions(measures, "measure"),
            {f"specificity by {name}": function for name, function in distances},
            check_count("n_distance_samples", n_samples, 2),
        )

    def scores(
        self, images: GroupLike, fields: xr.DataArray, warped: xr.DataArray, *, seed: int
    ) -> xr.Dataset:
        """`own_score` and its error: over the subjects, or for a distance over the samples."""
        found = {}
        for name, measure in self.measures.items():
            fixed = sent_once(warped.to_numpy().mean(axis=0))
            how = {"measure": measure, "spacing": grid_of(warped).spacing}
            originals = Group.of(images).paired_with(Group.of(warped), "images")
            cases = zip(originals, warped.to_numpy(), each_subject(fields.data), strict=True)
            tasks = [
                task(_measure, fixed, subject.data, image, field, name=subject.name, **how)
                for subject, image, field in cases
            ]
            values = pd.Series(compute(tasks))
            found[name] = values.mean(), values.sem()
        for name, distance in self.distances.items():
            score = specificity(warped, self.n_samples, seed=seed, distance=distance.function)
            found[name] = float(score.value), float(score.stderr)
        table = pd.DataFrame(found, ["own_score", "own_score_stderr"]).T.rename_axis(DIM)
        return table.to_xarray() if found else xr.Dataset()


NONE = OwnMeasures({}, {}, 0)
