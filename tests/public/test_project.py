"""The set-up files agree with one another."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions

import yaml
from helpers import ROOT
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import regeval

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
FOR_USERS = PROJECT["dependencies"] + PROJECT["optional-dependencies"]["lab"]


def test_the_conda_environment_is_in_step():
    listed = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    expected = {f"python{PROJECT['requires-python']}", "pip", *FOR_USERS}
    # conda-forge writes jupyter_client where PyPI has jupyter-client.
    assert {item.replace("_", "-") for item in listed if isinstance(item, str)} == expected


def test_every_dependency_is_pinned_within_its_range():
    pins = re.findall(r"^([\w-]+)==(\S+)", (ROOT / "requirements.txt").read_text(), re.MULTILINE)
    for wanted in map(Requirement, FOR_USERS + PROJECT["optional-dependencies"]["dev"]):
        versions = [version for name, version in pins if name == wanted.name]
        assert versions and all(version in wanted.specifier for version in versions), wanted


def libraries_imported_by(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            modules = [getattr(node, "module", None) or alias.name for alias in node.names]
            yield from (module.partition(".")[0] for module in modules)


def test_every_library_that_the_package_imports_is_declared():
    files = (ROOT / "regeval").rglob("*.py")
    imported = {library for file in files for library in libraries_imported_by(file)}
    distributions = packages_distributions()
    needed = {
        canonicalize_name(distributions[library][0])
        for library in imported - sys.stdlib_module_names - {"regeval"}
    }
    assert "numba" in needed
    assert needed - {Requirement(line).name for line in PROJECT["dependencies"]} == set()


def test_the_citation_has_this_version():
    assert (
        yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))["version"]
        == regeval.__version__
    )
