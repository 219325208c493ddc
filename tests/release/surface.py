"""What a program can depend on, as plain data. This prints the surface of a release:

PYTHONPATH=tests python -m release.surface notebooks/*.ipynb
"""

import argparse
import ast
import dataclasses
import inspect
import json
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from pkgutil import resolve_name
from unittest import mock

import pandas as pd
import xarray as xr
from release.returned import RETURNED

import regeval
from regeval.cli import main


def parameters_of(function):
    return [
        {"name": name, "kind": parameter.kind.name}
        | ({} if parameter.default is parameter.empty else {"default": repr(parameter.default)})
        for name, parameter in inspect.signature(function).parameters.items()
        if name != "self"
    ]


def members_of(kind):
    """Each public method's parameters, and None for an attribute."""
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    members = {field.name: None for field in fields}
    own = [base for base in reversed(kind.__mro__) if base.__module__.startswith("regeval")]
    for name, member in [item for base in own for item in vars(base).items()]:
        if not name.startswith("_"):
            members[name] = parameters_of(member) if inspect.isfunction(member) else None
    return members


def exposed_by(value):
    """As `members_of`, of an instance; or what is looked up by name in a container."""
    if isinstance(value, xr.Dataset):
        names = [f"{name}({', '.join(one.dims)})" for name, one in value.variables.items()]
        return dict.fromkeys([*names, *(f"attrs[{name}]" for name in value.attrs)])
    if isinstance(value, xr.DataArray):
        return exposed_by(value.to_dataset(name="values", promote_attrs=True))
    if isinstance(value, pd.DataFrame):
        return dict.fromkeys([*value.columns, *(f"index[{name}]" for name in value.index.names)])
    if isinstance(value, Mapping):
        return dict.fromkeys(f"[{key}]" for key in value)
    attributes = [name for name in getattr(value, "__dict__", ()) if not name.startswith("_")]
    return dict.fromkeys(attributes) | members_of(type(value))


def described(value):
    if inspect.isclass(value) and issubclass(value, BaseException):
        return {"bases": [base.__name__ for base in value.__mro__]}
    if inspect.isclass(value):
        return {"parameters": parameters_of(value), "members": members_of(value)}
    return {"parameters": parameters_of(value)} if callable(value) else {}


def names_used_by(notebook):
    """The dotted names that a notebook imports from regeval, or reads from an imported module."""
    cells = json.loads(notebook.read_text(encoding="utf-8"))["cells"]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    nodes = list(ast.walk(ast.parse(code)))
    imported = {
        alias.asname or alias.name: f"{node.module}.{alias.name}"
        for node in nodes
        if isinstance(node, ast.ImportFrom) and node.module.startswith("regeval")
        for alias in node.names
    }
    modules = {name for name, path in imported.items() if inspect.ismodule(resolve_name(path))}
    read = {
        f"{imported[node.value.id]}.{node.attr}"
        for node in nodes
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in modules
    }
    return {*imported.values(), *read}


def parser_of(*words):
    """The parser that `main` would give these words to."""
    parsers = []

    def keep(parser, *_):
        parsers.append(parser)
        raise SystemExit

    with (
        mock.patch.object(argparse.ArgumentParser, "parse_args", keep),
        mock.patch.object(argparse.ArgumentParser, "parse_intermixed_args", keep),
        suppress(SystemExit),
    ):
        main([*words, "--help"])
    return parsers[0]


def commands():
    return next(action.choices for action in parser_of()._actions if action.choices)


def flags_of(command):
    flags = {}
    for action in parser_of(command)._actions:
        for flag in action.option_strings or ["positional"]:
            flags[flag] = {
                "action": type(action).__name__,
                "nargs": action.nargs,
                "type": getattr(action.type, "__name__", None),
                "default": Path(str(action.default)).as_posix(),
                "required": action.required and action.nargs != "*",
            }
    del flags["-h"], flags["--help"]
    return flags | {"--scheduler": {"default": flags["--scheduler"]["default"]}}


def surface(notebooks):
    names = {f"regeval.{name}" for name in regeval.__all__}
    names = names.union(*map(names_used_by, notebooks))
    return {
        "names": {name: described(resolve_name(name)) for name in sorted(names)},
        "returned": {name: exposed_by(make()) for name, make in RETURNED.items()},
        "commands": {command: flags_of(command) for command in commands()},
    }


if __name__ == "__main__":
    print(json.dumps(surface(map(Path, sys.argv[1:])), indent=1))
