"""Quality control: one method's cases in a table, worst first."""

import numpy as np
import pandas as pd
import xarray as xr

from regeval.comparison.decision import case_dim, in_order
from regeval.comparison.flags import REASONS
from regeval.comparison.ranking import DIM
from regeval.comparison.verdict import decided_by
from regeval.errors import InputError, check_choice

SCORES = {"pair": "score", "subject": "subject_score"}
# Shown where a result has them for each case.
BESIDE_THE_SCORE = (
    *("residual", "outlier_z", "dice", "landmark_error"),
    *("correlation", "local_correlation", "mutual_information"),
    *("folded_share", "subject_folded_share"),
)


def cases_of(result: xr.Dataset, name: str) -> pd.DataFrame:
    own = result.sel({DIM: name}, drop=True)
    dim = case_dim(result)
    beside = [key for key in BESIDE_THE_SCORE if key in own and own[key].dims == (dim,)]
    table = own[["flagged", "reason", SCORES[dim], *beside]].to_dataframe()
    table = table.rename(columns=lambda key: key.removeprefix("subject_"))
    table = table.dropna(axis="columns", how="all").astype({"flagged": bool})
    # The three gross faults rank alike.
    doubts = [max((*REASONS, "").index(reason), 2) for reason in table.reason]
    return table.iloc[np.lexsort((-table.score.to_numpy(), doubts))].reset_index()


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
