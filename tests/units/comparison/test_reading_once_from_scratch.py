"""The public tests of the one pass again, with every row in scratch files."""

import pytest
from public.comparison.test_reading_once import (  # noqa: F401
    reads,
    test_a_voxel_that_is_nan_for_one_method_is_left_out_of_every_measure,
    test_each_file_is_read_once,
    test_files_in_any_order_of_subjects_give_what_arrays_do,
    test_the_numbers_are_those_of_the_plain_measures_on_warped_images,
)

pytestmark = pytest.mark.usefixtures("blank_figures")


@pytest.fixture(autouse=True)
def no_room_in_memory(monkeypatch):
    monkeypatch.setattr("regeval.engine.rows.MEMORY_BYTES", 0)
    monkeypatch.setattr("regeval.engine.rows.BLOCK_VALUES", 2**14)
