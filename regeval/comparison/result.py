"""The Dataset that a comparison returns, which shows its verdict in a notebook."""

from contextlib import suppress

import xarray as xr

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
    return Comparison(stored.data_vars, stored.coords, stored.attrs)
