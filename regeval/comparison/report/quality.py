"""Quality control: one method's cases in a table, worst first."""

import numpy as np
import pandas as pd
import xarray as xr

from regeval.comparison.measure import Measure
from regeval.comparison.qc.flags import REASONS, STORED_WORDINGS
from regeval.comparison.registry import decided_by, measures_in
from regeval.comparison.stats.decision import case_dim, in_order
from regeval.comparison.stats.ranking import DIM
from regeval.errors import InputError, check_choice


def case_measures(result: xr.Dataset) -> dict[str, Measure]:
    """Those that have a value for some case, by their column in the table. That a length could not
    be measured at all is worth a column too."""
    measures = [measure for measure in measures_in(result) if measure.case_name in result]
    known = [one for one in measures if one.resolution or result[one.case_name].notnull().any()]
    return {measure.case_name.removeprefix("subject_"): measure for measure in known}


def cases_of(result: xr.Dataset, name: str) -> pd.DataFrame:
    method = result.sel({DIM: name}, drop=True)
    table = method[["flagged", "reason"]].to_dataframe().astype({"flagged": bool})
    for column, measure in case_measures(method).items():
        table[column] = method[measure.case_name].values
        for part in measure.parts:
            if part in method and method[part].dims == (case_dim(result),):
                table[part] = method[part].values
    reasons = [STORED_WORDINGS.get(reason, reason) for reason in table.reason]
    # The four gross faults rank alike.
    doubts = [max((*REASONS, "").index(reason), 3) for reason in reasons]
    return table.iloc[np.lexsort((-table.score.to_numpy(), doubts))].reset_index()


def case_texts(result: xr.Dataset, name: str) -> pd.DataFrame:
    """`cases_of`, with each measure as it is shown."""
    table = cases_of(result, name)
    method = result.sel({DIM: name, case_dim(result): table.iloc[:, 0].to_numpy()})
    for key, measure in case_measures(result).items():
        values = method[measure.case_name]
        resolutions = method.get(measure.resolution, xr.zeros_like(values))
        table[key] = list(map(measure.text, values.values, resolutions.values))
    return table


def quality_control(result: xr.Dataset, registration: str | None = None) -> pd.DataFrame:
    """One method's cases, worst first, each with a flag and its reason.

    Flagged cases come first, the surest reasons before the others, and then the higher scores.

    Parameters
    ----------
    result
        Of `compare` or `compare_pairs`, which may have been given one method alone.
    registration
        The method's name. By default it is the one that ranks first.

    Returns
    -------
    pandas.DataFrame
        A row for each `subject` or `pair`: `flagged`, `reason`, `score`, and the `residual`, which
        is how far its parts would move to match best; then the result's other numbers for it.

    Examples
    --------
    >>> import regeval
    >>> from scipy.ndimage import gaussian_filter
    >>> fixed = gaussian_filter(np.random.default_rng(0).normal(size=(64, 64)), 2)
    >>> fields = np.zeros((3, 64, 64, 2))
    >>> fields[1] += 3
    >>> result = regeval.compare_pairs(fixed, np.array([fixed] * 3), {"mine": fields})
    >>> quality_control(result).loc[0, ["pair", "reason"]].tolist()
    ['1', 'matches better shifted as a whole']
    """
    if not isinstance(result, xr.Dataset) or not {"flagged", "against"} <= result.variables.keys():
        raise InputError(
            "quality control needs the result of compare_pairs, or of compare with diagnose=True"
        )
    if registration is None:
        return cases_of(result, in_order(result, decided_by(result))[0])
    check_choice("registration", registration, result[DIM].to_numpy().tolist())
    return cases_of(result, registration)
