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
        if self.holds is None:
            return "not tested"
        return "yes" if self.holds else "no"


def claims_dataset(claims: Sequence[Claim]) -> xr.Dataset:
    columns = {
        "claim_paper": [claim.paper for claim in claims],
        "claim_ours": [claim.ours for claim in claims],
        "claim_holds": [claim.verdict for claim in claims],
    }
    variables = {name: ("claim", np.array(texts, dtype=object)) for name, texts in columns.items()}
    statements = np.array([claim.claim for claim in claims], dtype=object)
    return xr.Dataset(variables, coords={"claim": statements})


def steps_claim(claim: str, curves: xr.DataArray, dim: str, *, rising: bool) -> Claim:
    """That every curve moves one way at every step along `dim`."""
    steps = curves.diff(dim)
    as_claimed = steps > 0 if rising else steps < 0
    ours = f"{int(as_claimed.sum())} of {steps.size} steps"
    holds = bool(as_claimed.all()) if steps.size else None
    return Claim(claim, "every step", ours, holds)
