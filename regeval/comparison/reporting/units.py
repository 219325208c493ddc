"""Lengths as readers get them: in microns, if the images are a microscope's."""

import xarray as xr

from regeval.comparison.registry import length_unit

MICRONS = "µm"
MICRONS_A_MM = 1000
LARGEST_FEATURE = 0.1  # mm, of images whose lengths are shown in microns


def in_readers_units(result: xr.Dataset) -> xr.Dataset:
    scale = result.get("scale", result.attrs.get("scale"))
    is_small = scale is not None and float(xr.DataArray(scale).max()) < LARGEST_FEATURE
    if length_unit(result) != "mm" or not is_small:
        return result
    lengths = {
        name: one.copy(data=one.to_numpy() * MICRONS_A_MM).assign_attrs(units=MICRONS)
        for name, one in result.data_vars.items()
        if one.attrs.get("units") == "mm" and "space" not in one.attrs  # which is a position's
    }
    settings = {"tolerance", "scale"} & result.attrs.keys()
    attrs = {name: result.attrs[name] * MICRONS_A_MM for name in settings}
    return result.assign(lengths).assign_attrs(attrs, length_unit=MICRONS)
