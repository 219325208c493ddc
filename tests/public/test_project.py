"""The set-up files agree with one another."""

import re
import tomllib

import yaml
from helpers import ROOT
from packaging.requirements import Requirement

import regeval

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
FOR_USERS = PROJECT["dependencies"] + PROJECT["optional-dependencies"]["lab"]


def test_the_conda_environment_is_in_step():
    listed = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    expected = {f"python{PROJECT['requires-python']}", "pip", *FOR_USERS}
    assert {item for item in listed if isinstance(item, str)} == expected


def test_every_dependency_is_pinned_within_its_range():
    pins = re.findall(r"^([\w-]+)==(\S+)", (ROOT / "requirements.txt").read_text(), re.MULTILINE)
    for wanted in map(Requirement, FOR_USERS + PROJECT["optional-dependencies"]["dev"]):
        versions = [version for name, version in pins if name == wanted.name]
        assert versions and all(version in wanted.specifier for version in versions), wanted


def test_the_citation_has_this_version():
    assert (
        yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))["version"]
        == regeval.__version__
    )
