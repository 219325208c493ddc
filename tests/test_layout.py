"""The package's shape: imports run one way, and editors can see the public interface."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
from folders import PATIENCE

import regeval

PACKAGE = Path(regeval.__file__).parent
# A part may import from those before it. Those of one tier may import each other.
TIERS = [
    {"errors"},
    {"core"},
    {"engine"},
    {"warps"},
    {"io"},
    {"models"},
    {"measures"},
    {"registration"},
    {"comparison"},
    {"studies", "report", "datasets"},
    {"runner"},
    {"cli", "__main__"},
]
TIER_OF = {part: tier for tier, parts in enumerate(TIERS) for part in parts}


def imported_parts(source):
    for node in ast.walk(ast.parse(source)):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "relative imports would escape this check"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        yield from (name.split(".")[1] for name in names if name.startswith("regeval."))


def test_imports_are_found_wherever_they_stand():
    source = (
        "import regeval.io.x\ndef f():\n    from regeval import cli\n    from regeval.core import y"
    )
    assert set(imported_parts(source)) == {"io", "cli", "core"}


def test_imports_run_one_way():
    files = [file for file in PACKAGE.rglob("*.py") if file != PACKAGE / "__init__.py"]
    upwards = [
        f"{file.relative_to(PACKAGE)} imports {part}"
        for file in files
        for part in set(imported_parts(file.read_text(encoding="utf-8"))) - {"__version__"}
        if TIER_OF[part] > TIER_OF[file.relative_to(PACKAGE).parts[0].removesuffix(".py")]
    ]
    assert upwards == []


def public_callables():
    for name in regeval.__all__:
        value = getattr(regeval, name)
        if not (inspect.isclass(value) and issubclass(value, BaseException)):
            yield pytest.param(value, id=name)
        for method, member in vars(value).items() if inspect.isclass(value) else ():
            if inspect.isfunction(member) and not method.startswith("_"):
                yield pytest.param(member, id=f"{name}.{method}")


@pytest.mark.parametrize("function", list(public_callables()))
def test_every_public_parameter_has_a_type_and_a_description(function):
    signature = inspect.signature(function)
    assert not re.search(r"\bAny\b", str(signature))
    section = re.search(
        r"Parameters\n-+\n(.*?)(\n\n\w+\n-|\Z)", inspect.getdoc(function), re.DOTALL
    )
    headings = re.findall(r"^(\S.*)\n    \S", section[1] if section else "", re.MULTILINE)
    described = {name.lstrip("*") for heading in headings for name in heading.split(", ")}
    assert described == signature.parameters.keys() - {"self"}


def test_a_type_checker_sees_the_public_names(tmp_path):
    (tmp_path / "script.py").write_text(
        "import regeval\nreveal_type(regeval.specificity)\nregeval.specifcity\n"
        'regeval.compare(**regeval.open_study("study.yaml"))\n'
    )
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", tmp_path / "script.py"]
    done = subprocess.run(
        command, cwd=PACKAGE.parent, capture_output=True, text=True, timeout=PATIENCE
    )
    assert "def (stack:" in done.stdout
    assert re.search(r'no attribute "specifcity"', done.stdout)
    assert "Found 1 error" in done.stdout
    assert (PACKAGE / "py.typed").exists()
