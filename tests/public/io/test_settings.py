"""The limits and schemas of study and sweep files."""

import json

import pytest
from folders import write_notebook


def nested_aliases(levels, leaf="x"):
    text = f"&a0 [{','.join([leaf] * 9)}]"
    for level in range(1, levels):
        text = f"&a{level} [{text}" + f",*a{level - 1}" * 8 + "]"
    return text


VALUES = {
    "few aliases": nested_aliases(4),
    "billions of aliases": nested_aliases(10),
    "aliases of long text": nested_aliases(5, "x" * 2000),
    "an alias of itself": "&a [*a]",
    "deep": "[" * 5000 + "]" * 5000,
    "deep by aliases": "[&a0 [x], " + ", ".join(f"&a{n + 1} [*a{n}]" for n in range(400)) + "]",
    "long": "x" * 100_000,
    "a huge file": "x" * 4_000_001,
    "a list as a name": "{[a]: b}",
    "a long name": "{" + "k" * 1000 + ": b}",
}
PLACES = [
    ("compare --study", "methods: {a: {images: x}}\nsettings: {seed: VALUE}"),
    ("compare --study", "methods: {a: {images: VALUE}}"),
    ("compare --study", "methods: {a: {fields: x, convention: VALUE}}"),
    ("compare --study", "methods: VALUE"),
    ("compare --study", "version: VALUE"),
    ("run --sweep", "notebook: tiny.ipynb\ngrid: {seed: VALUE}"),
    ("run --sweep", "notebook: tiny.ipynb\ngrid: {seed: [1]}\nparameters: {size: VALUE}"),
    ("run --sweep", "notebook: VALUE\ngrid: {seed: [1]}"),
    ("run --sweep", "notebook: tiny.ipynb\nprofile: VALUE\ngrid: {seed: [1]}"),
]


@pytest.mark.parametrize("value", VALUES)
def test_an_absurd_value_gets_a_short_refusal_wherever_it_stands(cli, tmp_path, monkeypatch, value):
    monkeypatch.chdir(tmp_path)
    write_notebook("tiny.ipynb", "seed = 0\nsize = 1")
    for command, text in PLACES:
        (tmp_path / "s.yaml").write_text(text.replace("VALUE", VALUES[value]))
        status, _, err = cli(*command.split(), "s.yaml")
        assert status == 2, text
        assert "s.yaml" in err, text
        assert len(err) < 500, text


def test_a_sweep_past_the_limit_is_refused(cli, tmp_path):
    write_notebook(tmp_path / "tiny.ipynb", "seed = 0\nsize = 1")
    grid = {"seed": list(range(101)), "size": list(range(100))}
    (tmp_path / "s.yaml").write_text(json.dumps({"notebook": "tiny.ipynb", "grid": grid}))
    status, _, err = cli("run", "--sweep", tmp_path / "s.yaml", "--out", tmp_path / "out")
    assert status == 2
    assert "10,100 points; a sweep may have 10,000 runs" in err
