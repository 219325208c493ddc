"""The bundled notebooks, and the profiles and sweeps that set their parameters."""

import json

from regeval.io.paths import PROFILES
from regeval.io.settings import read_yaml
from regeval.runner.notebooks import (
    bundled_notebooks,
    check_names,
    find_notebook,
    parameters_for,
)
from regeval.runner.sweeps import read_sweep


def test_notebooks_are_stored_clean_and_profiles_and_sweeps_fit_them():
    for notebook in bundled_notebooks():
        cells = json.loads(notebook.path.read_text(encoding="utf-8"))["cells"]
        assert not any(cell.get("outputs") for cell in cells)
        assert "output.finish" in "".join(cells[-1]["source"])
    for profile in PROFILES.glob("*.yaml"):
        for name, values in read_yaml(profile, "profile")["notebooks"].items():
            check_names(list(values), [find_notebook(name)])
            assert parameters_for(find_notebook(name), profile.stem, {}).keys() >= values.keys()
    assert all(len(read_sweep(path).points()) > 1 for path in PROFILES.parent.glob("*.yaml"))
