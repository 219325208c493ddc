"""What the figures share: colours, type, and showing a slice the right way up."""

import io
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from regeval.stack.grid import Grid, Reorientation
from regeval.stack.stacks import grid_of, middle_slice, spatial_dims

# Okabe and Ito's colours, which stay apart under colour blindness; markers differ as well.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
MARKERS = "os^Dv<>P"
PAGE_WIDTH = 7.2  # inches

STYLE = {
    "font.size": 8.5,
    "axes.titlesize": 8.5,
    "figure.titlesize": 9.5,
    "legend.fontsize": 7.5,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "errorbar.capsize": 2,
    "text.parse_math": False,  # a dollar sign in a method's name is a dollar sign
    "axes.formatter.use_mathtext": False,
    "pdf.fonttype": 42,
}


def styled() -> Any:
    """The style, as a context or a decorator."""
    return mpl.rc_context(STYLE)  # type: ignore[arg-type]


def new_figure(
    rows: int, columns: int, height: float, title: str = "", **shared: object
) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(PAGE_WIDTH, height), layout="constrained")
    if title:
        figure.suptitle(title)
    return figure, figure.subplots(rows, columns, squeeze=False, **shared)  # type: ignore[call-overload]


def series_style(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "marker": MARKERS[index % len(MARKERS)]}


def spoken(name: object) -> str:
    return str(name).replace("_", " ")


def upright(grid: Grid) -> Reorientation:
    """Turn a 2D grid for display: superior or else anterior up, the subject's right on the left."""
    if not grid.placed:
        return Reorientation((0, 1))
    directions = grid.affine[:3, :2] / grid.spacing
    world_up = 2 if np.abs(directions[2]).max() > 0.5 else 1
    vertical = int(np.abs(directions[world_up]).argmax())
    horizontal = 1 - vertical
    across = directions[:, horizontal]
    flips = []
    if directions[world_up, vertical] > 0:
        flips.append(0)
    if across[np.abs(across).argmax()] > 0:
        flips.append(1)
    return Reorientation((vertical, horizontal), tuple(flips))


def displayed_points(points: np.ndarray, grid: Grid) -> np.ndarray:
    """Voxel positions (K, 2) as the (across, down) of a slice drawn by `show`."""
    turn = upright(grid)
    turned = points[:, turn.order].astype(float)
    for axis in turn.flips:
        turned[:, axis] = grid.shape[turn.order[axis]] - 1 - turned[:, axis]
    return turned[:, ::-1]


def brightest(values: object) -> float:
    """A display maximum that a few bright voxels do not set."""
    return float(np.nanpercentile(np.asarray(values), 99.5))


def show(
    axes: Axes, image: xr.DataArray, title: str = "", **options: object
) -> mpl.image.AxesImage:
    """Draw one subject's image, or the middle slice of a volume."""
    image = middle_slice(image)
    grid = grid_of(image)
    turn = upright(grid)
    values = turn(image.transpose(*spatial_dims(image)).to_numpy())
    down, across = grid.spacing[list(turn.order)]
    settings = {"cmap": "gray", "interpolation": "nearest", "aspect": down / across}
    if "vmax" not in options and "norm" not in options:
        settings["vmax"] = brightest(values)
    axes.set(xticks=[], yticks=[])
    axes.spines[:].set_visible(False)
    if title:
        axes.set_title(title)
    return axes.imshow(values, **(settings | options))  # type: ignore[arg-type]


def png_of(figure: Figure, dpi: int) -> bytes:
    picture = io.BytesIO()
    with styled():
        figure.savefig(picture, format="png", dpi=dpi)
    return picture.getvalue()
