"""`regeval score`."""

import json
from argparse import Namespace
from typing import Any

from regeval.comparison.api import compare
from regeval.comparison.summary import score_json, score_text
from regeval.io.study_file import SETTINGS, comparison_arguments


def with_options(request: dict[str, Any], arguments: Namespace) -> dict[str, Any]:
    """The request, with whatever the command line sets in place of its own entries."""
    given = {key: value for key, value in vars(arguments).items() if value is not None}
    settings = request.get("settings", {}) | {key: given[key] for key in SETTINGS if key in given}
    shared = {
        key: given[key] for key in ("mask", "regions", "reference", "fuzzy") if given.get(key)
    }
    return request | shared | {"settings": settings}


def run(arguments: Namespace) -> None:
    options = {
        "images": tuple(arguments.images),
        "labels": tuple(arguments.labels or ()),
        "fields": arguments.fields,
        "convention": arguments.convention,
        "affines": arguments.affines,
    }
    method = {key: value for key, value in options.items() if value}
    request = with_options({"methods": {"the registration": method}}, arguments)
    result = compare(**comparison_arguments(request), diagnose=bool(arguments.regions))
    print(json.dumps(score_json(result), indent=2) if arguments.json else score_text(result))
