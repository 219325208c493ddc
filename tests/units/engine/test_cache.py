"""A cache may come from someone else, so its entries hold no code."""

import os
import pickle

from regeval.comparison.resuming import cache_in
from regeval.engine.cache import write_entry


def test_an_entry_cannot_call_anything(tmp_path):
    class Call:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "called"),)

    cache = cache_in(tmp_path)
    write_entry(cache.file_of("key"), pickle.dumps(Call()))
    assert cache.get("key") is None and not (tmp_path / "called").exists()
