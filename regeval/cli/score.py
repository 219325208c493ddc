"""`regeval score`."""

import json
from argparse import Namespace
from typing import Any

from regeval.comparison.api import compare
from regeval.comparison.summary import score_json, score_text
from regeval.io.study_file import SETTINGS, comparison_arguments


def with_options(study: dict[str, Any], arguments: Namespace) -> dict[str, Any]:
    """The study, with whatever the command line sets in place of its own entries."""
    given = {key: value for key, value in vars(arguments).items() if value is not None}
    settings = study.get("settings", {}) | {key: given[key] for key in SETTINGS if key in given}
    shared = {
        key: given[key] for key in ("mask", "regions", "reference", "fuzzy") if given.get(key)
    }
    return study | shared | {"settings": settings}


def run(arguments: Namespace) -> None:
    files = {"images": tuple(arguments.images), "labels": tuple(arguments.labels or ())}
    files |= {key: getattr(arguments, key) for key in ("fields", "convention", "affines")}
    study = with_options(
        {"methods": {"the registration": {k: v for k, v in files.items() if v}}}, arguments
    )
    result = compare(**comparison_arguments(study), diagnose=bool(arguments.regions))
    print(json.dumps(score_json(result), indent=2) if arguments.json else score_text(result))
