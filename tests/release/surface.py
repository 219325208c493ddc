"""What a program can depend on, as plain data. Run it to print the surface of a release."""

import argparse
import ast
import dataclasses
import inspect
import json
import sys
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

import regeval
from regeval.cli.arguments import COMMANDS, parse

# The notebooks never name these classes, but use their instances.
RETURNED = {
    "cohort": lambda: import_module("regeval.datasets").simulated(1),
    "cohort on one grid": lambda: import_module("regeval.datasets").simulated(1).on_one_grid(),
}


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
    for name, member in vars(kind).items():
        if not name.startswith("_"):
            members[name] = parameters_of(member) if inspect.isfunction(member) else None
    return members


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


def flags_of(command):
    parser = argparse.ArgumentParser(add_help=False)
    COMMANDS[command](parser)
    required = ["x", "--out", "y"] if command == "register" else ["x"]
    defaults = vars(parse([command, *required]))
    flags = {"--scheduler": {"default": str(defaults["scheduler"])}}
    for action in parser._actions:
        for flag in action.option_strings or ["positional"]:
            flags[flag] = {
                "action": type(action).__name__,
                "nargs": action.nargs,
                "type": getattr(action.type, "__name__", None),
                "default": Path(str(action.default)).as_posix(),
                "required": action.required and action.nargs != "*",
            }
    return flags


def surface(notebooks):
    names = {f"regeval.{name}" for name in regeval.__all__}
    names = names.union(*map(names_used_by, notebooks))
    return {
        "names": {name: described(resolve_name(name)) for name in sorted(names)},
        "returned": {name: members_of(type(make())) for name, make in RETURNED.items()},
        "commands": {command: flags_of(command) for command in COMMANDS},
    }


if __name__ == "__main__":
    print(json.dumps(surface(map(Path, sys.argv[1:])), indent=1))
