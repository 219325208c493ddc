"""The public functions give the numbers that they gave. `pinned.py` says how to correct one."""

import numpy as np
import pytest
from release.pinned import CALLS, VALUES, changed, entries, measured, pinned


@pytest.mark.parametrize("name", CALLS)
def test_a_call_gives_its_pinned_values(name):
    before, now = pinned(name), measured(name)
    assert before
    stale = changed(name, before, now)
    assert not stale, "\n".join(f"{key}: was {before[key]}, is {now.get(key)}" for key in stale)


def test_every_file_of_values_has_its_call():
    assert {file.stem for file in VALUES.iterdir()} == CALLS.keys()


@pytest.mark.parametrize("size", [6, 600])
def test_the_check_tells_changes_from_rounding(size):
    values = np.linspace(1, 2, size)

    def is_changed(now):
        return bool(changed("", entries("x", values), entries("x", now)))

    assert not is_changed(np.float32(values))
    assert is_changed(1.0003 * values)
    assert is_changed(values[::-1])
    assert is_changed(values[1:])
    assert is_changed(np.where(values == 1, np.nan, values))
