"""Where the notebooks, profiles and bundled data are: inside a wheel, or beside a checkout."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
ROOT = _PACKAGE / "_compendium" if (_PACKAGE / "_compendium").is_dir() else _PACKAGE.parent

DATA = ROOT / "data"
NOTEBOOKS = ROOT / "notebooks"
PROFILES = ROOT / "papermill_runs" / "profiles"
