"""More cases than are modelled, pictured or listed at once. The limits are lowered for that."""

import numpy as np
import pytest
from helpers import aligned_group

import regeval
from regeval import InputError

SHAPE = (32, 36)
N = 30
IMAGES, TRUE = aligned_group(SHAPE, N)


def test_too_many_cases_or_methods_are_refused_before_any_is_opened(cli):
    endless = np.broadcast_to(IMAGES[0], (250_001, *SHAPE))
    with pytest.raises(InputError, match="250,001 cases, and regeval takes up to 250,000"):
        regeval.compare({"a": endless})
    with pytest.raises(InputError, match="250,001 cases"):
        regeval.compare_pairs(IMAGES[0], endless, {"a": "nowhere"})
    methods = {f"m{index}": "nowhere" for index in range(501)}
    with pytest.raises(InputError, match="501 methods"):
        regeval.compare(IMAGES, fields=methods)
    status, _, err = cli("compare", *(f"{name}=nowhere" for name in methods))
    assert status == 2 and "501 methods" in err
