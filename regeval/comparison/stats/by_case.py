"""What a paper reports of each method, case by case; and paired tests against the best."""

import math
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from regeval.comparison.evaluation import LENGTH, SCORE
from regeval.comparison.registry import decided_by, length_unit, own_measures_in
from regeval.comparison.request import UNREGISTERED
from regeval.comparison.run_times import run_times_of
from regeval.comparison.stats.ranking import DIM, case_dim, in_order


class Column(NamedTuple):
    """Its `variables` are those of pairs and of a group. The `average` is over the cases."""

    title: str
    unit: str
    variables: tuple[str, str]
    decimals: int
    average: str = "mean"
    is_truth: bool = False
    is_tested: bool = True
    higher_is_better: bool | None = False

    def heading(self, result: xr.Dataset) -> str:
        unit = self.unit.replace(LENGTH, length_unit(result))
        return f"{self.title} ({unit})" if unit else self.title


COLUMNS = {
    "dice": Column("Dice", "", ("dice", "label_dice"), 3, is_truth=True, higher_is_better=True),
    "hd95": Column("HD95", LENGTH, ("hd95", ""), 2, is_truth=True),
    "tre": Column("TRE", LENGTH, ("landmark_error", "subject_landmark_error"), 2, is_truth=True),
    "score": Column(SCORE, "", ("score", "subject_misfit"), 3, "geometric_mean"),
    "error": Column("Estimated error", LENGTH, ("error", "residual"), 2, "median"),
    "folds": Column("Folds", "%", ("folded_share", "subject_folded_share"), 2, is_tested=False),
    "sdlogj": Column("SDlogJ", "", ("sdlogj", "subject_sdlogj"), 3, is_tested=False),
    "time": Column("Time", "s", ("run_time", "run_time"), 1, is_tested=False),
}
BY_STRUCTURE = {
    "dice": ("structure_dice", "label_dice"),
    "hd95": ("hd95", ""),
    "error": ("structure_error", ""),
}


def columns_of(result: xr.Dataset) -> dict[str, Column]:
    """Regeval's, and then the user's own measures, each with three digits of its largest mean."""
    columns = dict(COLUMNS)
    for own in own_measures_in(result):
        largest = np.nan_to_num(np.abs(result[own.name].to_numpy()), posinf=0).max() or 1
        decimals = max(2 - math.floor(math.log10(largest)), 0)
        names = own.case_name, own.case_name
        columns[own.name] = Column(
            own.name, "", names, decimals, is_tested=False, higher_is_better=None
        )
    return columns


def rows_of(result: xr.Dataset) -> list[str]:
    """The unregistered cases if they were scored, and then the methods, best first."""
    methods = in_order(result, decided_by(result))
    has_baseline = any(str(name).startswith(UNREGISTERED) for name in [*result.data_vars])
    has_baseline |= UNREGISTERED in methods
    return list(dict.fromkeys([UNREGISTERED] * has_baseline + methods))


def along_rows(result: xr.Dataset, variables: tuple[str, str]) -> xr.DataArray | None:
    """The result's variable along the `rows_of` it; None if it has no value."""
    name = variables[case_dim(result) == "subject"]
    if name not in result or result[name].isnull().all():
        return None
    values = result[name].reindex({DIM: rows_of(result)}).astype(float)
    if (baseline := result.get(f"{UNREGISTERED}_{name}")) is not None:
        values.loc[{DIM: UNREGISTERED}] = baseline
    return values


def case_values(result: xr.Dataset) -> dict[str, pd.DataFrame]:
    """By column, those that the result has: a row a method, and each case's mean over labels."""
    result = result.assign(run_time=run_times_of(result))
    found = {}
    for key, column in columns_of(result).items():
        values = along_rows(result, column.variables)
        if values is not None:
            values = values.mean(set(values.dims) - {DIM, case_dim(result)})
            found[key] = values.to_pandas() * (100 if column.unit == "%" else 1)
    return found


def averaged(values: pd.DataFrame, average: str) -> pd.Series:
    if average == "geometric_mean":
        return np.exp(np.log(values.clip(lower=np.finfo(float).tiny)).mean(axis=1))
    return values.agg(average, axis=1)


def holm(p_values: pd.Series) -> pd.Series:
    """Adjusted for there being several.

    >>> holm(pd.Series([0.04, 0.01, 0.03])).round(2).tolist()
    [0.06, 0.03, 0.06]
    """
    ordered = p_values.dropna().sort_values()
    adjusted = (ordered * np.arange(len(ordered), 0, -1)).cummax().clip(upper=1)
    return adjusted.reindex(p_values.index)


def _wilcoxon(ours: pd.Series, theirs: pd.Series) -> float:
    """Two-sided, on the cases that both have. Two infinite distances are a tie."""
    from scipy.stats import wilcoxon  # which is slow to import

    is_known = ours.notna() & theirs.notna()
    if is_known.sum() < 2:
        return np.nan
    gaps = np.nan_to_num((ours - theirs)[is_known], nan=0)
    with warnings.catch_warnings():  # the caption says if the cases are too few
        warnings.filterwarnings("ignore", "Sample size too small")
        return float(wilcoxon(gaps).pvalue) if gaps.any() else 1.0


def against_the_best(values: pd.DataFrame, best: str) -> pd.Series:
    """The p-value of each other method, by Wilcoxon's test with Holm's correction."""
    rivals = values.drop(index=[best, UNREGISTERED], errors="ignore")
    p_values = {name: _wilcoxon(row, values.loc[best]) for name, row in rivals.iterrows()}
    return holm(pd.Series(p_values, dtype=float)).reindex(values.index)
