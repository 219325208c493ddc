"""`regeval score`."""

import json
from argparse import Namespace
from typing import Any

from regeval.comparison.api import compare
from regeval.comparison.summary import score_json, score_text
from regeval.core.group import Group
from regeval.io.study_file import (
    SETTINGS,
    SHARED_WORDS,
    SWITCHES,
    CompareArguments,
    comparison_arguments,
)


def with_options(request: dict[str, Any], arguments: Namespace) -> dict[str, Any]:
    """The request, with whatever the command line sets in place of its own entries."""
    given = {key: value for key, value in vars(arguments).items() if value is not None}
    settings = request.get("settings", {}) | {key: given[key] for key in SETTINGS if key in given}
    keys = ("mask", "regions", "reference", "landmarks", *SWITCHES, *SHARED_WORDS)
    shared = {key: given[key] for key in keys if given.get(key)}
    if "mask" in shared or "box" in shared:
        request = {key: request[key] for key in request.keys() - {"mask", "box", "drawn_on"}}
    return request | shared | {"settings": settings}


def _check_all_are_labelled(opened: CompareArguments) -> None:
    """An overlap alone is taken for the whole group's, so a missing file must not pass."""
    for name, given in opened["labels"].items():
        images = Group.of(opened["stacks"][name])
        labels = Group.of(given, "labels")
        if len(labels) < len(images):
            images.partners_in(labels, "labels")


def run(arguments: Namespace) -> None:
    options = {
        "images": tuple(arguments.images),
        "labels": tuple(arguments.labels or ()),
        "fields": arguments.fields,
        "convention": arguments.convention,
        "affines": arguments.affines,
        "invert": arguments.invert,
        "warped": arguments.warped,
    }
    method = {key: value for key, value in options.items() if value}
    request = with_options({"methods": {"the registration": method}}, arguments)
    opened = comparison_arguments(request)
    _check_all_are_labelled(opened)
    result = compare(**opened, diagnose=bool(arguments.regions))
    print(json.dumps(score_json(result), indent=2) if arguments.json else score_text(result))
