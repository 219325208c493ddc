"""tests/public, and the helpers that it imports, name only what is released."""

import ast
import re
from functools import cache
from pathlib import Path

import pytest
from release.surface import names_used_by

import regeval

TESTS = Path(__file__).parent
DOTTED = re.compile(r"(?<![\w/.])regeval(?:\.\w+)+")
IMPORT = re.compile(r"\bfrom (regeval[\w.]*) import (\w+(?:, \w+)*)")


@cache
def released():
    own = [*regeval.__all__, "__all__", "__file__", "__version__", "cli.main"]
    in_notebooks = map(names_used_by, TESTS.glob("stored/*/notebooks/*.ipynb"))
    return {f"regeval.{name}" for name in own}.union(*in_notebooks)


def names_in(source):
    """What is imported or read from regeval; also in strings, as patches and scripts name it."""
    nodes = list(ast.walk(ast.parse(source)))
    bound = {"regeval": "regeval"}
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name.startswith("regeval."))
            bound |= {one.asname: one.name for one in node.names if one.name == "regeval"}
        elif isinstance(node, ast.ImportFrom) and str(node.module).split(".")[0] == "regeval":
            imported = {one.asname or one.name: f"{node.module}.{one.name}" for one in node.names}
            yield from imported.values()
            bound |= imported
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            for module, names in IMPORT.findall(node.value):
                yield from (f"{module}.{name}" for name in names.split(", "))
            yield from DOTTED.findall(IMPORT.sub("", node.value))

    # A released module's other names are not released. Those of a class or a function are.
    modules = {name.rpartition(".")[0] for name in released()}
    for node in nodes:
        if isinstance(node, ast.Attribute):
            owner, *middle = ast.unparse(node.value).split(".")
            path = ".".join([bound.get(owner, ""), *middle])
            if path in modules:
                yield f"{path}.{node.attr}"


def unreleased_in(source):
    modules = {name.rpartition(".")[0] for name in released()}
    return set(names_in(source)) - released() - modules


def helpers_of(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            modules = [getattr(node, "module", None) or alias.name for alias in node.names]
            files = (TESTS.joinpath(*module.split(".")).with_suffix(".py") for module in modules)
            yield from filter(Path.is_file, files)


def test_public_tests_and_their_helpers_name_only_what_is_released():
    waiting = [TESTS / "conftest.py", *TESTS.glob("public/**/*.py")]
    found = {}
    while waiting:
        file = waiting.pop()
        if file not in found:
            found[file] = unreleased_in(file.read_text("utf-8"))
            waiting += helpers_of(file)
    assert TESTS / "helpers.py" in found
    assert {str(file): names for file, names in found.items() if names} == {}


@pytest.mark.parametrize(
    ("source", "name"),
    [
        ("from regeval.inner import Part", "regeval.inner.Part"),
        ("def test():\n    from regeval import inner", "regeval.inner"),
        ("import regeval.inner.part", "regeval.inner.part"),
        ("import regeval as short\nshort.inner.work()", "regeval.inner"),
        ("regeval.cli.inner", "regeval.cli.inner"),
        ("monkeypatch.setattr('regeval.inner.LIMIT', 0)", "regeval.inner.LIMIT"),
        ("SCRIPT = 'from regeval.datasets import simulated, inner'", "regeval.datasets.inner"),
        ("from regeval.report import scores\nscores.inner()", "regeval.report.scores.inner"),
    ],
)
def test_an_unreleased_name_is_found_however_it_is_reached(source, name):
    assert unreleased_in(source) == {name}
