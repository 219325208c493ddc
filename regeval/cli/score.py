"""`regeval score`."""

import json
from argparse import Namespace

import xarray as xr

from regeval.cli.judging import judge, with_options
from regeval.comparison.summary import score_json, score_text
from regeval.core.group import Group
from regeval.io.study_arguments import Arguments, comparison_arguments


def _as_json(result: xr.Dataset) -> str:
    return json.dumps(score_json(result), indent=2)


def _check_all_are_labelled(opened: Arguments) -> None:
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
    judge(request, opened, arguments, _as_json if arguments.json else score_text)
