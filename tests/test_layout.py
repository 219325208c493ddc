"""The package's shape: imports run one way, and editors can see the public interface."""

import ast
import inspect
import re
import subprocess
import sys
from graphlib import TopologicalSorter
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
IN_COMPARISON = [
    *("request", "inputs", "evaluate", "measure", "stats", "qc", "registry", "settling"),
    *("report", "result", "run", "api", "scores", "clicks"),
]


def module_name(file):
    return ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


FILES = {module_name(file): file for file in PACKAGE.rglob("*.py")}


def imported_modules(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in FILES)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "relative imports would escape this check"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            yield from {name if name in FILES else node.module for name in names} & FILES.keys()


IMPORTS = {
    name: set(imported_modules(file.read_text(encoding="utf-8"))) for name, file in FILES.items()
}


def upward_imports(package, tier_of):
    def tier(module):
        return tier_of[module.removeprefix(package).split(".")[0]]

    return [
        f"{module} imports {other}"
        for module, others in IMPORTS.items()
        for other in others
        if module.startswith(package) and other.startswith(package) and tier(other) > tier(module)
    ]


def test_imports_are_found_wherever_they_stand():
    source = (
        "import regeval.io.text\ndef f():\n    from regeval import cli\n"
        "    from regeval.core.grid import Grid"
    )
    assert set(imported_modules(source)) == {"regeval.io.text", "regeval.cli", "regeval.core.grid"}


def test_imports_run_one_way():
    assert upward_imports("regeval.", TIER_OF) == []
    in_comparison = {part: tier for tier, part in enumerate(IN_COMPARISON)}
    assert upward_imports("regeval.comparison.", in_comparison) == []


def test_no_modules_import_each_other():
    assert len(list(TopologicalSorter(IMPORTS).static_order())) == len(FILES)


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
    command = [sys.executable, "-m", "mypy", tmp_path / "script.py"]
    done = subprocess.run(
        command, cwd=PACKAGE.parent, capture_output=True, text=True, timeout=PATIENCE
    )
    assert "def (stack:" in done.stdout
    assert re.search(r'no attribute "specifcity"', done.stdout)
    assert "Found 1 error" in done.stdout
    assert (PACKAGE / "py.typed").exists()
