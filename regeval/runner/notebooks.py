"""Finding a notebook, and checking parameters against its parameter cell.

papermill only warns of a misspelt parameter, and passes `false` on as a true string.
"""

import ast
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from regeval.engine.cache import digest
from regeval.errors import InputError, check_choice
from regeval.io.paths import NOTEBOOKS, PROFILES
from regeval.io.settings import read_yaml, typed
from regeval.io.text import reading


@dataclass(frozen=True, eq=False)
class Notebook:
    name: str
    path: Path
    defaults: dict[str, Any]

    @property
    def is_bundled(self) -> bool:
        return self.path.parent == NOTEBOOKS


def cells_digest(path: Path) -> str:
    """A hash of a notebook's code, which its executed copy shares until someone edits it."""
    with reading(path):
        cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
        authored = [cell for cell in cells if "injected-parameters" not in _tags(cell)]
        code = ["".join(cell["source"]).strip() for cell in authored if cell["cell_type"] == "code"]
    return digest([text for text in code if text])


def _tags(cell: dict[str, Any]) -> list[str]:
    return cell.get("metadata", {}).get("tags", [])


def _read_notebook(path: Path) -> Notebook:
    with reading(path):
        cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    tagged = [cell for cell in cells if "parameters" in _tags(cell)]
    defaults = {}
    try:
        for line in ast.parse("".join(tagged[0]["source"]) if tagged else "").body:
            match line:
                case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(
                    ast.Name(name), _, value
                ) if value:
                    defaults[name] = ast.literal_eval(value)
    except (SyntaxError, ValueError) as error:
        raise InputError(f"{path}: its parameter cell may hold only literals") from error
    return Notebook(re.sub(r"^\d+_", "", path.stem), path.absolute(), defaults)


def bundled_notebooks() -> list[Notebook]:
    return [_read_notebook(path) for path in sorted(NOTEBOOKS.glob("*.ipynb"))]


def find_notebook(name: str) -> Notebook:
    """A notebook file, or a bundled one by `validation`, `01`, `01_validation` or its file name."""
    path = Path(name)
    if path.suffix == ".ipynb" and path.is_file():
        return _read_notebook(path)
    notebooks = bundled_notebooks()
    wanted = name.removesuffix(".ipynb").replace("-", "_")
    for notebook in notebooks:
        if wanted in (notebook.path.stem, notebook.path.stem[:2], notebook.name.split("_")[0]):
            return notebook
    by_name = {notebook.name: notebook for notebook in notebooks}
    check_choice("notebook", wanted, by_name)
    return by_name[wanted]


def check_names(names: Sequence[str], notebooks: Sequence[Notebook]) -> None:
    """Each name must be a parameter of at least one of the notebooks."""
    known = sorted({name for notebook in notebooks for name in notebook.defaults} - {"output_dir"})
    for name in names:
        check_choice("parameter", name, known)


@cache
def profiles() -> dict[str, dict[str, Any]]:
    """Each profile's parameters for each notebook."""
    files = sorted(PROFILES.glob("*.yaml"))
    return {file.stem: read_yaml(file, "profile")["notebooks"] for file in files}


def parameters_for(notebook: Notebook, profile: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """The notebook's defaults, then the profile's values, then those `given` that it takes."""
    check_choice("profile", profile, profiles())
    chosen = {**profiles()[profile].get(notebook.name, {}), **given}
    return {
        name: typed(name, chosen[name], default) if name in chosen else default
        for name, default in notebook.defaults.items()
        if name != "output_dir"
    }
