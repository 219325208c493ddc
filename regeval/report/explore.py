"""Sliders that redraw a figure in JupyterLab, and leave a plain picture everywhere else."""

import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from regeval.output.figures import brightest, new_figure, png_of, show, styled

DPI = 110


@styled()
def side_by_side(images: Mapping[str, xr.DataArray], title: str = "") -> Figure:
    """Images under their captions, on one grey scale; of volumes, the middle slices."""
    height = 0.6 + min(8.2 / len(images), 3)
    figure, (row,) = new_figure(1, len(images), height, title)
    greys = {"vmin": min(float(image.min()) for image in images.values())}
    greys["vmax"] = max(map(brightest, images.values()))
    for axes, (caption, image) in zip(row, images.items(), strict=True):
        show(axes, image, caption, **greys)
    return figure


def explore(draw: Callable[..., Figure], **choices: Iterable[Any]) -> None:
    """Show `draw(**chosen)`, with a slider over the choices for each of its arguments.

    Each starts in the middle. With REGEVAL_SLIDERS=0, as in batch runs, that picture is all.
    """
    from IPython.display import Image, display

    options = {name: np.asarray(list(values)).tolist() for name, values in choices.items()}
    chosen = {name: values[len(values) // 2] for name, values in options.items()}
    first = Image(png_of(draw(**chosen), DPI))
    if os.environ.get("REGEVAL_SLIDERS") == "0":
        display(first)
        return
    import ipywidgets

    picture = ipywidgets.Image(
        value=first.data, layout={"max_width": "100%", "align_self": "flex-start"}
    )
    status = ipywidgets.Label()
    look = {
        "continuous_update": False,
        "style": {"description_width": "7em"},
        "layout": {"width": "32em"},
    }
    sliders = {
        name: ipywidgets.SelectionSlider(
            options=values, value=chosen[name], description=name, **look
        )
        for name, values in options.items()
    }

    def redraw(_: object) -> None:
        status.value = "Working…"
        try:
            picture.value = png_of(
                draw(**{name: slider.value for name, slider in sliders.items()}), DPI
            )
            status.value = ""
        except Exception as error:  # a callback's error would else be seen only in the log
            status.value = f"{type(error).__name__}: {error}"

    for slider in sliders.values():
        slider.observe(redraw, "value")
    box = ipywidgets.VBox([*sliders.values(), status, picture])
    # A viewer without a kernel falls back on the picture.
    display({**box._repr_mimebundle_(), "image/png": first._repr_png_()}, raw=True)
