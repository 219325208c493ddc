"""YAML settings files."""

import math
import re
from pathlib import Path
from typing import Any

import yaml

from regeval.errors import InputError
from regeval.io.tables import read_text

FORMAT_VERSION = 1

_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


class _TextLoader(yaml.BaseLoader):
    """Reads every scalar as text, so that `no` and `010` stay what was typed."""

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        keys = [key.value for key, _ in node.value]
        for index, (key, _) in enumerate(node.value):
            if key.value in keys[:index]:
                raise yaml.MarkedYAMLError(
                    None, None, f"{key.value!r} is given twice", key.start_mark
                )
        return super().construct_mapping(node, deep)


def read_yaml(path: Path) -> dict[str, Any]:
    """A mapping whose scalars are all text. Its `version` is checked and removed."""
    try:
        settings = yaml.load(read_text(path), _TextLoader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = " (quote a pattern that starts with *)" if "alias" in str(error) else ""
        raise InputError(f"{path}{line}: not valid YAML: {error.problem}{hint}") from error
    except yaml.YAMLError as error:
        raise InputError(f"{path}: not a YAML text file") from error
    if not isinstance(settings, dict):
        raise InputError(f"{path}: expected lines of `name: value`")
    version = settings.pop("version", str(FORMAT_VERSION))
    if version != str(FORMAT_VERSION):
        raise InputError(f"{path}: this regeval reads version {FORMAT_VERSION}, not {version!r}")
    return settings


def _scalar(value: Any, kind: type) -> Any:
    if kind is str:
        if isinstance(value, str):
            return value
    elif kind is bool:
        return _TRUTHS[str(value).strip().lower()]
    elif not isinstance(value, bool):
        if kind is int and re.fullmatch(r"\s*[+-]?\d+\s*", str(value)):
            return int(value)
        number = float(value)
        if math.isfinite(number) and (kind is float or number.is_integer()):
            return kind(number)
    raise ValueError(value)


def typed(name: str, value: Any, default: Any) -> Any:
    """Bring text from the command line, or a YAML value, to the type of the default.

    >>> typed("radii", "1, 2.1", [1.5]), typed("registered", "false", True)
    ([1.0, 2.1], False)
    """
    is_list = isinstance(default, list | tuple)
    kinds = {type(item) for item in (default if is_list else [default])} or {str}
    kind = float if kinds == {int, float} else kinds.pop()
    if kind not in _KINDS:
        return value
    try:
        if not is_list:
            return _scalar(value, kind)
        items = value
        if isinstance(value, str):
            inner = value.strip().removeprefix("[").removesuffix("]")
            items = [item.strip().strip("'\"") for item in inner.split(",") if item.strip()]
        return [_scalar(item, kind) for item in (items if isinstance(items, list) else [items])]
    except (KeyError, TypeError, ValueError):
        expected = f"a list, each item {_KINDS[kind]}" if is_list else _KINDS[kind]
        raise InputError(f"{name} must be {expected}, not {value!r}") from None
