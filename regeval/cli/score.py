"""`regeval score`."""

import json
from argparse import Namespace
from typing import Any

from regeval.io.images import open_labels, open_mask, open_stack
from regeval.report.scores import score_json, score_text
from regeval.studies.comparison import compare

_SETTINGS = ("n_samples", "norm", "power", "k", "n_modes", "normalise", "seed", "weighting")


def measure_settings(arguments: Namespace) -> dict[str, Any]:
    """The options that were given, as arguments of `compare`."""
    given = {name: getattr(arguments, name) for name in _SETTINGS}
    given["mask"] = open_mask(arguments.mask)
    return {name: value for name, value in given.items() if value is not None}


def run(arguments: Namespace) -> None:
    images = {"score": open_stack(arguments.images)}
    labels = arguments.labels and {"score": open_labels(arguments.labels, fuzzy=arguments.fuzzy)}
    result = compare(images, labels, **measure_settings(arguments))
    print(json.dumps(score_json(result), indent=2) if arguments.json else score_text(result))
