"""The Datasets that `compare` and `settle` return, which show their verdicts in a notebook."""

from contextlib import suppress
from pathlib import Path

import xarray as xr

from regeval.comparison.inputs.record import STORED_AS, InputRecord
from regeval.comparison.registry import is_a_whole_comparison
from regeval.io import results
from regeval.io.paths import PathLike


class Comparison(xr.Dataset):
    """A Dataset like any other, but for how it is displayed."""

    __slots__ = ()

    def _repr_html_(self) -> str:
        from regeval.comparison.report.page import notebook_summary  # loads matplotlib

        variables = super()._repr_html_()
        if is_a_whole_comparison(self):
            with suppress(AttributeError, KeyError):  # some of its variables have been dropped
                return notebook_summary(self, variables)
        return variables


class Settlement(xr.Dataset):
    """Likewise, of `settle`."""

    __slots__ = ()

    @classmethod
    def of(cls, plain: xr.Dataset) -> "Settlement":
        settlement = cls(plain.data_vars, plain.coords, plain.attrs)
        settlement.encoding = plain.encoding
        return settlement

    def _repr_html_(self) -> str:
        from regeval.comparison.report.page import settlement_summary

        variables = super()._repr_html_()
        is_whole = self.sizes.get("registration", -1) == self.sizes.get("against")
        with suppress(AttributeError, KeyError):
            return settlement_summary(self, variables) if is_whole else variables
        return variables


def open_results(path: PathLike) -> xr.Dataset:
    """Load the `results.nc` of a run or a comparison, from any release up to this one.

    Parameters
    ----------
    path
        The file, or the folder that holds it.
    """
    stored = results.load_results(path)
    if not is_a_whole_comparison(stored):
        return stored
    comparison = Comparison(stored.data_vars, stored.coords, stored.attrs)
    if text := comparison.attrs.pop(STORED_AS, ""):
        folder = Path(path) if Path(path).is_dir() else Path(path).parent
        InputRecord.from_json(text, folder).attach_to(comparison)
    return comparison
