"""A program or notebook that was written against a release still runs."""

import json
from pathlib import Path
from pkgutil import resolve_name

import pytest
from release.returned import RETURNED
from release.surface import described, exposed_by, flags_of, names_used_by

STORED = Path(__file__).parents[1] / "stored"
FOLDERS = {
    "cff01be": STORED / "1",
    "fa232f4": STORED / "1-fa232f4",
    "49de983": STORED / "1-49de983",
}
SURFACES = {
    release: json.loads((folder / "surface.json").read_text(encoding="utf-8"))
    for release, folder in FOLDERS.items()
}


def each_released(part):
    cases = [
        pytest.param(name, released, id=f"{release}-{name}")
        for release, surface in SURFACES.items()
        for name, released in surface[part].items()
    ]
    return pytest.mark.parametrize(("name", "released"), cases)


def breaks(released, now):
    """The ways in which a call that was valid would now fail, or mean something else."""
    found = []
    by_name = {parameter["name"]: parameter for parameter in now}
    for place, old in enumerate(released):
        new = by_name.pop(old["name"], None)
        if new is None:
            found.append(f"{old['name']} is gone")
        elif old["kind"] != "KEYWORD_ONLY" and (new["kind"] != old["kind"] or now[place] != new):
            found.append(f"{old['name']} has moved")
        elif "default" in old and new.get("default") != old["default"]:
            found.append(f"{old['name']} has another default")
    return found + [f"{name} is required" for name, new in by_name.items() if "default" not in new]


def assert_members_kept(released, now):
    assert released.keys() <= now.keys()
    for name, parameters in released.items():
        assert parameters is None or breaks(parameters, now[name]) == [], name


@pytest.mark.parametrize(
    ("changed", "expected"),
    [
        (lambda a, b=1, *, c=2, d=3: 0, []),
        (lambda a, b=1: 0, ["c is gone"]),
        (lambda a, *, b=1, c=2: 0, ["b has moved"]),
        (lambda a, d=0, b=1, *, c=2: 0, ["b has moved"]),
        (lambda a, b=5, *, c=2: 0, ["b has another default"]),
        (lambda a, b=1, *, c=2, d: 0, ["d is required"]),
    ],
)
def test_the_check_tells_breaks_from_additions(changed, expected):
    released = described(lambda a, b=1, *, c=2: 0)["parameters"]
    assert breaks(released, described(changed)["parameters"]) == expected


@each_released("names")
def test_a_released_name_takes_the_same_calls(name, released):
    now = described(resolve_name(name))
    assert now.keys() == released.keys()
    assert set(released.get("bases", ())) <= set(now.get("bases", ()))
    assert breaks(released.get("parameters", []), now.get("parameters", [])) == []
    assert_members_kept(released.get("members", {}), now.get("members", {}))


@each_released("returned")
def test_what_a_call_returns_keeps_its_members(name, released):
    assert_members_kept(released, exposed_by(RETURNED[name]()))


@each_released("commands")
def test_a_released_command_keeps_its_flags(name, released):
    now = flags_of(name)
    if name == "register":  # its images may be left out, since pairs are given by flags
        assert now["positional"]["nargs"] == "*"
        now["positional"] |= {"nargs": "+", "required": released["positional"]["required"]}
    assert {flag: now.get(flag) for flag in released} == released
    assert not [flag for flag in now.keys() - released.keys() if now[flag]["required"]]


@pytest.mark.parametrize("release", FOLDERS)
def test_every_name_that_a_released_notebook_uses_is_pinned(release):
    notebooks = sorted((FOLDERS[release] / "notebooks").glob("*.ipynb"))
    assert len(notebooks) == 6
    for notebook in notebooks:
        assert set() < names_used_by(notebook) <= SURFACES[release]["names"].keys()
