"""A paper's claim, beside what a run measured."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr


@dataclass(frozen=True)
class Claim:
    """`holds` is None where the run's data or settings cannot test the claim."""

    claim: str
    paper: str
    ours: str
    holds: bool | np.bool_ | None

    @property
    def verdict(self) -> str:
        return "not tested" if self.holds is None else "yes" if self.holds else "no"


def claims_dataset(claims: Sequence[Claim]) -> xr.Dataset:
    columns = {
        "claim_paper": [claim.paper for claim in claims],
        "claim_ours": [claim.ours for claim in claims],
        "claim_holds": [claim.verdict for claim in claims],
    }
    return xr.Dataset(
        {name: ("claim", np.array(column, dtype=object)) for name, column in columns.items()},
        coords={"claim": np.array([claim.claim for claim in claims], dtype=object)},
    )


def steps_claim(claim: str, curves: xr.DataArray, dim: str, *, rising: bool) -> Claim:
    """That every curve moves one way at every step along `dim`."""
    steps = curves.diff(dim) * (1 if rising else -1)
    ours = f"{int((steps > 0).sum())} of {steps.size} steps"
    return Claim(claim, "every step", ours, bool((steps > 0).all()) if steps.size else None)
