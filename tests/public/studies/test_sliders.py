import ipywidgets
import numpy as np
import pytest
import xarray as xr
from IPython import display

from regeval.report.explore import explore, side_by_side


def draw(width):
    if width == 9:
        raise ValueError("too wide")
    return side_by_side({"Diagonal": xr.DataArray(np.eye(width), dims=("x", "y"))})


@pytest.fixture
def shown(monkeypatch):
    things = []
    monkeypatch.setattr(display, "display", lambda thing, **_: things.append(thing))
    return things


def test_a_slider_redraws_and_shows_an_error(shown, monkeypatch):
    monkeypatch.delenv("REGEVAL_SLIDERS", raising=False)
    boxes = []
    make_box = ipywidgets.VBox
    monkeypatch.setattr(ipywidgets, "VBox", lambda own: boxes.append(own) or make_box(own))
    explore(draw, width=[3, 5, 9])
    ((slider, status, picture),) = boxes
    assert slider.value == 5 and "image/png" in shown[0]
    first = bytes(picture.value)
    slider.value = 3
    assert bytes(picture.value) != first and not status.value
    slider.value = 9
    assert status.value == "ValueError: too wide"


def test_a_batch_run_gets_a_plain_picture(shown, monkeypatch):
    monkeypatch.setenv("REGEVAL_SLIDERS", "0")
    explore(draw, width=[3, 5, 9])
    assert [type(one) for one in shown] == [display.Image]
