"""A registration that does harm says so."""

import numpy as np
import pytest
from helpers import (
    phantom,
    pulled,
    smooth_field,
)

import regeval
from regeval import InputWarning
from regeval.registration.methods import TO_REFERENCE

SHAPE = (96, 96)


def test_each_subject_that_ends_worse_is_named(monkeypatch):
    def astray(*, moving, **_):
        return smooth_field(moving.image.shape, 4, 8)

    head = phantom(SHAPE)[0]
    images = np.array([pulled(head, smooth_field(SHAPE, 0.3, 8, seed)) for seed in range(8)])
    monkeypatch.setitem(TO_REFERENCE, "fluid", astray)
    with pytest.warns(InputWarning, match="worse than it began") as said:
        regeval.register(images, reference="0")
    assert [f"{name} (" in str(said[0].message) for name in range(8)] == [False] + [True] * 7
