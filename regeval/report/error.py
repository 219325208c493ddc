"""The figure of an estimated error against the true one."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from regeval.output.figures import brightest, new_figure, show, styled

UNKNOWN: dict[str, Any] = {
    "facecolor": "white",
    "edgecolor": "0.6",
    "hatch": "////",
    "linewidth": 0,
}


@styled()
def error_figure(
    fixed: xr.DataArray,
    moving: xr.DataArray,
    truth: xr.DataArray,
    estimate: xr.DataArray,
    title: str,
) -> Figure:
    """Two images, and two maps of error on one scale. Both are blank where the estimate is."""
    figure, (row,) = new_figure(1, 4, 2.7, title)
    for axes, image, caption in zip(row, (fixed, moving), ("Fixed", "Moving"), strict=False):
        show(axes, image, caption, vmax=brightest(image))
    maps = {"True error": truth.where(estimate.notnull()), "Estimated error": estimate}
    largest = max(np.nanpercentile(values, 99.5) for values in maps.values())
    for axes, (caption, values) in zip(row[2:], maps.items(), strict=True):
        axes.patch.set(**UNKNOWN)
        drawn = show(axes, values, caption, cmap="viridis", vmin=0, vmax=largest)
    figure.colorbar(drawn, ax=row, label=f"Error ({estimate.units})", shrink=0.75)
    figure.legend(handles=[Patch(label="not estimated", **UNKNOWN)], loc="outside lower right")
    return figure
