"""YAML and JSON files, read within stated limits and checked against a schema in `schemas/`.

A schema's `description` completes the sentence "... must be".
"""

import json
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any

import yaml

from regeval.errors import InputError, brief, check_choice
from regeval.io.text import read_text, reading

SCHEMAS = Path(__file__).parent / "schemas"

FORMAT_VERSION = 1
MOST_BYTES = 4_000_000
DEEPEST = 20
# With every alias written out.
MOST_VALUES = 100_000
MOST_CHARACTERS = 10_000_000

_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}

if TYPE_CHECKING:
    from jsonschema import Draft202012Validator, ValidationError


def _is_path_below(name: object) -> bool:
    """Whether a name that a record lists stays inside the record's own folder."""
    if not isinstance(name, str) or "\0" in name:
        return False
    path = PurePath(name)
    return bool(path.parts) and not path.anchor and ".." not in path.parts


@cache
def _validator(name: str) -> "Draft202012Validator":
    from jsonschema import Draft202012Validator, FormatChecker  # takes a second to import

    formats = FormatChecker(formats=())
    formats.checks("path-below")(_is_path_below)
    schema = json.loads((SCHEMAS / f"{name}.json").read_text(encoding="utf-8"))
    return Draft202012Validator(schema, format_checker=formats)


def _refuse(error: "ValidationError") -> None:
    schema: Any = error.schema
    instance: Any = error.instance
    place = ".".join(str(key)[:40] for key in error.absolute_path)
    inside = f" in `{place}`" if place else ""
    if error.validator == "additionalProperties":
        for key in instance:
            check_choice(f"key{inside}:", key, schema["properties"])
    if error.validator == "required":
        missing = next(key for key in schema["required"] if key not in instance)
        raise InputError(f"`{missing}` is missing{inside}")
    expected = schema.get("description", "as regeval writes it")
    raise InputError(f"`{place or 'the file'}` must be {expected}, not {brief(instance)}")


def _check_schema(document: object, schema: str, source: Path, conclusion: str = "") -> None:
    try:
        for error in _validator(schema).iter_errors(document):
            _refuse(error)
    except InputError as error:
        raise InputError(f"{source}: {error}{conclusion}") from None


def read_json(path: Path, schema: str, version: int) -> dict[str, Any]:
    """One of regeval's own records, of a format up to `version`."""
    with reading(path):
        record = json.loads(path.read_text(encoding="utf-8-sig"))
    stored = record.get("format") if isinstance(record, dict) else None
    if isinstance(stored, int) and stored > version:
        raise InputError(f"{path}: its format, {stored}, is newer than this regeval; upgrade")
    _check_schema(record, schema, path, f", so this is not a valid {schema} file of regeval's")
    return record


def json_text(record: object) -> str:
    return json.dumps(record, indent=2, ensure_ascii=False) + "\n"


class _TextLoader(yaml.BaseLoader):
    """Reads every scalar as text, so that `no` and `010` stay what was typed."""

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise yaml.MarkedYAMLError(None, None, "a name must be text", key.start_mark)
            if key.value in seen:
                problem = f"{brief(key.value)} is given twice"
                raise yaml.MarkedYAMLError(None, None, problem, key.start_mark)
            seen.add(key.value)
        return super().construct_mapping(node, deep)


@dataclass
class _Size:
    """Of a value with its aliases written out."""

    values: int = 1
    characters: int = 0
    depth: int = 0

    def add(self, child: "_Size") -> None:
        self.values += child.values
        self.characters += child.characters
        self.depth = max(self.depth, child.depth + 1)


def _check_limits(events: Iterable[Any], path: Path) -> None:
    """Count as the file is parsed, since a few nested aliases can stand for billions of values."""
    anchored: dict[str | None, _Size] = {}
    unclosed: list[tuple[str | None, _Size]] = [(None, _Size(values=0))]
    for event in events:
        if isinstance(event, yaml.CollectionStartEvent):
            unclosed.append((event.anchor, _Size()))
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, size = unclosed.pop()
            anchored[anchor] = size
            unclosed[-1][1].add(size)
        elif isinstance(event, yaml.ScalarEvent):
            anchored[event.anchor] = _Size(characters=len(event.value))
            unclosed[-1][1].add(anchored[event.anchor])
        elif isinstance(event, yaml.AliasEvent):
            # The loader refuses an alias that has no finished anchor.
            unclosed[-1][1].add(anchored.get(event.anchor, _Size()))
        size = unclosed[-1][1]
        where = f"{path}, line {event.start_mark.line + 1}"
        if len(unclosed) + size.depth > DEEPEST + 2:
            raise InputError(f"{where}: lists and mappings are nested more than {DEEPEST} deep")
        if size.values > MOST_VALUES or size.characters > MOST_CHARACTERS:
            raise InputError(
                f"{where}: too large with its aliases written out. The limits are "
                f"{MOST_VALUES:,} values and {MOST_CHARACTERS:,} characters"
            )


def _loaded(path: Path) -> Any:
    with reading(path):
        if path.stat().st_size > MOST_BYTES:
            raise InputError(f"{path}: a settings file may have at most {MOST_BYTES:,} bytes")
    text = read_text(path)
    try:
        _check_limits(yaml.parse(text, _TextLoader), path)
        return yaml.load(text, _TextLoader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = " (quote a pattern that starts with *)" if "alias" in str(error) else ""
        problem = str(error.problem)[:200]
        raise InputError(f"{path}{line}: not valid YAML: {problem}{hint}") from error
    except yaml.YAMLError as error:
        raise InputError(f"{path}: not a YAML text file") from error


def read_yaml(path: Path, schema: str) -> dict[str, Any]:
    """A mapping that fits the named schema, with all scalars as text, and without its version."""
    settings = _loaded(path)
    if not isinstance(settings, dict):
        raise InputError(f"{path}: expected lines of `name: value`")
    version = settings.pop("version", str(FORMAT_VERSION))
    if version != str(FORMAT_VERSION):
        raise InputError(
            f"{path}: this regeval reads version {FORMAT_VERSION}, not {brief(version)}"
        )
    _check_schema(settings, schema, path)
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
    except (KeyError, OverflowError, TypeError, ValueError):
        expected = f"a list, each item {_KINDS[kind]}" if is_list else _KINDS[kind]
        raise InputError(f"{name} must be {expected}, not {brief(value)}") from None
