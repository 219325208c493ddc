"""What a group keeps in scratch files when its memory is short."""

from unittest.mock import Mock

import numpy as np
import pytest
from public.comparison.test_reading_once import FIELDS, compared

from regeval.engine.scratch import scratch_folder


@pytest.mark.parametrize(("room", "n_folders"), [(2**19, 1), (0, 1 + len(FIELDS))])
def test_the_surroundings_go_to_scratch_files_only_if_they_must(monkeypatch, room, n_folders):
    in_memory = compared(FIELDS)
    spy = Mock(wraps=scratch_folder)
    monkeypatch.setattr("regeval.engine.rows.scratch_folder", spy)
    monkeypatch.setattr("regeval.engine.rows.MEMORY_BYTES", room)
    result = compared(FIELDS)
    assert spy.call_count == n_folders
    for name in ("robust_specificity", "subject_score", "misfit"):
        np.testing.assert_allclose(result[name], in_memory[name], rtol=1e-9)
