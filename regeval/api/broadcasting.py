"""A measure of one stack, taken along any further dimensions that its inputs have."""

from collections.abc import Callable
from typing import Any

import xarray as xr

from regeval.errors import InputError
from regeval.stack.stacks import SPATIAL_DIMS, spatial_dims

OWN_DIMS = ("subject", *SPATIAL_DIMS, "label", "axis")


def broadcast(measure: Callable[..., xr.Dataset], **inputs: Any) -> xr.Dataset:
    """`measure(**inputs)`. An input that lacks a further dimension serves all of its entries."""
    arrays = {name: one for name, one in inputs.items() if isinstance(one, xr.DataArray)}
    stacks = [one for one in arrays.values() if "subject" in one.dims and spatial_dims(one)[1:]]
    further = [(dim, one) for one in stacks for dim in one.dims if dim not in OWN_DIMS]
    if not further:
        return measure(**inputs)
    dim, leader = further[0]
    if not leader.sizes[dim]:
        raise InputError(f"the selection along {dim} is empty")
    along = {name: _in_order_of(leader, one, str(dim), name) for name, one in arrays.items()}
    parts = []
    for index, entry in enumerate(leader[dim].to_numpy().tolist()):
        chosen = {
            name: one.isel({dim: index}, drop=True, missing_dims="ignore")
            for name, one in along.items()
        }
        try:
            parts.append(broadcast(measure, **inputs | chosen))
        except InputError as error:
            raise InputError(f"at {dim} = {entry}: {error}") from error.__cause__
    joined = xr.concat(parts, dim, data_vars="all", join="outer", combine_attrs="drop_conflicts")
    others = [name for name, coordinate in leader.coords.items() if coordinate.dims != (dim,)]
    return joined.assign_coords(leader.drop_vars(others).coords)


def _in_order_of(leader: xr.DataArray, other: xr.DataArray, dim: str, name: str) -> xr.DataArray:
    if dim not in other.dims or other[dim].variable.equals(leader[dim].variable):
        return other
    if sorted(other[dim].to_numpy().tolist()) != sorted(leader[dim].to_numpy().tolist()):
        raise InputError(f"the entries along {dim} of `{name}` are not those of the other inputs")
    return other.sel({dim: leader[dim].to_numpy()})
