"""What was given and not used, as results keep it and reports show it."""

import numpy as np
import pandas as pd
import xarray as xr

from regeval.core.ledger import carried_by
from regeval.errors import listed

DIM = "left_out"
REASON = "left_out_reason"


def with_left_out(result: xr.Dataset, reasons: dict[str, str]) -> None:
    if reasons:
        about = {"long_name": "file, frame or row that was given and is not used"}
        result.coords[DIM] = DIM, np.array(list(reasons), object), about
        about = {"long_name": "why it is left out"}
        result[REASON] = DIM, np.array(list(reasons.values()), object), about


def left_out(found: object) -> pd.DataFrame:
    """Each file, frame or row that was given and is not used, with the reason.

    Parameters
    ----------
    found
        A comparison; or what `open_stack`, `open_labels`, `open_subjects`, `open_fields`,
        `open_study` or `read_landmarks` returned.

    Returns
    -------
    pandas.DataFrame
        With the columns `item` and `reason`. It is empty if everything was used.
    """
    reasons = carried_by(found)
    if isinstance(found, xr.Dataset) and REASON in found:
        reasons = found[REASON].to_series().to_dict()
    return pd.DataFrame(list(reasons.items()), columns=["item", "reason"])


def by_reason(table: pd.DataFrame, most: int) -> list[tuple[str, str]]:
    """Each reason, and up to `most` of its items."""
    groups = table.groupby("reason", sort=False).item
    return [(str(reason), listed(items, most)) for reason, items in groups]
