"""Checking a document against one of the JSON schemas in `schemas/`, with a short refusal.

A schema's `description` completes the sentence "... must be".
"""

import json
from functools import cache
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any

from regeval.errors import InputError, brief, check_choice
from regeval.io.text import reading

if TYPE_CHECKING:
    from jsonschema import Draft202012Validator, ValidationError

SCHEMAS = Path(__file__).parent / "schemas"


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


def check_schema(document: object, schema: str, source: Path) -> None:
    try:
        for error in _validator(schema).iter_errors(document):
            _refuse(error)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def read_json(path: Path, schema: str, version: int) -> dict[str, Any]:
    """One of regeval's own records, of a format up to `version`."""
    with reading(path):
        record = json.loads(path.read_text(encoding="utf-8-sig"))
    stored = record.get("format") if isinstance(record, dict) else None
    if isinstance(stored, int) and stored > version:
        raise InputError(f"{path}: its format, {stored}, is newer than this regeval; upgrade")
    try:
        check_schema(record, schema, path)
    except InputError as error:
        raise InputError(f"{error}, so this is not a valid {schema} file of regeval's") from None
    return record


def json_text(record: object) -> str:
    return json.dumps(record, indent=2, ensure_ascii=False) + "\n"
